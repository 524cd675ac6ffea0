"""Real NVRTC, with the options that CuPy gives it. It needs no GPU."""

import functools
import re
from dataclasses import dataclass

from gpuint.compiler.cuda.kernel import OPTIONS

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
CUPY_OPTIONS = ("--std=c++17", "-ftz=true", "--device-as-default-execution-space")


@dataclass(frozen=True)
class Compiled:
    cubin_bytes: int
    ptx: str
    registers: int
    stack: int
    spills: int


@functools.lru_cache(maxsize=256)
def compile_cuda(source: str, architecture: str, options: tuple[str, ...] = OPTIONS) -> Compiled:
    """Raises RuntimeError with the log if the source is refused."""
    from cuda.bindings import nvrtc

    def fetch(what: str) -> bytes:
        buffer = bytearray(getattr(nvrtc, f"nvrtcGet{what}Size")(program)[1])
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return bytes(buffer)

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
    flags = [flag.encode() for flag in (*options, *CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v")]
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        log = fetch("ProgramLog").decode()
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(log)
        counts = [
            max(map(int, re.findall(rf"(\d+) {what}", log)))
            for what in ("registers", "bytes stack frame", "bytes spill")
        ]
        return Compiled(len(fetch("CUBIN")), fetch("PTX").decode(), *counts)
    finally:
        nvrtc.nvrtcDestroyProgram(program)
