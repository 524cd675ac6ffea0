"""A compiled kernel is never trusted blindly: plain NumPy goes over some of its points."""

import numpy as np

from gpuint.compiler.outputs import Binned, Kept, Output, Total
from gpuint.compiler.primitives import GROUP, Array
from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import Engine, Rows, index_of
from gpuint.engines.compiled import whole_plan
from gpuint.job import Job, Task
from gpuint.stats.sums import marked_group, unmarked

_GPU_BLOCK = 333  # more than one pass of a block's threads, and ragged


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


def _slack(output: Output, precision: float) -> Output | None:
    """An output whose rows bound the rounding of this one's."""
    if not isinstance(output, Total | Binned) or output.noise is None:
        return None
    size = np.abs(output.values) * precision + output.noise
    return Total(size) if isinstance(output, Total) else Binned(output.bins, size, output.size)


def agrees(task: Task, job: Job, engine: Engine, blocks: Array) -> bool:
    """Whether the engine's rows for some equally long blocks are those of NumPy."""
    found, precision = engine.rows(job, blocks), 32 * float(np.finfo(task.dtype).eps) ** 0.5
    with np.errstate(all="ignore"):
        outputs = whole_plan(task, job.plan, index_of(blocks))
        layout, rows, kept = reduce_blocks(outputs, len(blocks), np)
        for name, output in outputs.items():
            if isinstance(output, Kept) and "sum" not in outputs:
                a, b, room = found.kept[name], kept[name], precision * np.abs(kept[name]).mean()
            elif (slack := _slack(output, precision)) is not None:
                a, b = found.layout.unpack(found.rows, name), layout.unpack(rows, name)
                room = reduce_blocks({name: slack}, len(blocks), np)[1].reshape(b.shape) + 1e-30
            else:
                continue
            if not np.where(np.isfinite(b), np.abs(a - b) <= room, ~np.isfinite(a)).all():
                return False
    return True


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
