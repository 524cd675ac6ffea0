"""Real NVRTC, with the options that CuPy gives it, and nvdisasm. Neither needs a GPU."""

import functools
import importlib.util
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from gpuint.compiler.cuda.kernel import OPTIONS

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_120")
CUPY_OPTIONS = ("--std=c++17", "-ftz=true", "--device-as-default-execution-space")


@dataclass(frozen=True)
class Compiled:
    cubin: bytes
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
        return Compiled(fetch("CUBIN"), fetch("PTX").decode(), *counts)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def in_wheels(pattern: str) -> Path | None:
    """A file of NVIDIA's wheels, such as "bin/nvdisasm", if one that has it is installed."""
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations or [] if spec else []
    return next((file for folder in folders for file in sorted(Path(folder).glob(f"*/{pattern}"))), None)


def disassemble(cubin: bytes) -> str | None:
    """The machine code as text, or None without the nvidia-cuda-nvdisasm wheel."""
    if (nvdisasm := in_wheels("bin/nvdisasm")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "kernel.cubin")
        file.write_bytes(cubin)
        return subprocess.run([nvdisasm, "--print-code", file], capture_output=True, text=True, check=True).stdout
