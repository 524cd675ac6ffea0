"""What a method works with.

A method is a generator. It yields a `Job` and is sent its `Sums`, or thrown f's error; it yields a
`Report` whenever it has an estimate, and None when it can go no further. It holds no clock and does
no work itself, so `run/` can stop it, share its jobs out, or replay it from a checkpoint.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from gpuint.compiler.primitives import GROUP, Array
from gpuint.compiler.vegas_classes import unwrapped
from gpuint.diagnostics.assessment import Assessment, Diagnoser, Goal, Report
from gpuint.errors import IntegrandError
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Job, Task
from gpuint.estimation.plan import POINTS, SumPlan, Training
from gpuint.estimation.scaling import Scaling
from gpuint.estimation.sums import Sums
from gpuint.maps.base import Domain, Transform, digest
from gpuint.points.unit import Points
from gpuint.units import Units

T = TypeVar("T")
MOST = 1 << 40  # evaluations in a run with no budget
PATIENCE = {"compiled": 1 << 28, "arrays": 1 << 22}  # and in one whose doubts persist
# A checkpoint can be replayed only by the rules that wrote it. So any change to which job comes next needs a new
# edition and checkpoint format, and must leave runs of an earlier `Run.edition` as they were.
EDITION = 6

Steps = Generator[Job | Report | None, Any, T]


class Run:
    """The state that a method shares with the driver."""

    def __init__(self, task: Task, goal: Goal, seed: int, edition: int = EDITION) -> None:
        self.task, self.goal, self.seed, self.edition = task, goal, seed, edition
        self.spent, self.patience = 0, PATIENCE["compiled"]
        self.doubted_at: int | None = None
        self.method = ""
        self.notes: list[str] = []
        self.edges: Array = None  # of a trained grid
        self.tapered = False  # points may have crowded toward the limits, whatever the method's name
        self.hopeless, self.rate = False, 0.5  # as `pursue` sees the outlook
        zeros = np.zeros(task.integrand.form.components)
        self.scaling = Scaling(zeros, zeros, zeros + 1)
        self._keys, self.diagnoser = 0, Diagnoser(task, edition)

    @property
    def left(self) -> int:
        """Evaluations that may still be spent."""
        if self.goal.n is not None:
            return self.goal.n - self.spent
        return (MOST if self.doubted_at is None else max(self.patience, 4 * self.doubted_at)) - self.spent

    def require(self, least: int) -> None:
        if self.left < least:
            raise ValueError(
                f'n is {self.goal.n:,}, and method "{self.method}" needs at least {self.spent + least:,} here. Raise n.'
            )

    def words(self, count: int) -> Array:
        """Fresh random uint32, which depend only on the seed and on how many draws came before."""
        self._keys += 1
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(self._keys,)))
        return (bits.random_raw(count) >> 32).astype(np.uint32)

    def measure(
        self,
        points: Points,
        transform: Transform,
        indices: range,
        *,
        streams: int = 1,
        spread: str = POINTS,
        training: Training | None = None,
        keep: str | None = None,
    ) -> Steps[tuple[Estimate, Sums]]:
        chain = SumPlan(points, transform, self.scaling, spread, training, keep)
        return self.complete(
            Job.of(chain, streams, indices.start, indices.stop, 8 * training.bins if training else GROUP)
        )

    def complete(self, job: Job) -> Steps[tuple[Estimate, Sums]]:
        """Run a job whose plan sums as a `SumPlan` does. It runs again if its values are far from its scaling."""
        for _ in range(6):
            plan: Any = job.plan
            sums = yield job
            sound, self.scaling = plan.review(job, sums)
            if sound:
                self.spent += job.evaluations
                return plan.estimate(self.task, job, sums), sums
            job = replace(job, plan=replace(plan, scaling=self.scaling))
        raise IntegrandError(
            "f times its weight is NaN or too large for a float. If f is large, return its logarithm with log=True."
        )

    def judge(self, report: Report) -> Assessment:
        return self.diagnoser.assessment(report, self.goal)

    def mind_doubts(self, report: Report) -> None:
        """While a doubt lasts, a run with no budget has only its patience left."""
        assessment = self.judge(report)
        self.doubted_at = (self.doubted_at or self.spent) if assessment.doubts or assessment.maybe_zero else None


class Method(ABC):
    name: ClassVar[str]
    remedy: ClassVar[str] = 'Try method="vegas", more points, or a change of variables that tames the peak.'

    @abstractmethod
    def steps(self, run: Run) -> Steps[None]: ...

    def units(self, domain: Domain) -> Units:
        """The physical units that were taken off its options."""
        return {}

    def signature(self) -> str:
        """Tells this method and its options from others, in a checkpoint."""
        options = (f"{name}={_summary(value)}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{self.name}({', '.join(options)})"


def _summary(option: Any) -> str:
    option = unwrapped(option)
    if callable(getattr(option, "signature", None)):
        return str(option.signature())
    if isinstance(option, list | tuple):
        return f"[{', '.join(map(_summary, option))}]"
    if option is None or isinstance(option, str | int | float | np.number):
        return str(option)
    numbers = (
        option.extract_grid()
        if hasattr(option, "extract_grid")
        else getattr(option, "edges", getattr(option, "mode", option))
    )
    return "function" if callable(numbers) else digest(numbers)
