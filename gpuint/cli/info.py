"""`gpuint info`."""

import argparse
import platform
from importlib import metadata

import gpuint
from gpuint import backend
from gpuint.compiler import cache
from gpuint.compiler.cpu import jit
from gpuint.run.workers.local import cores

_PACKAGES = "numpy scipy llvmlite vegas cupy cupy-cuda12x cupy-cuda13x matplotlib dask mpi4py".split()


def _cpu() -> str:
    if reason := jit.why_no_kernels():
        return f"{cores()} cores, on the arrays engine ({reason})"
    host = jit.host()
    return f"{cores()} cores of {host.name}, {host.instructions}, {8 * host.vector_bytes}-bit vectors"


def _gpus() -> list[str]:
    if reason := backend.why_unusable(0):
        return [f"gpu: none. {reason}. {backend.INSTALL}"]
    runtime, lines = backend.cupy().cuda.runtime, []
    for number in range(runtime.getDeviceCount()):
        card = runtime.getDeviceProperties(number)
        about = f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, {card['totalGlobalMem'] / 2**30:.0f} GiB"
        lines.append(f"cuda:{number}: {about}; {backend.why_unusable(number) or 'ready'}")
    return lines


def main(_: argparse.Namespace) -> int:
    versions = [
        f"{found.name} {found.version}" for name in _PACKAGES for found in list(metadata.distributions(name=name))[:1]
    ]
    print(f"gpuint {gpuint.__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    print(", ".join(versions), f"cpu: {_cpu()}", *_gpus(), f"cache: {cache.folder() or 'off'}", sep="\n")
    return 0
