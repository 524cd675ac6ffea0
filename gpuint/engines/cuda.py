"""Kernels on a GPU, through CuPy."""

from typing import Any

import numpy as np

from gpuint import backend
from gpuint.compiler.cpu.jit import KernelCache
from gpuint.compiler.cuda import OPTIONS, write_cuda
from gpuint.compiler.primitives import Array
from gpuint.compiler.program import Program
from gpuint.engines.base import Launch
from gpuint.errors import Untraceable

MAX_GRID = 1 << 14  # blocks of threads in a launch; each strides over the blocks of indices
KERNELS: KernelCache[tuple[Any, int]] = KernelCache()


class Gpu:
    blas_wins = 1 << 14

    def __init__(self, number: int) -> None:
        self.number, self.device, self.xp = number, f"cuda:{number}", backend.cupy()

    def _compile(self, program: Program) -> tuple[Any, int]:
        if program.layout.added > program.layout.totals:  # lanes find who shares their bin by __match_any_sync
            card = self.xp.cuda.runtime.getDeviceProperties(self.number)
            if card["major"] < 7:
                raise Untraceable(
                    "kernels that train a grid or fill a histogram need sm_70 or newer, "
                    f"and {self.device} is sm_{card['major']}{card['minor']}"
                )
        source = write_cuda(program)
        kernel = self.xp.RawKernel(source.text, "kernel", options=OPTIONS)
        try:
            with self.current():  # in this thread too
                kernel.compile()
        except self.xp.cuda.compiler.CompileException as error:
            raise Untraceable(f"NVRTC refused the kernel: {error}") from error
        return kernel, source.threads

    def load(self, program: Program) -> Launch:
        cp, layout = self.xp, program.layout
        kernel, threads = KERNELS.get((program.structure(), self.number, cp), lambda: self._compile(program))
        captured = cp.asarray(program.graph.captured.array())

        def launch(given: Array, blocks: Array, capacity: int) -> tuple[Array, Array]:
            rows, kept = cp.zeros((len(blocks), layout.width)), cp.empty(capacity * layout.kept_bytes, np.uint8)
            # RawKernel checks no types: each scalar must have the width that the signature gives it.
            args = captured, given, cp.asarray(blocks), np.int64(len(blocks)), rows, kept, np.int64(capacity)
            kernel((min(len(blocks), MAX_GRID),), (threads,), args)
            return rows, kept

        return launch

    def current(self) -> Any:
        return self.xp.cuda.Device(self.number)

    def batch(self, width: int) -> int:
        """Leaves room for 32 arrays of the batch's size. What CuPy's pool holds for reuse is free too."""
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        return int(min(max(free // (32 * 8 * width), 1), 1 << 22))
