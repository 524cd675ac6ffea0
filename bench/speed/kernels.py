"""What NVRTC makes of the workloads' kernels. Nothing is run."""

import re

import numpy as np

import gpuint
from bench.harness import Table
from bench.speed.nvrtc import ARCHITECTURES, compile_cuda
from bench.speed.workloads import workloads

COUNTS = {
    "PTX instructions": r"^\s+(?:@\S+\s+)?[a-z][\w.]*\s.*;$",
    "float64 arithmetic": r"\b(?:add|sub|mul|fma|div|sqrt)\.rn\.f64",
    "64-bit divisions": r"\b(?:div|rem)\.[su]64",
    "atomics": r"\b(?:atom|red)\.",
}


def run(quick: bool) -> list[Table]:
    method = (
        'Kernels of method="mc", compiled and not run: registers / bytes of stack / bytes spilled, and counts in the '
        "text of the PTX for sm_80."
    )
    table = Table("CUDA kernels", method, ["Workload", "dtype", *ARCHITECTURES, *COUNTS])
    for work in workloads()[: 1 if quick else None]:
        for dtype in ("float64", "float32"):
            source = gpuint.kernel_source(work.over(np), work.domain, "cuda", dtype=dtype)
            built = [compile_cuda(source, architecture) for architecture in ARCHITECTURES]
            counts = [len(re.findall(pattern, built[1].ptx, re.MULTILINE)) for pattern in COUNTS.values()]
            table.add(work.name, dtype, *(f"{b.registers} / {b.stack} / {b.spills}" for b in built), *counts)
    return [table]
