"""A compiled kernel is never trusted blindly: in every call, plain NumPy goes over some of its points."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from gpuint.compiler.outputs import Binned, Kept, Output, Total
from gpuint.compiler.primitives import GROUP, Array
from gpuint.compiler.rounding import rounding_error
from gpuint.compiler.user import UserFunction
from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import Engine, index_of
from gpuint.engines.compiled import whole_plan
from gpuint.estimation.far_tails import forgiving_terms, has_failed
from gpuint.estimation.job import Blocks, Job, Task
from gpuint.estimation.sums import MARK, Sums, marked_group, unmarked

_GPU_BLOCK = 333  # more than one pass of a block's threads, and ragged
_DRAWS = 4  # of f's rounding error: the largest is under a tenth of its usual size once in 25,000
_MARGIN = 8  # times that largest draw


def _group_around(job: Job, stream: int, index: int) -> list[int]:
    start = max(min(index // GROUP * GROUP, job.stop - GROUP), job.start)
    return [stream, start, min(start + GROUP, job.stop)]


def _narrowed(job: Job, engine: Engine, blocks: Blocks, most: int, holds: Callable[[Sums], bool]) -> Blocks:
    """By halving: the first part, of one block or at most `most` indices, whose sums show what those of all do."""
    while blocks.total > 1 and blocks.indices > most:
        first, second = blocks.halves()
        blocks = first if holds(engine.sums(job, first)()) else second
    return blocks


def broken_block(job: Job, engine: Engine, blocks: Blocks) -> Blocks | None:
    """The first one whose own sums are not finite, of blocks whose merged sums are not."""
    block = _narrowed(job, engine, blocks, 0, lambda sums: sums.is_broken)
    return block if block == blocks or engine.sums(job, block)().is_broken else None


def top_group(job: Job, engine: Engine, blocks: Blocks, sums: Sums) -> list[int] | None:
    """The indices around the point that contributed most, if any did."""
    if "peak" not in sums.peaks:
        return _group_around(job, blocks.stream, blocks.start)
    sizes, marks = unmarked(sums.peaks["peak"])
    column = np.argmax(sizes.any(axis=0))
    row = int(np.argmax(sizes[:, column]))
    if not sizes[row, column]:
        return None
    stream, top = blocks._replace(stream=blocks.stream + row, streams=1), sums.peaks["peak"][row, column]
    lap = _narrowed(job, engine, stream, MARK * GROUP, lambda part: part.peaks["peak"][0, column] >= top)
    return _group_around(job, lap.stream, marked_group(marks[row, column], lap.start))


def nan_group(job: Job, blocks: Blocks, sums: Sums) -> list[int] | None:
    """The indices around the first kept NaN of a plan that sums nothing, if it has one."""
    for kept in () if "sum" in sums.totals else sums.kept.values():
        if len(rows := np.flatnonzero((kept != kept).reshape(len(kept), -1).any(axis=1))):
            return _group_around(job, blocks.stream, blocks.start + int(rows[0]))
    return None


def _slack(output: Output, precision: float) -> Output | None:
    """An output whose rows bound the rounding of this one's."""
    if not isinstance(output, Total | Binned) or output.noise is None:
        return None
    size = np.abs(output.values) * precision + output.noise
    return Total(size) if isinstance(output, Total) else Binned(output.bins, size, output.size)


class _Shaken(UserFunction):
    """A function, off by a draw of its own rounding error."""

    def __init__(self, function: UserFunction, rng: np.random.Generator) -> None:
        vars(self).update(vars(function))
        self.rng = rng

    def __call__(self, x: Array) -> Array:
        error = rounding_error(super().__call__, x, self.rng)
        return super().__call__(x) + error


def _by_numpy(task: Task, job: Job, blocks: Array) -> dict[str, tuple[Array, Array]]:
    """Each output that two engines should agree on, and how far apart they may be if f does not cancel."""
    outputs, precision = whole_plan(task, job.plan, index_of(blocks)), 32 * float(np.finfo(task.dtype).eps) ** 0.5
    layout, rows, kept = reduce_blocks(outputs, len(blocks), np)
    found = {}
    for name, output in outputs.items():
        if isinstance(output, Kept) and "sum" not in outputs:
            found[name] = kept[name], precision * np.abs(kept[name]).mean()
        elif (slack := _slack(output, precision)) is not None:
            value = layout.unpack(rows, name)
            found[name] = value, reduce_blocks({name: slack}, len(blocks), np)[1].reshape(value.shape) + 1e-30
    return found


def _agree(task: Task, job: Job, engine: Engine, blocks: Array, started: list[Callable[[], Sums]]) -> bool:
    def within(name: str, value: Array, room: Array) -> bool:
        ours = np.concatenate([sums.kept[name] if name in sums.kept else sums.totals[name] for sums in found])
        return bool(np.where(np.isfinite(value), np.abs(ours - value) <= room, ~np.isfinite(ours)).all())

    with np.errstate(all="ignore"):
        expected, found = _by_numpy(task, job, blocks), [wait() for wait in started]
        off = {name: pair for name, pair in expected.items() if not within(name, *pair)}
        if not off or engine.name != "compiled":  # only a function that was traced has a graph to shake
            return not off
        shaken = replace(task, integrand=task.integrand.wrapped(partial(_Shaken, rng=np.random.default_rng(0))))
        draws = [_by_numpy(shaken, job, blocks) for _ in range(_DRAWS)]
        return all(
            within(name, value, room + _MARGIN * np.max([np.abs(draw[name][0] - value) for draw in draws], axis=0))
            for name, (value, room) in off.items()
        )


def agrees(task: Task, job: Job, engine: Engine, *checks: Array) -> bool:
    """Whether the engine's sums are NumPy's, up to the rounding that f allows.

    Each check has equally long rows of (stream, start, stop). All go out before any is awaited.
    """
    started = [
        [engine.sums(job, Blocks(stream, 1, start, stop, _GPU_BLOCK)) for stream, start, stop in check.tolist()]
        for check in checks
    ]
    return all(_agree(task, job, engine, *pair) for pair in zip(checks, started, strict=True))


def _spot_checks(job: Job, top: list[int] | None, on_gpu: bool) -> list[Array]:
    first = _group_around(job, 0, job.start)
    checks = [np.array([first] if top in (None, first) else [first, top])]
    if on_gpu:  # here the sums across threads and blocks are checked too
        checks.append(np.array([[0, job.start, min(job.start + 3 * _GPU_BLOCK, job.stop)]]))
    return checks


class Auditor:
    """Spot checks of one engine in one call: of a job's first group, and of the group that contributed most."""

    def __init__(self, task: Task, engine: Engine) -> None:
        self.task, self.engine, self.on_gpu = task, engine, engine.device != "cpu"
        self._hit: dict[Hashable, bool] = {}  # for each structure checked: whether at a point that counted

    def passes(self, job: Job, structure: Hashable, blocks: Blocks, sums: Sums) -> bool:
        if self._hit.get(structure):
            return True
        top = top_group(job, self.engine, blocks, sums)
        checks = _spot_checks(job, top, self.on_gpu)
        if (top or structure not in self._hit) and not agrees(self.task, job, self.engine, *checks):
            return False
        self._hit[structure] = top is not None
        return True


def fault_in(task: Task, job: Job, block: Blocks) -> bool:
    """Raise for the point at which a block's sums became NaN or infinite. Else: whether NumPy's sums are so too."""
    stream, _, start, stop, _ = block
    size, faulty = max(min((1 << 18) // max(task.domain.dim, task.integrand.form.components), 4096), 1), False
    with np.errstate(all="ignore"):
        for first in range(start, stop, size):
            at = index_of(np.array([[stream, first, min(first + size, stop)]]))
            layout, row, _ = reduce_blocks(whole_plan(task, job.plan, at), 1, np)
            if not np.isfinite(row[:, : layout.added]).all():
                faulty = True
                for sample in job.plan.draw(task, at):
                    counted = True if sample.log_weight is None else sample.log_weight > -745
                    failed = has_failed(forgiving_terms(task, sample)) | bool(task.integrand.histograms)
                    if len(points := sample.x[counted & failed]):
                        task.integrand.raise_fault(points)
    return faulty
