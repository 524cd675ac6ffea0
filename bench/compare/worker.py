"""Answers calls, one line of JSON each, with the gpuint that lies in the current folder."""

import json
import sys
import time
from dataclasses import asdict
from pathlib import Path
from unittest.mock import patch

import llvmlite.binding
import numpy as np

import gpuint
from bench.fresh.trials import Call, attempt


def time_yardstick() -> float:
    """The seconds of a fixed mix of Python and NumPy, which show how quick the machine is just now."""
    x, began = np.linspace(0, 1, 512), time.process_time()
    for k in range(200):
        np.sum(np.exp(-k * x))
    return time.process_time() - began


def serve() -> None:
    if Path(gpuint.__file__).resolve().parents[1] != Path.cwd().resolve():
        raise SystemExit(f"gpuint came from {gpuint.__file__}, not from {Path.cwd()}.")
    replies, sys.stdout = sys.stdout, sys.stderr
    # Whatever its version, gpuint hands each new kernel to this function.
    with patch.object(llvmlite.binding, "parse_assembly", wraps=llvmlite.binding.parse_assembly) as compiling:
        for line in sys.stdin:
            fields = json.loads(line)
            compiling.reset_mock()
            trial = attempt(Call(**fields))
            print(json.dumps([asdict(trial), compiling.called, time_yardstick()]), file=replies, flush=True)


if __name__ == "__main__":
    serve()
