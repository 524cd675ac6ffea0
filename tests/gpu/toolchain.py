"""Compiling CUDA source with real NVRTC, and running it on the host through emulator.h."""

import ctypes
import functools
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from bench.speed.nvrtc import ARCHITECTURES, compile_cuda

__all__ = ["ARCHITECTURES", "compile_cuda", "parameters", "run_emulated", "run_sanitized"]

TYPES = {
    "unsigned char": "u1",
    "int": "i4",
    "long long": "i8",
    "unsigned long long": "u8",
    "float": "f4",
    "double": "f8",
}
_FOLDER = tempfile.TemporaryDirectory()
_ONE_GRID = threading.Lock()

_LAUNCHER = """
static void** arguments;
extern "C" int launch(unsigned grid, unsigned threads, void** given) {{
  arguments = given;
  return run_grid(grid, threads, [] {{ {name}({arguments}); }});
}}
#ifdef REAL_THREADS
// Each argument is a file, read into a block of exactly its size, and written back after the run.
int main(int count, char** words) {{
  static void* blocks[32];
  static long sizes[32];
  for (int i = 3; i < count; i++) {{
    FILE* file = fopen(words[i], "rb");
    fseek(file, 0, SEEK_END), sizes[i] = ftell(file), rewind(file);
    fread(blocks[i] = malloc(sizes[i]), 1, sizes[i], file), fclose(file);
  }}
  launch(atoi(words[1]), atoi(words[2]), blocks + 3);
  for (int i = 3; i < count; i++) {{
    FILE* file = fopen(words[i], "wb");
    fwrite(blocks[i], 1, sizes[i], file), fclose(file);
  }}
}}
#endif
"""


def parameters(source, name):
    """The C type of each of a kernel's parameters, and whether it is a pointer."""
    listed = re.search(rf"__global__[^;{{]*\b{name}\(([^)]*)\)", source).group(1)
    words = [re.sub(r"\bconst\b|__restrict__|\w+\s*$", "", each) for each in listed.split(",")]
    return [(" ".join(each.replace("*", "").split()), "*" in each) for each in words]


def _compile(flags, text, name, output):
    """In a folder of its own."""
    folder = Path(tempfile.mkdtemp(dir=_FOLDER.name))
    (folder / name).write_text(text)
    command = ["g++", "-std=c++20", "-w", "-U_FORTIFY_SOURCE", "-ffp-contract=off", "-fwrapv", *flags]
    done = subprocess.run([*command, name, "-o", output], cwd=folder, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return folder / output


@functools.cache
def _precompiled(*flags):
    """A folder with the header, which takes longer to parse than most kernels."""
    text = Path(__file__).with_name("emulator.h").read_text()
    return _compile([*flags, "-c"], text, "emulator.h", "emulator.h.gch").parent


@functools.cache
def _build(source, name, *flags):
    casts = [
        f"{'' if pointer else '*'}({kind}*)arguments[{i}]" for i, (kind, pointer) in enumerate(parameters(source, name))
    ]
    text = f'#include "emulator.h"\n{source}\n' + _LAUNCHER.format(name=name, arguments=", ".join(casts))
    return _compile([*flags, f"-I{_precompiled(*flags)}"], text, "kernel.cpp", "kernel")


def run_emulated(source, name, grid, threads, arrays):
    """On fibres. Scalars come as arrays of one element."""
    library = ctypes.CDLL(_build(source, name, "-O1", "-shared", "-fPIC"))
    with _ONE_GRID:
        if library.launch(grid, threads, (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))):
            raise RuntimeError("deadlock: some threads wait at a barrier that others never reach")


def run_sanitized(source, name, grid, threads, arrays, sanitizer):
    """On real threads. Raises with the sanitizer's report, if there is one."""
    program = _build(source, name, "-O1", "-g", "-DREAL_THREADS", "-pthread", f"-fsanitize={sanitizer}")
    files = [program.with_name(f"argument{i}") for i in range(len(arrays))]
    for file, array in zip(files, arrays, strict=True):
        file.write_bytes(array.tobytes())
    # ThreadSanitizer cannot start under the wide address randomisation of recent kernels.
    done = subprocess.run(
        ["setarch", "-R", program, str(grid), str(threads), *files], capture_output=True, text=True, timeout=300
    )
    if done.returncode or done.stderr:
        raise RuntimeError(done.stderr)
    for file, array in zip(files, arrays, strict=True):
        array[...] = np.fromfile(file, array.dtype).reshape(array.shape)
