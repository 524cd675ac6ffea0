"""Kernels on the CPU."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from gpuint.compiler.cpu.jit import aligned, compile_for_cpu
from gpuint.compiler.primitives import GROUP, Array
from gpuint.compiler.program import Program
from gpuint.engines.base import Launch

# Freeing one large block teaches glibc to keep blocks of this size, which spares every batch its page faults.
np.empty(24 << 20, np.uint8)


class Cpu:
    device = "cpu"
    xp: Any = np
    blas_wins = 1 << 19

    def __init__(self) -> None:
        self.stop = np.zeros(1, np.int32)  # running kernels return at once when this is set

    def load(self, program: Program) -> Launch:
        kernel, packed, layout = compile_for_cpu(program), program.graph.captured.array(), program.layout
        captured = aligned(len(packed))
        captured[:] = packed

        def launch(given: Array, blocks: Array, capacity: int) -> tuple[Array, Array]:
            rows, kept = np.zeros((len(blocks), layout.width)), aligned(capacity * layout.kept_bytes)
            kernel(captured, given, blocks, rows, kept, capacity, self.stop)
            return rows, kept

        return launch

    def current(self) -> Any:
        return nullcontext()

    def batch(self, width: int) -> int:
        """A few arrays of this size stay in the cache."""
        return min(max(min((1 << 18) // width, 1 << 14), 8 * GROUP), max((1 << 21) // width, 1))
