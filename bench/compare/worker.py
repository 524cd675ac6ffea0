"""Answers calls, one line of JSON each, with the gpuint that lies in the current folder."""

import json
import sys
import time
from dataclasses import asdict
from pathlib import Path
from unittest.mock import patch

import llvmlite.binding
import numpy as np
from scipy import optimize, stats

import gpuint
from bench.fresh.trials import Call, attempt


def time_yardstick() -> float:
    """How quick the machine is just now. Like gpuint's, this work is many small steps over much code."""
    began = time.process_time()
    optimize.minimize(optimize.rosen, np.zeros(3), method="BFGS", options={"maxiter": 4})
    stats.gamma(2.0).ppf(stats.qmc.Sobol(4, seed=0).random(64))
    return time.process_time() - began


def serve() -> None:
    if Path(gpuint.__file__).resolve().parents[1] != Path.cwd().resolve():
        raise SystemExit(f"gpuint came from {gpuint.__file__}, not from {Path.cwd()}.")
    time_yardstick()  # the first loads tables
    replies, sys.stdout = sys.stdout, sys.stderr
    # Whatever its version, gpuint hands each new kernel to this function.
    with patch.object(llvmlite.binding, "parse_assembly", wraps=llvmlite.binding.parse_assembly) as compiling:
        for line in sys.stdin:
            fields = json.loads(line)
            compiling.reset_mock()
            before, trial, after = time_yardstick(), attempt(Call(**fields)), time_yardstick()
            print(json.dumps([asdict(trial), compiling.called, (before + after) / 2]), file=replies, flush=True)


if __name__ == "__main__":
    serve()
