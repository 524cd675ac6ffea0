"""A stand-in for CuPy that counts what a call asks of a GPU, and that answers at once: its own time is off the clock.

The CPU's kernel for the same program fills a launch's rows. A very long launch repeats its first rows, so its estimate
means nothing. The compiled engine runs on it, of the working tree or of the released version.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import wraps
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from gpuint import backend
from gpuint.engines import cpu
from gpuint.engines import cuda as engine

__version__ = "0"
COMPUTED = 1 << 24  # indices of one launch
_real_clock = time.perf_counter
_programs: dict[str, Any] = {}  # by their CUDA text


@dataclass
class Counts:
    launches: int = 0
    waits: int = 0  # downloads with a launch before them
    moved: int = 0  # bytes, both ways
    allocated_at: list[int] = field(default_factory=list)  # for each allocation, the waits before it


class _Card:
    counts, busy, seconds = Counts(), False, 0.0


def clock() -> float:
    return _real_clock() - _Card.seconds


def recount() -> Counts:
    """Counts that start now."""
    _Card.counts = Counts()
    return _Card.counts


def _off_the_clock(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def timed(*args: Any) -> Any:
        began = _real_clock()
        try:
            return function(*args)
        finally:
            _Card.seconds += _real_clock() - began

    return timed


class ndarray(np.ndarray):  # noqa: N801
    @_off_the_clock
    def get(self) -> Any:
        _Card.counts.moved += self.nbytes
        _Card.counts.waits += _Card.busy
        _Card.busy = False
        return np.array(self)

    @_off_the_clock
    def set(self, array: Any) -> None:
        _Card.counts.moved += self.nbytes
        self[...] = array


@_off_the_clock
def empty(shape: Any, dtype: Any = float) -> ndarray:
    _Card.counts.allocated_at.append(_Card.counts.waits)
    return cpu.aligned(int(np.prod(shape)) * np.dtype(dtype).itemsize).view(dtype).reshape(shape).view(ndarray)


def zeros(shape: Any, dtype: Any = float) -> ndarray:
    _off_the_clock((array := empty(shape, dtype)).fill)(0)
    return array


def asarray(array: Any) -> ndarray:
    (found := empty(array.shape, array.dtype)).set(array)
    return found


def _fill(program: Any, captured: Any, given: Any, slots: Any, rows: Any, kept: Any, capacity: int) -> None:
    count = len(slots) if program.layout.kept else int(np.searchsorted(np.cumsum(slots[:, 2] - slots[:, 1]), COMPUTED))
    first = np.zeros((min(count + 1, len(slots)), program.layout.width))
    cpu.compile_for_cpu(program)(captured, given, slots[: len(first)], first, kept, capacity, np.zeros(1, np.int32))
    rows.reshape(-1)[: len(slots) * program.layout.width] = np.resize(first, len(slots) * program.layout.width)


def _released_kernel(program: Any, count: int, captured: Any, given: Any, slots: Any, _: int, *results: Any) -> None:
    _fill(program, captured, given, slots, *results)


def _kernel(program: Any, count: int, captured: Any, given: Any, *arguments: Any) -> None:
    from gpuint.estimation.job import Blocks

    (start, stop, stream, size, runs, rows, kept, capacity), layout = arguments, program.layout
    slots, room, gaps = cpu.with_slots(Blocks(*map(int, (stream, count // runs, start, stop, size))).table())
    _fill(program, captured, given, slots, rows, memory := cpu.aligned(room * layout.kept_bytes), room)
    for name, array in cpu.compact(layout.unpack_kept(memory, room), gaps).items():
        layout.unpack_kept(kept, capacity)[name][: len(array)] = array


def _merge(
    rows: Any, runs: int, width: int, added: int, _: int, section: int, peak: int, peaks: int, *out: Any
) -> None:
    rows = rows.reshape(-1, runs, width)
    merged = np.concatenate([rows[:, :, :added].sum(axis=1), rows[:, :, added:].max(axis=1)], axis=1)
    tops = np.maximum.reduceat(rows[:, :, peak : peak + peaks], np.arange(0, runs, section), axis=1)
    out[0][: merged.size], out[1][: tops.size] = merged.ravel(), tops.ravel()


@dataclass
class RawKernel:
    code: str
    name: str
    options: tuple[str, ...]

    def compile(self) -> None:
        """The CPU's kernel is compiled at the first launch."""

    @_off_the_clock
    def __call__(self, grid: tuple[int], block: tuple[int], arguments: tuple[Any, ...]) -> None:
        _Card.counts.launches, _Card.busy = _Card.counts.launches + 1, True
        if self.name == "merge":
            _merge(*arguments)
        else:
            (_kernel if hasattr(engine, "GpuKernel") else _released_kernel)(_programs[self.code], *grid, *arguments)


class Module:
    """What stands for machine code here is the source."""

    def load(self, binary: bytes) -> None:
        self.code = binary.decode()

    def get_function(self, name: str) -> RawKernel:
        return RawKernel(self.code, name, ())


cuda = SimpleNamespace(
    Device=lambda number: nullcontext(),
    Module=Module,
    compiler=SimpleNamespace(compile_using_nvrtc=lambda source, options: (source.encode(), None)),
    nvrtc=SimpleNamespace(getVersion=lambda: (0, 0)),
    runtime=SimpleNamespace(
        memGetInfo=lambda: (1 << 36, 1 << 36), getDeviceProperties=lambda number: {"major": 9, "minor": 0}
    ),
)


def get_default_memory_pool() -> Any:
    return SimpleNamespace(free_bytes=lambda: 0)


@contextmanager
def in_place_of_cupy() -> Iterator[None]:
    def noted(program: Any, write: Callable[[Any], Any] = engine.write_cuda) -> Any:
        _programs[(source := write(program)).text] = program
        return source

    real, sys.modules["cupy"] = sys.modules.get("cupy"), sys.modules[__name__]
    with ExitStack() as patches:
        patches.callback(lambda: sys.modules.update(cupy=real) if real else sys.modules.pop("cupy"))
        patches.enter_context(patch.object(backend, "why_unusable", lambda number: None))
        patches.enter_context(patch.object(engine, "write_cuda", noted))
        patches.enter_context(patch.object(time, "perf_counter", clock))
        patches.enter_context(patch.dict("os.environ", GPUINT_DEVICE="", GPUINT_CACHE=""))  # its kernels are no code
        yield
