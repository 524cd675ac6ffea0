"""The warning that a long run is not compiled. It comes as soon as the run is long, while a rewrite can save time."""

import sys
import time
import warnings
from collections.abc import Iterable

from gpuint.engines.compiled import FOR_BLAS
from gpuint.engines.fallback import EngineInfo
from gpuint.engines.payoff import UNREPAID
from gpuint.estimation.job import Task
from gpuint.run.workers.sharing import EXECUTOR_BROKE

LONG_SECONDS, LONG_EVALUATIONS = 2.0, 1 << 23


def _level_of_user() -> int:
    """The `stacklevel`, in the function that calls this one, of the line that called gpuint."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gpuint":
        level, frame = level + 1, frame.f_back
    return level


def _slower_way(task: Task, info: EngineInfo) -> str:
    if not task.integrand.f.vectorized:
        return "in Python, one point at a time, at about a hundredth of the speed"
    return f"on {'NumPy' if info.device == 'cpu' else 'CuPy'} batches, at about a tenth of the speed"


class FallbackNotice:
    """`expects_gpu`: then a run on the CPU gets a DeviceWarning with the same reasons, and no second one."""

    def __init__(self, task: Task, engine: str, expects_gpu: bool) -> None:
        self.task, self.expects_gpu = task, expects_gpu
        self.due, self._began = engine == "auto", time.perf_counter()

    def _refusals(self, info: EngineInfo) -> list[str]:
        if info.engine == "compiled" or (self.expects_gpu and info.device == "cpu"):
            return []
        return [reason for reason in info.reasons if reason not in (*UNREPAID, FOR_BLAS, EXECUTOR_BROKE)]

    def warn_if_long(self, evaluations: int, infos: Iterable[EngineInfo]) -> None:
        if evaluations < LONG_EVALUATIONS and time.perf_counter() - self._began < LONG_SECONDS:
            return
        for info in infos:
            if self.due and (refusals := self._refusals(info)):
                self.due = False
                message = f"Not compiled: {refusals[0].rstrip('.')}. It runs {_slower_way(self.task, info)}."
                warnings.warn(f'{message} engine="arrays" does that with no warning.', stacklevel=_level_of_user())
