"""One job in a checkpoint: its sums so far, and the checks that they are whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import index_of
from gpuint.engines.compiled import whole_plan
from gpuint.engines.fallback import EngineInfo
from gpuint.estimation.job import Job, Task
from gpuint.estimation.sums import Sums, Tree
from gpuint.forms import COUNT, POSITIVE, Maybe, Numbers, check, ensure

_KEPT = {str: Numbers("biuf")}
_SUMS = {"totals": {str: Numbers()}, "peaks": {str: Numbers()}, "top": Numbers("f", (None, None)), "kept": _KEPT}
_OUTLINE = (str, POSITIVE, COUNT, POSITIVE, POSITIVE)
_FORM = (_OUTLINE, POSITIVE, COUNT, [_SUMS], [(POSITIVE, _SUMS)], Maybe((str, str, [str])))


def outline(job: Job) -> list[Any]:
    return [type(getattr(job.plan, "points", job.plan)).__name__, job.streams, job.start, job.stop, job.block]


def specimen(task: Task, job: Job) -> Sums:
    at = index_of(np.array([[0, job.start, min(job.start + 2, job.stop)]]))
    with np.errstate(all="ignore"):
        return Sums.of(*reduce_blocks(whole_plan(task, job.plan, at), 1, np), streams=1)


def _rows(arrays: dict[str, Any]) -> int:
    return max((len(np.atleast_1d(array)) for array in arrays.values()), default=0)


def _like(arrays: dict[str, Any], rows: int) -> dict[str, Numbers]:
    return {name: Numbers(array.dtype.kind, (rows, *array.shape[1:])) for name, array in arrays.items()}


@dataclass
class Entry:
    outline: list[Any]
    tree: Tree
    ran: EngineInfo | None = None

    @classmethod
    def restored(cls, stored: list[Any]) -> "Entry":
        check(stored, _FORM + (_KEPT,) * (len(stored) - len(_FORM)), "a job")
        outline, blocks, done, finished, subtrees, ran, *kept = stored
        open_ = [(size, Sums(**sums)) for size, sums in subtrees]
        tree = Tree(blocks, done, [Sums(**sums) for sums in finished], open_, kept)
        ensure(ran is None or ran[0] in ("compiled", "arrays"), "a job names an unknown engine")
        return cls(outline, tree, ran and EngineInfo(ran[0], ran[1], tuple(ran[2])))

    def differs_in_training(self, job: Job) -> bool:
        parts = [*self.tree.finished, *(sums for _, sums in self.tree.open)]
        return bool(parts) and ("bins" in parts[0].totals) != bool(getattr(job.plan, "training", None))

    def check_fit(self, job: Job, specimen: Sums) -> None:
        tree = self.tree
        streams, blocks = divmod(tree.done, job.blocks_a_stream)
        ensure(tree.blocks == job.blocks_a_stream and tree.done <= job.streams * tree.blocks, "a job has other blocks")
        ensure(sum(size for size, _ in tree.open) == blocks, "a job's sums do not cover its blocks")
        parts = [(sums, _rows(sums.totals)) for sums in tree.finished]
        covered = sum(rows for _, rows in parts) == streams if specimen.totals else bool(parts) == bool(streams)
        ensure(covered, "a job's sums do not cover its streams")
        for sums, rows in parts + [(sums, 1) for _, sums in tree.open]:
            check(sums.totals, _like(specimen.totals, rows), "a job's totals")
            check(sums.peaks, _like(specimen.peaks, rows), "a job's peaks")
            check(sums.top, Numbers("f", (None, specimen.top.shape[1])), "a job's top")
            arrays = [*sums.totals.values(), *sums.peaks.values(), sums.top]
            ensure(all(array.dtype == np.float64 for array in arrays), "a job's sums are not float64")
        for kept in tree.kept:
            check(kept, _like(specimen.kept, _rows(kept)), "a job's kept values")
        indices = streams * (job.stop - job.start) + blocks * job.block if specimen.kept else 0
        ensure(sum(map(_rows, tree.kept)) == indices, "a job's kept values do not cover its points")
