"""What NVRTC makes of the workloads' kernels, beside the hand-written ones. Nothing is run."""

import math
import re

import numpy as np

import gpuint
from bench.harness import Table, over, ratio
from bench.speed import by_hand
from bench.speed.nvrtc import ARCHITECTURES, Compiled, compile_cuda, disassemble
from bench.speed.workloads import Workload, workloads

COUNTED = "sm_90"
DTYPES = ("float64", "float32")
MOST_INSTRUCTIONS = 1.2  # times those of the hand-written kernel
PHILOX_PRODUCTS = 20  # for four words. A few of them may be the same in each call, and then leave the loop.

_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]+\*/\s+(.*);")
_LABEL = re.compile(r"(\.L_x_\d+):")
_BRANCH = re.compile(r"\bBRA\b.*`\((\S+)\)")
_PHILOX_PRODUCT = re.compile(r"IMAD\.(WIDE|HI)\b.*(-0x2daee0ad|-0x326172a9)")  # its two multipliers, as signed

RULE = (
    f'Kernels of method="mc", compiled for {COUNTED} and not run. On both sides, the count is of every machine '
    "instruction in the loop over points, with those of its loop over steps taken once for each trip. Philox's "
    "multiplications tell which loops these are, and how many coordinates a trip draws. A branch counts in full, "
    "however seldom it is taken. A subroutine counts only as its call: CUDA has them for the odd cases of division, "
    "roots and cosines, and gpuint for the tails of the normal quantile, where one warp in 32 goes at each step. "
    "A step is one coordinate. The hand-written kernels keep no diagnostics. Instructions are not time."
)


def _loops(sass: str) -> list[list[str]]:
    """The instructions from each label to the last branch back to it."""
    instructions, labels, loops = list[str](), dict[str, int](), dict[str, list[str]]()
    for line in sass.splitlines():
        if label := _LABEL.match(line):
            labels[label[1]] = len(instructions)
        elif instruction := _INSTRUCTION.match(line):
            instructions.append(instruction[1])
            if (branch := _BRANCH.search(instruction[1])) and branch[1] in labels:
                loops[branch[1]] = instructions[labels[branch[1]] :]
    return list(loops.values())


def _words(loop: list[str]) -> int:
    """Those that Philox draws in one trip."""
    return 4 * math.ceil(sum(bool(_PHILOX_PRODUCT.search(line)) for line in loop) / PHILOX_PRODUCTS)


def instructions_a_point(sass: str, words: int) -> float:
    """For a kernel whose points each take so many of Philox's words."""
    points, *steps = sorted(filter(_words, _loops(sass)), key=len, reverse=True)
    if len(steps) > 1 or (not steps and _words(points) != words):
        raise ValueError("the kernel is not one loop over points, with at most one loop over steps inside")
    return len(points) + sum(len(loop) * (words / _words(loop) - 1) for loop in steps)


def _source(work: Workload, dtype: str) -> str:
    return gpuint.kernel_source(work.over(np), work.domain, "cuda", dtype=dtype)


def _counts(kernel: Compiled, work: Workload, words: int) -> tuple[int, float | None, float | None]:
    """Registers, and instructions for each point and step."""
    if (sass := disassemble(kernel.cubin)) is None:
        return kernel.registers, None, None
    count = instructions_a_point(sass, words * work.dim)
    return kernel.registers, count, count / work.dim


def _peer_counts(work: Workload, dtype: str) -> tuple[int | None, float | None, float | None]:
    if (options := by_hand.options()) is None:
        return None, None, None
    kernel = compile_cuda(by_hand.source(work, dtype), COUNTED, options)
    return _counts(kernel, work, by_hand.words_a_coordinate(work, dtype))


def instructions(chosen: list[Workload]) -> Table:
    counts = ["registers", "a point", "a step"]
    columns = ["Workload", "dtype", *counts, *(f"by hand: {name}" for name in counts), "ratio"]
    table = Table("Machine instructions", RULE, columns)
    for work in chosen:
        for dtype in DTYPES:
            ours, peer = _counts(compile_cuda(_source(work, dtype), COUNTED), work, 1), _peer_counts(work, dtype)
            table.add(work.name, dtype, *ours, *peer, ratio(ours[1], [peer[1]]))
    worst = over(max, (row[-1] for row in table.rows))
    table.target("instructions over the hand-written kernel's, at worst", worst, MOST_INSTRUCTIONS, at_least=False)
    return table


def registers(chosen: list[Workload]) -> Table:
    method = "The same kernels for each architecture: registers / bytes of stack / bytes spilled."
    table, spills = Table("Registers", method, ["Workload", "dtype", *ARCHITECTURES]), 0
    for work in chosen:
        for dtype in DTYPES:
            built = [compile_cuda(_source(work, dtype), architecture) for architecture in ARCHITECTURES]
            table.add(work.name, dtype, *(f"{b.registers} / {b.stack} / {b.spills}" for b in built))
            spills += sum(b.spills for b in built)
    table.target("bytes spilled", spills, 0, at_least=False)
    return table


def run(quick: bool) -> list[Table]:
    chosen = workloads()[: 1 if quick else None]
    return [instructions([work for work in chosen if work.name in by_hand.BODIES]), registers(chosen)]
