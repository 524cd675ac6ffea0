"""A whole kernel: a block of threads sums a run of indices into one row, and each thread takes one point at a time.

Every sum is taken in a fixed order, so a seed gives the same bits on each run.
"""

import math
from dataclasses import dataclass

from gpuint.compiler.cuda.formulas import FORMULAS
from gpuint.compiler.cuda.writer import INT32, CudaWriter, text_of, type_of
from gpuint.compiler.ir.builder import Target
from gpuint.compiler.ir.loops import Position, Routine
from gpuint.compiler.lower import lower, recurring
from gpuint.compiler.math.value import Value
from gpuint.compiler.outputs import Layout
from gpuint.compiler.program import Program
from gpuint.compiler.writer import FLOAT64, TOTALLED, Pointer

OPTIONS = ("--fmad=false",)  # as in NumPy, a * b - c rounds twice
MAX_SHARED = 46 << 10
WARPS = 4  # of a block

# How a value x joins a thread's total or peak. NaN compares as false, and so is passed over.
_ACCUMULATE = {
    "add": "{sum} += {x};",
    "count": "{sum} += {x} != 0 ? 1.0 : 0.0;",
    "at_least": "if ({x} > {sum}) {sum} = {x};",
    "trough": "if (-{x} > {sum}) {sum} = -{x};",
}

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

# The loop over a thread's points, and which of them lie inside the block's run. Where lanes share bins, whole warps
# have to go through it together.
_OWN_POINTS = (
    "for (unsigned offset = threadIdx.x + (threadIdx.x < skipped ? THREADS : 0); offset < end; offset += THREADS)",
    "true",
)
_WHOLE_WARPS = (
    "for (unsigned offset = threadIdx.x; offset / 32 * 32 < end; offset += THREADS)",
    "offset >= skipped && offset < end",
)

_KERNEL = """\
// The indices from `start` to `stop` of each stream are cut into `runs` runs of `size`, one for each block.
// The 1 keeps the compiler from spilling registers to fit more blocks on a multiprocessor.
extern "C" __global__ void __launch_bounds__(THREADS, 1) kernel(
    const unsigned char* __restrict__ captured, const unsigned char* __restrict__ given,
    long long start, long long stop, int first_stream, int size, int runs,
    double* rows, unsigned char* __restrict__ kept, long long capacity) {{
  __shared__ double warps[THREADS / 32];
  const unsigned stream = first_stream + blockIdx.x / runs;
  const long long begin = start + (long long)(blockIdx.x % runs) * size, origin = begin / 32 * 32;
  const unsigned skipped = begin - origin, end = (begin + size < stop ? begin + size : stop) - origin;
  const long long slot = blockIdx.x / runs * (stop - start) + origin - start;  // where the origin's values are kept
  double* row = rows + (long long)blockIdx.x * {width};
{body}
}}
"""


@dataclass(frozen=True)
class Source:
    text: str
    threads: int  # a block


class KernelWriter(CudaWriter):
    def keep(self, offset: int, size: int, position: Position, value: Value) -> None:
        array = f"(({type_of(value.dtype)}*)(kept + capacity * {offset}))"
        self.line(f"if (active) {array}[(slot + offset) * {size} + {text_of(position)}] = {value.text};")

    def accumulate(self, operation: str, position: Position, value: Value) -> None:
        memory = self.totals if operation in TOTALLED else self.peaks
        x, total = value.astype(FLOAT64).text, f"{memory.text}[{text_of(position)}]"
        self.line("if (active) " + _ACCUMULATE[operation].format(sum=total, x=x))

    def stage(self, staged: Pointer, *values: Value) -> None:
        for k, value in enumerate(values):
            self.line(f"{staged.text}[{k}] = active ? (double){value.text} : 0.0;")

    def bin(self, staged: Pointer, count: int, column: Position, offset: Value) -> None:
        """Atomic additions land in any order. Instead, lanes that share a bin take turns."""
        turn = self.emit(f"__popc(__match_any_sync(0xffffffffu, {offset.text}) & ((1u << lane) - 1))", INT32).text
        with self.block(f"for (int turn = 0; __any_sync(0xffffffffu, turn <= {turn}); turn++)"):
            with self.block(f"if (turn == {turn})"):
                for k in range(count):
                    self.line(f"bins[{text_of(column)} - TOTALS + {offset.text} + {k}] += {staged.text}[{k}];")
            self.line("__syncwarp();")

    def kernel(self, routine: Routine, layout: Layout) -> Source:
        bins, peaks = layout.added - layout.totals, layout.width - layout.added
        warps = WARPS if 8 * bins * WARPS <= MAX_SHARED else 1  # each has bins of its own
        self.totals, self.peaks = self.buffer(FLOAT64, layout.totals), self.buffer(FLOAT64, peaks)
        sums = [(self.totals, layout.totals, 0, "false", 0), (self.peaks, peaks, -math.inf, "true", layout.added)]
        shared = 0 < 8 * bins <= MAX_SHARED
        if shared:
            self.line(f"__shared__ double of_warp[{warps}][{bins}];")
        if bins:
            self.line(f"double* bins = {'of_warp[threadIdx.x / 32]' if shared else 'row + TOTALS'};")
            self.line(f"for (int bin = threadIdx.x % 32; bin < {bins}; bin += 32) bins[bin] = 0;", "__syncwarp();")
        for memory, count, nothing, _, _ in sums:
            with self.loop(count) as i:
                self.store(memory, i, self.literal(nothing, FLOAT64))
        loop, active = _WHOLE_WARPS if bins else _OWN_POINTS
        with self.block(loop):
            self.line(
                "const unsigned long long index = origin + offset, group = index / 32;",
                "const int lane = threadIdx.x % 32;",
                f"const bool active = {active};",
            )
            self.printed |= {value: self.value(name, value.dtype) for name, value in routine.inputs.items()}
            self.write(routine.body)
        for memory, count, _, largest, column in sums:
            with self.loop(count) as i:
                total = self.emit(f"fold<{largest}>({memory.text}[{i.text}], warps)", FLOAT64)
                self.line(f"if (threadIdx.x == 0) row[{column} + {i.text}] = {total.text};")
        if shared:
            in_order = " + ".join(f"of_warp[{warp}][bin]" for warp in range(warps))
            self.line("__syncthreads();")
            self.line(f"for (int bin = threadIdx.x; bin < {bins}; bin += THREADS) row[TOTALS + bin] = {in_order};")
        head = [f"constexpr int THREADS = {32 * warps}, TOTALS = {layout.totals};"]
        if self.numbers:  # not `const`, or the compiler would write them into its instructions again
            head.append(f"__constant__ double numbers[] = {{{', '.join(map(repr, self.numbers))}}};")
        kernel = _KERNEL.format(width=layout.width, body="\n".join(self.declarations + self.lines))
        return Source("\n".join([*head, *self.globals, _FOLD, kernel]), 32 * warps)


def write_cuda(program: Program) -> Source:
    called = recurring(program) if program.graph.real == FLOAT64 else ()  # in float32, a call costs as much as exp
    target = Target("cuda", INT32, accumulators=8, formulas=FORMULAS, called=called)
    return KernelWriter().kernel(lower(program, target), program.layout)
