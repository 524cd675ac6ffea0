"""The GPU back end: CUDA C++ in which each thread takes one point at a time.

The text needs no header. Every sum is taken in a fixed order, so a seed gives the same bits on each run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Node
from gpuint.compiler.lower import lower
from gpuint.compiler.math.value import Value
from gpuint.compiler.program import Program
from gpuint.compiler.writer import FLOAT64, Memory, Position, Writer
from gpuint.errors import Untraceable

OPTIONS = ("--fmad=false",)  # as in NumPy, a * b - c rounds twice
MAX_LOCAL = 32 << 10  # bytes a thread; the driver reserves this much for every thread that could run
MAX_SHARED = 46 << 10
MAX_UNROLLED = 16  # loops this short are unrolled, which keeps their arrays in registers
INT32 = np.dtype(np.int32)

_TYPES = {
    "b1": "bool",
    "i4": "int",
    "u4": "unsigned",
    "i8": "long long",
    "u8": "unsigned long long",
    "f4": "float",
    "f8": "double",
}
_WRAPPING = ("add", "subtract", "multiply", "negative")  # in NumPy; C++ promises that of unsigned numbers only
_BITCASTS = {"f8": "__double_as_longlong", "f4": "__float_as_int", "i8": "__longlong_as_double", "i4": "__int_as_float"}

_FOLD = """\
// The block's sum or maximum, in thread 0: shuffles within each warp, then the warps in order.
template <bool largest> __device__ double combine(double a, double b) { return largest ? (a > b ? a : b) : a + b; }
template <bool largest> __device__ double fold(double x, double* warps) {
  for (int step = 16; step > 0; step /= 2) x = combine<largest>(x, __shfl_down_sync(0xffffffffu, x, step));
  if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = x;
  __syncthreads();
  if (threadIdx.x == 0) for (int warp = 1; warp < THREADS / 32; warp++) x = combine<largest>(x, warps[warp]);
  __syncthreads();
  return x;
}"""

_KERNEL = """\
// Each of `blocks` is (stream, start, stop, slot): some indices, and where their kept values go.
// The 1 keeps the compiler from spilling registers to fit more blocks on a multiprocessor.
extern "C" __global__ void __launch_bounds__(THREADS, 1) kernel(
    const unsigned char* __restrict__ captured, const unsigned char* __restrict__ given,
    const unsigned long long* __restrict__ blocks, long long count,
    double* rows, unsigned char* __restrict__ kept, long long capacity) {{
  __shared__ double warps[THREADS / 32];
  for (long long block = blockIdx.x; block < count; block += gridDim.x) {{
    const unsigned stream = blocks[4 * block];
    const unsigned long long start = blocks[4 * block + 1], origin = start / 32 * 32;
    const unsigned skipped = start - origin, end = blocks[4 * block + 2] - origin;
    double* row = rows + block * {width};
{body}
  }}
}}
"""


def _type(dtype: np.dtype[Any]) -> str:
    return _TYPES[dtype.str[1:]]


def _text(position: Position) -> str:
    return str(position) if isinstance(position, int) else position.text


@dataclass(frozen=True)
class Source:
    text: str
    threads: int  # a block


class CudaWriter(Writer):
    target = "cuda"
    position_dtype = INT32
    accumulators = 8

    def __init__(self) -> None:
        super().__init__()
        self.depth, self.local_bytes = 2, 0
        self.declarations: list[str] = []

    def write(self, *lines: str) -> None:
        self.lines += ["  " * self.depth + line for line in lines]

    def emit(self, expression: str, dtype: np.dtype[Any]) -> Value:
        name = self.name("v")
        self.write(f"const {_type(dtype)} {name} = {expression};")
        return Value(self, name, dtype)

    def active(self) -> Value:
        return Value(self, "active", np.dtype(bool))

    def op(self, name: str, *args: Value) -> Value:
        if args[-1].dtype == np.int64 and name in _WRAPPING:
            return super().op(name, *(arg.astype(np.uint64) for arg in args)).astype(np.int64)
        return super().op(name, *args)

    def instruction(self, template: str, args: Sequence[Value], dtype: np.dtype[Any]) -> Value:
        return self.emit(template.format(*(arg.text for arg in args), f="f" * (args[-1].dtype == np.float32)), dtype)

    def literal(self, number: Any, dtype: np.dtype[Any]) -> Value:
        if dtype.kind != "f":
            return Value(
                self,
                f"(({_type(dtype)}){int(number) % 2**64}ull)" if number < 0 or dtype != INT32 else str(number),
                dtype,
            )
        if math.isfinite(number):
            return Value(self, f"({float(dtype.type(number))!r}{'f' * (dtype.itemsize == 4)})", dtype)
        bits = f"i{dtype.itemsize}"
        return Value(self, f"{_BITCASTS[bits]}({int(np.array(number, dtype).view(bits))})", dtype)

    def input(self, node: Node) -> Value:
        return Value(self, node.attr, node.dtype)

    def cast(self, value: Value, dtype: Any) -> Value:
        return value if value.dtype == dtype else self.emit(f"({_type(np.dtype(dtype))}){value.text}", np.dtype(dtype))

    def bitcast(self, value: Value, dtype: Any) -> Value:
        if (value.dtype.kind == "f") == (np.dtype(dtype).kind == "f"):
            return self.cast(value, dtype)
        return self.emit(f"{_BITCASTS[value.dtype.str[1:].replace('u', 'i')]}({value.text})", np.dtype(dtype))

    @contextmanager
    def _block(self, head: str) -> Iterator[None]:
        self.write(head + " {")
        self.depth += 1
        yield
        self.depth -= 1
        self.write("}")

    @contextmanager
    def loop(self, count: Position, unroll: int = 1) -> Iterator[Value]:
        i = self.name("i")
        self.write("#pragma unroll" + ("" if isinstance(count, int) and count <= MAX_UNROLLED else f" {unroll}"))
        with self._block(f"for (int {i} = 0; {i} < {_text(count)}; {i}++)"):
            yield Value(self, i, INT32)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self._block(f"if ({condition.text})"):
            yield

    def buffer(self, dtype: np.dtype[Any], size: int) -> Memory:
        name = self.name("m")
        self.declarations.append(f"    {_type(dtype)} {name}[{max(size, 1)}];")
        self.local_bytes += size * dtype.itemsize * (size > 1)
        if self.local_bytes > MAX_LOCAL:
            raise Untraceable(f"a point needs more than {MAX_LOCAL >> 10} KiB of a GPU thread's memory")
        return Memory(name, dtype)

    def part(self, memory: Memory, start: Position) -> Memory:
        return Memory(f"({memory.text} + {_text(start)})", memory.dtype)

    def argument(self, area: str, offset: Position, dtype: np.dtype[Any]) -> Memory:
        return Memory(f"((const {_type(dtype)}*)({area} + {_text(offset)}))", dtype, shared=True)

    def table(self, positions: Any) -> Memory:
        name = self.name("table")
        self.globals.append(f"__device__ const int {name}[] = {{{', '.join(map(str, positions.tolist()))}}};")
        return Memory(name, INT32, shared=True)

    def load(self, memory: Memory, position: Position, moved: Value | None = None) -> Value:
        return self.emit(f"{memory.text}[{_text(position)}{'' if moved is None else ' + ' + moved.text}]", memory.dtype)

    def store(self, memory: Memory, position: Position, value: Value) -> None:
        self.write(f"{memory.text}[{_text(position)}] = {value.text};")

    def keep(self, offset: int, size: int, position: Position, value: Value) -> None:
        array = f"(({_type(value.dtype)}*)(kept + capacity * {offset}))"
        self.write(
            f"if (active) {array}[(blocks[4 * block + 3] + offset) * {size} + {_text(position)}] = {value.text};"
        )

    def binner(self, values: Sequence[Value]) -> Callable[[Position, Value], None]:
        def add(column: Position, bins: Value) -> None:
            # Atomic additions land in any order. Instead, lanes that share a bin take turns.
            turn = self.emit(f"__popc(__match_any_sync(0xffffffffu, {bins.text}) & ((1u << lane) - 1))", INT32).text
            with self._block(f"for (int turn = 0; __any_sync(0xffffffffu, turn <= {turn}); turn++)"):
                with self._block(f"if (turn == {turn})"):
                    for k, value in enumerate(values):
                        self.write(
                            f"bins[{_text(column)} - TOTALS + {bins.text} * {len(values)} + {k}] += {value.text};"
                        )
                self.write("__syncwarp();")

        return add

    def kernel(self, program: Program) -> Source:
        layout = program.layout
        bins, peaks = layout.added - layout.totals, layout.width - layout.added
        threads = 32 if bins else 128  # one warp owns a block's bins
        self.totals, self.peaks = self.buffer(FLOAT64, layout.totals), self.buffer(FLOAT64, peaks)
        sums = [(self.totals, layout.totals, 0, "false", 0), (self.peaks, peaks, -math.inf, "true", layout.added)]
        each_bin = f"for (int bin = threadIdx.x; bin < {bins}; bin += THREADS)"
        shared = 0 < 8 * bins <= MAX_SHARED
        if shared:
            self.write(f"__shared__ double bins[{bins}];", f"{each_bin} bins[bin] = 0;", "__syncthreads();")
        elif bins:
            self.write("double* bins = row + TOTALS;")
        for memory, count, nothing, _, _ in sums:
            with self.loop(count) as i:
                self.store(memory, i, self.literal(nothing, FLOAT64))
        with self._block("for (unsigned offset = threadIdx.x; offset / 32 * 32 < end; offset += THREADS)"):
            self.write(
                "const unsigned long long index = origin + offset, group = index / 32;",
                "const int lane = threadIdx.x % 32;",
                "const bool active = offset >= skipped && offset < end;",
            )
            lower(program, self)
        for memory, count, _, largest, column in sums:
            with self.loop(count) as i:
                total = self.emit(f"fold<{largest}>({memory.text}[{i.text}], warps)", FLOAT64)
                self.write(f"if (threadIdx.x == 0) row[{column} + {i.text}] = {total.text};")
        if shared:
            self.write("__syncthreads();", f"{each_bin} row[TOTALS + bin] = bins[bin];")
        head = f"constexpr int THREADS = {threads}, TOTALS = {layout.totals};"
        kernel = _KERNEL.format(width=layout.width, body="\n".join(self.declarations + self.lines))
        return Source("\n".join([head, *self.globals, _FOLD, kernel]), threads)


def write_cuda(program: Program) -> Source:
    return CudaWriter().kernel(program)
