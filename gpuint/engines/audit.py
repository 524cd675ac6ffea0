"""A compiled kernel is never trusted blindly: plain NumPy goes over some of its points."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuint.compiler.outputs import Binned, Kept, Output, Total
from gpuint.compiler.primitives import GROUP, Array
from gpuint.compiler.rounding import rounding_error
from gpuint.compiler.user import UserFunction
from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import Engine, Rows, index_of
from gpuint.engines.compiled import whole_plan
from gpuint.estimation.job import Job, Task
from gpuint.estimation.sums import marked_group, unmarked

_GPU_BLOCK = 333  # more than one pass of a block's threads, and ragged
_DRAWS = 4  # of f's rounding error: the largest is under a tenth of its usual size once in 25,000
_MARGIN = 8  # times that largest draw


def _group_around(job: Job, stream: int, index: int) -> list[int]:
    start = max(min(index // GROUP * GROUP, job.stop - GROUP), job.start)
    return [stream, start, min(start + GROUP, job.stop)]


def top_group(job: Job, blocks: Array, found: Rows) -> list[int] | None:
    """The indices around the point that contributed most, if any did."""
    if "peak" not in found.layout.columns:
        return _group_around(job, *blocks[0, :2].tolist())
    sizes, marks = unmarked(found.layout.unpack(found.rows, "peak"))
    column = np.argmax(sizes.any(axis=0))
    row = np.argmax(sizes[:, column])
    stream, start, _ = blocks[row].tolist()
    return _group_around(job, stream, marked_group(marks[row, column], start)) if sizes[row, column] else None


def nan_group(job: Job, blocks: Array, found: Rows) -> list[int] | None:
    """The indices around the first kept NaN of a plan that sums nothing, if it has one."""
    for kept in () if "sum" in found.layout.columns else found.kept.values():
        if len(rows := np.flatnonzero((kept != kept).reshape(len(kept), -1).any(axis=1))):
            return _group_around(job, int(blocks[0, 0]), int(blocks[0, 1] + rows[0]))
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


def _shaken(task: Task, rng: np.random.Generator) -> Task:
    functions = {name: getattr(task.integrand, name) for name in ("f", "control", "density")}
    shaken: dict[str, Any] = {name: function and _Shaken(function, rng) for name, function in functions.items()}
    return replace(task, integrand=replace(task.integrand, **shaken))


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


def agrees(task: Task, job: Job, engine: Engine, blocks: Array) -> bool:
    """Whether the engine's rows for some equally long blocks are NumPy's, up to the rounding that f allows."""
    found = engine.rows(job, blocks)

    def within(name: str, value: Array, room: Array) -> bool:
        ours = found.kept[name] if name in found.kept else found.layout.unpack(found.rows, name)
        return bool(np.where(np.isfinite(value), np.abs(ours - value) <= room, ~np.isfinite(ours)).all())

    with np.errstate(all="ignore"):
        expected = _by_numpy(task, job, blocks)
        off = {name: pair for name, pair in expected.items() if not within(name, *pair)}
        if not off or engine.name != "compiled":  # only a function that was traced has a graph to shake
            return not off
        shaken = _shaken(task, np.random.default_rng(0))
        draws = [_by_numpy(shaken, job, blocks) for _ in range(_DRAWS)]
        return all(
            within(name, value, room + _MARGIN * np.max([np.abs(draw[name][0] - value) for draw in draws], axis=0))
            for name, (value, room) in off.items()
        )


def spot_checks(job: Job, top: list[int] | None, on_gpu: bool) -> list[Array]:
    first = _group_around(job, 0, job.start)
    checks = [np.array([first] if top in (None, first) else [first, top])]
    length = min(_GPU_BLOCK, (job.stop - job.start) // 3)
    if on_gpu and length:  # here the sums across threads and blocks are checked too
        checks.append(np.array([[0, job.start + k * length, job.start + (k + 1) * length] for k in range(3)]))
    return checks


def fault_in(task: Task, job: Job, block: Array) -> bool:
    """Raise for the point at which a block's sums became NaN or infinite. Else: whether NumPy's sums are so too."""
    stream, start, stop = block.tolist()
    size, faulty = max(min((1 << 18) // max(task.domain.dim, task.integrand.form.components), 4096), 1), False
    with np.errstate(all="ignore"):
        for first in range(start, stop, size):
            at = index_of(np.array([[stream, first, min(first + size, stop)]]))
            layout, row, _ = reduce_blocks(whole_plan(task, job.plan, at), 1, np)
            if not np.isfinite(row[:, : layout.added]).all():
                faulty = True
                for sample in job.plan.draw(task, at):
                    counted = slice(None) if sample.log_weight is None else sample.log_weight > -745
                    if len(points := sample.x[counted]):
                        task.integrand.raise_fault(points)
    return faulty
