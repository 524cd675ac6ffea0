"""NumPy or CuPy, for code that runs on either.

>>> xp = get("cpu")
>>> x = xp.arange(3.0)
>>> to_host(namespace(x).square(x))
array([0., 1., 4.])
"""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from gpuint.errors import DeviceError, DeviceWarning

__all__ = ["get", "namespace", "to_host"]

Device = str | Sequence[str]
INSTALL = (
    'In the gpuint checkout, run pip install ".[cuda13]" (driver 580 and sm_75, or newer) '
    'or ".[cuda12]" (driver 525 or newer).'
)
_PROBE = 'extern "C" __global__ void probe(int* out) { out[threadIdx.x] = threadIdx.x + 1; }'
_ABSENT = "CuPy is not installed"


def cupy() -> Any:
    return importlib.import_module("cupy")


@cache
def why_unusable(number: int) -> str | None:
    """None if this GPU compiles and runs a kernel. Counting devices is not enough: NVRTC or headers may be missing."""
    try:
        cp = cupy()
        count = cp.cuda.runtime.getDeviceCount()
        if number >= count:
            return f"there is no GPU number {number}; CUDA sees {count}"
        with cp.cuda.Device(number):
            out = cp.zeros(2, np.int32)
            cp.RawKernel(_PROBE, "probe")((1,), (2,), (out,))
            return None if out.get().tolist() == [1, 2] else "a test kernel gave a wrong answer"
    except Exception as error:  # CuPy's errors share no base class
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return _ABSENT
        return f"CuPy is installed but cannot run a kernel ({type(error).__name__}: {str(error).strip()})"


def requested(device: Device) -> Device:
    return os.environ.get("GPUINT_DEVICE") or "auto" if isinstance(device, str) and device == "auto" else device


def names(device: Device) -> list[str]:
    device = requested(device)
    found: list[Any] = [device] if isinstance(device, str) or not isinstance(device, Sequence) else list(device)
    if found not in (["cpu"], ["auto"]) and not (
        found and all(re.fullmatch(r"cuda(:\d+)?", str(name)) for name in found)
    ):
        raise ValueError(f'device is {device!r}: use "auto", "cpu", "cuda", "cuda:1", or a list of GPUs.')
    return found


def _in_turn(rank: int) -> int:
    """The GPU of a rank. Counting GPUs takes no memory on any, as probing one does."""
    try:
        return rank and rank % int(cupy().cuda.runtime.getDeviceCount())
    except Exception:  # which `why_unusable` will meet too, and explain
        return 0


def choose(device: Device, rank: int = 0) -> tuple[tuple[int, ...], str | None]:
    """The numbers of the GPUs that `device` stands for, and a warning if CuPy is there and yet they are none.

    Where the first GPU is asked for, the ranks on one machine take its GPUs in turn.
    """
    wanted = names(device)
    if wanted == ["cpu"]:
        return (), None
    numbers = tuple(int(name.partition(":")[2] or 0) for name in wanted)
    if numbers == (0,):
        numbers = (_in_turn(rank),)
    for name, number in zip(wanted, numbers, strict=True):
        if reason := why_unusable(number):
            if name != "auto":
                raise DeviceError(f'device="{name}" cannot be used: {reason}. {INSTALL}')
            return (), None if reason == _ABSENT else f'{reason}. Running on the CPU; device="cpu" silences this.'
    return numbers, None


def gpus(device: Device) -> tuple[int, ...]:
    """The numbers of the GPUs that `device` stands for. None of them means the CPU."""
    numbers, warning = choose(device)
    if warning:
        warnings.warn(warning, DeviceWarning, stacklevel=2)
    return numbers


def get(device: Device = "auto") -> Any:
    """The array module of a device: `numpy` for the CPU, `cupy` for a GPU."""
    return cupy() if gpus(device) else np


def on_device(x: Any) -> bool:
    module = sys.modules.get("cupy")
    return module is not None and isinstance(x, module.ndarray)


def namespace(x: Any) -> Any:
    """The array module that `x` belongs to. An integrand that uses it can still be compiled."""
    return cupy() if on_device(x) else np


def to_host(x: Any) -> Any:
    """`x` as a NumPy array."""
    return x.get() if on_device(x) or hasattr(x, "on_gpu") else np.asarray(x)
