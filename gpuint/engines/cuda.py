"""Kernels on a GPU, through CuPy. A launch is queued, and the host waits only when it needs the sums."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpuint import backend
from gpuint.compiler.cache import KernelCache, MachineCode
from gpuint.compiler.cuda import merge
from gpuint.compiler.cuda.kernel import OPTIONS, write_cuda
from gpuint.compiler.outputs import Binned
from gpuint.compiler.primitives import GROUP, Array
from gpuint.compiler.program import Program
from gpuint.errors import Untraceable
from gpuint.estimation.job import Blocks, Job
from gpuint.estimation.samplers import floor_power
from gpuint.estimation.sums import Sums

FULL = 1 << 18  # threads that keep the largest cards busy
# Operations for a thread: enough to hide the block's fold, and few enough that a short launch has many threads.
LEAST_WORK, MOST_WORK = 1 << 11, 1 << 17
FOLD_POINTS = 8  # for each thread, which hide the fold however cheap they are
COLUMNS_A_POINT = 4  # of a wide row, which take about as long to clear and to merge as a point takes
MOST_NUMBERS = 1 << 26  # in an array of a batch: a kernel's tables must together stay under 2^32 bytes
MAX_ROW_BYTES = 64 << 20  # of one launch
LEAST_BUFFER = {"given": 1 << 16, "rows": MAX_ROW_BYTES, "sums": 1 << 20}  # bytes: most runs never allocate again
NVRTC_OPTIONS = (*OPTIONS, "--std=c++17", "-ftz=true")  # the last two as CuPy has them for its own kernels
KERNELS: KernelCache[tuple[Any, int]] = KernelCache(on_disk=True)
MERGERS: KernelCache[tuple[Any, int]] = KernelCache()


@dataclass(eq=False)
class _Parcel:
    """The sums of the launches since the last wait, which all come back in one transfer."""

    length: int = 0
    on_host: Array = None


class Gpu:
    """Its buffers serve one launch after another, as the device works through them in order."""

    blas_wins = 1 << 14

    def __init__(self, number: int) -> None:
        self.number, self.device, self.xp = number, f"cuda:{number}", backend.cupy()
        self._lock, self._thread = threading.RLock(), threading.get_ident()
        self._buffers: dict[str, Array] = {}
        self._uploaded: Array = None
        self._parcel = _Parcel()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """At the buffers. Each thread may have a stream of its own, so a newcomer waits for the work of the last."""
        with self._lock, self.current() as device:
            if self._thread != threading.get_ident():
                self._thread = threading.get_ident()
                device.synchronize()
            yield

    def _compile(self, text: str, threads: int) -> MachineCode:
        """Not by `RawKernel`, whose own cache on disk has no bound."""
        try:
            return MachineCode(self.xp.cuda.compiler.compile_using_nvrtc(text, NVRTC_OPTIONS)[0], threads)
        except self.xp.cuda.compiler.CompileException as error:
            raise Untraceable(f"NVRTC refused the kernel: {error}") from error

    def _function(self, name: str, key: Hashable, compile_code: Callable[[], MachineCode]) -> tuple[Any, int]:
        """On the device, and the threads in each of its blocks."""
        cuda = self.xp.cuda
        with self.current():  # in this thread too
            card = cuda.runtime.getDeviceProperties(self.number)
            toolchain = self.xp.__version__, cuda.nvrtc.getVersion(), card["major"], card["minor"]
            binary, threads = KERNELS.machine_code((toolchain, name, key), compile_code)
            module = cuda.Module()
            module.load(binary)
            return module.get_function(name), threads

    def _compile_program(self, program: Program) -> MachineCode:
        if program.layout.added > program.layout.totals:  # lanes find who shares their bin by __match_any_sync
            card = self.xp.cuda.runtime.getDeviceProperties(self.number)
            if card["major"] < 7:
                raise Untraceable(
                    "kernels that train a grid or fill a histogram need sm_70 or newer, "
                    f"and {self.device} is sm_{card['major']}{card['minor']}"
                )
        source = write_cuda(program)
        return self._compile(source.text, source.threads)

    def load(self, program: Program) -> "GpuKernel":
        key, device = (program.graph.real, program.structure()), (self.number, self.xp)
        compile_kernel = partial(self._compile_program, program)
        compile_merger = partial(self._compile, merge.SOURCE, merge.THREADS)
        function, threads = KERNELS.get((key, device), lambda: self._function("kernel", key, compile_kernel))
        merger, _ = MERGERS.get(device, lambda: self._function("merge", None, compile_merger))
        with self.turn():
            return GpuKernel(self, program, function, threads, merger)

    def buffer(self, name: str, length: int, dtype: Any = float) -> Array:
        """Its first `length` elements. What it held is lost if it has to grow."""
        if name not in self._buffers or len(self._buffers[name]) < length:
            least = LEAST_BUFFER[name] // np.dtype(dtype).itemsize
            self._buffers[name] = self.xp.empty(max(length, least), dtype)
        return self._buffers[name][:length]

    def arguments(self, given: Array) -> Array:
        """On the device. The pieces of a job upload them once."""
        if backend.on_device(given):
            return given
        resident = self.buffer("given", len(given), np.uint8)
        if given is not self._uploaded:
            resident.set(given)
            self._uploaded = given
        return resident

    def _receive(self, parcel: _Parcel) -> Array:
        with self.turn():
            if parcel is self._parcel:
                parcel.on_host, self._parcel = self.buffer("sums", parcel.length).get(), _Parcel()
            return parcel.on_host

    def post(self, length: int) -> tuple[Array, Callable[[], Array]]:
        """Room for numbers that the next launch sends back, and a function that waits for them."""
        if self._parcel.length and self._parcel.length + length > len(self._buffers["sums"]):
            self._receive(self._parcel)
        parcel, start = self._parcel, self._parcel.length
        room = self.buffer("sums", start + length)[start:]
        parcel.length += length
        return room, lambda: self._receive(parcel)[start : start + length]

    def current(self) -> Any:
        return self.xp.cuda.Device(self.number)

    def batch(self, width: int) -> int:
        """Leaves room for 64 such arrays. By what is free, it would change from run to run, and the bits with it."""
        numbers = min(self.xp.cuda.runtime.memGetInfo()[1] // (64 * 8), MOST_NUMBERS)
        return int(min(max(numbers // width, 1), 1 << 22))


class GpuKernel:
    def __init__(self, gpu: Gpu, program: Program, function: Any, threads: int, merger: Any) -> None:
        self.gpu, self.layout, self.function, self.threads, self.merger = gpu, program.layout, function, threads, merger
        self.captured = gpu.xp.asarray(program.graph.captured.array())
        self.cost = max(program.cost(without=Binned), 1)  # so that a histogram changes no bit of the total

    def _run_size(self, indices: int, block: int) -> int:
        """Indices for one block of threads: the job's block, or the power of two below it that fills the device."""
        fewest, most = min(LEAST_WORK // self.cost, FOLD_POINTS), MOST_WORK // self.cost  # points for each thread
        filling = self.threads * max(min(max(indices // FULL, fewest), most), 1)
        in_one_launch = 2 * indices * 8 * self.layout.width / MAX_ROW_BYTES  # twice, as it is rounded down
        return min(floor_power(max(filling, min(in_one_launch, self.layout.width / COLUMNS_A_POINT))), block)

    def most_blocks(self, job: Job) -> int:
        return MAX_ROW_BYTES // (8 * self.layout.width or 1) * self._run_size(job.indices, job.block) // job.block

    def _launch(self, given: Array, runs: Blocks) -> tuple[Array, dict[str, Array]]:
        gpu, layout, capacity = self.gpu, self.layout, -(-runs.indices // GROUP) * GROUP
        rows = gpu.buffer("rows", max(runs.total * layout.width, 1))
        memory = gpu.xp.empty(capacity * layout.kept_bytes, np.uint8) if layout.kept else self.captured  # or unused
        # CuPy checks no types: each scalar must have the width that the signature gives it.
        where = *map(np.int64, (runs.start, runs.stop)), *map(np.int32, (runs.stream, runs.size, runs.a_stream))
        arguments = self.captured, gpu.arguments(given), *where, rows, memory, np.int64(capacity)
        self.function((runs.total,), (self.threads,), arguments)
        return rows, {name: array[: runs.indices] for name, array in layout.unpack_kept(memory, capacity).items()}

    def kept(self, given: Array, table: Array) -> dict[str, Array]:
        blocks = Blocks.spanning(table)
        with self.gpu.turn():
            return self._launch(given, blocks._replace(size=self._run_size(blocks.indices, blocks.indices)))[1]

    def _merge(self, rows: Array, runs: Blocks, section: int) -> Callable[[], tuple[Array, Array]]:
        """Queues the merge of each stream's rows, and of the peaks in each `section` runs."""
        layout, width = self.layout, self.layout.width
        peak = layout.columns["peak"][0] if "peak" in layout.columns else slice(0, 0)
        section, peaks = min(section, floor_power(2 * runs.a_stream - 1)), peak.stop - peak.start
        sections, split = runs.streams * -(-runs.a_stream // section), runs.streams * width
        room, receive = self.gpu.post(split + max(sections * peaks, 1))
        tile = min(max(16 * merge.THREADS // runs.a_stream, 1), width)
        numbers = map(np.int32, (runs.a_stream, width, layout.added, tile, section, peak.start, peaks))
        self.merger((runs.streams * -(-width // tile),), (merge.THREADS,), (rows, *numbers, room, room[split:]))
        return lambda: (
            receive()[:split].reshape(runs.streams, width).copy(),
            receive()[split:][: sections * peaks].reshape(sections, peaks),
        )

    def sums(self, given: Array, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        runs = blocks._replace(size=self._run_size(job.indices, blocks.size))
        section = floor_power(max(job.section * job.block // runs.size, 1))
        with self.gpu.turn():
            rows, kept = self._launch(given, runs)
            merged = self.layout.width and self._merge(rows, runs, section)

        def wait() -> Sums:
            rows, peaks = merged() if merged else (np.zeros((runs.streams, 0)), np.zeros((1, 0)))
            with self.gpu.turn():
                return Sums.merged(self.layout, rows, peaks, {name: array.get() for name, array in kept.items()})

        return wait

    def unmerged(self, given: Array, job: Job, blocks: Blocks) -> tuple[Blocks, Array, dict[str, Array]]:
        runs, width = blocks._replace(size=self._run_size(job.indices, blocks.size)), self.layout.width
        with self.gpu.turn():
            rows, kept = self._launch(given, runs)
            on_host = rows.get()[: runs.total * width].reshape(runs.total, width)
            return runs, on_host, {name: array.get() for name, array in kept.items()}
