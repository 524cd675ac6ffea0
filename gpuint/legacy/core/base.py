"""A method is a generator: it yields a `Job` and is sent its `Sums`, yields a `Report`, or yields None at its end."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from gpuint.compiler.primitives import GROUP, Array
from gpuint.errors import IntegrandError
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Job, Task
from gpuint.estimation.plan import POINTS, SumPlan, Training
from gpuint.estimation.scaling import Scaling
from gpuint.estimation.sums import Sums
from gpuint.legacy.core.assessment import Assessment, Diagnoser, Goal, Report
from gpuint.maps.base import Transform
from gpuint.points.unit import Points

T = TypeVar("T")
MOST = 1 << 40  # evaluations in a run with no budget
PATIENCE = {"compiled": 1 << 28, "arrays": 1 << 22}  # and in one whose doubts persist

Steps = Generator[Job | Report | None, Any, T]


class Run:
    def __init__(self, task: Task, goal: Goal, seed: int) -> None:
        self.task, self.goal, self.seed = task, goal, seed
        self.spent, self.patience = 0, PATIENCE["compiled"]
        self.doubted_at: int | None = None
        self.method = ""
        self.notes: list[str] = []
        self.edges: Array = None  # of a trained grid
        self.tapered = False  # points may have crowded toward the limits, whatever the method's name
        self.hopeless, self.rate = False, 0.5  # as `pursue` sees the outlook
        zeros = np.zeros(task.integrand.form.components)
        self.scaling = Scaling(zeros, zeros, zeros + 1)
        self.draws, self.diagnoser = 0, Diagnoser(task)
        # What the generators hold, for the handover
        self.horizon = self.started = 0
        self.learnt: Any = None
        self.sampler: Any = None
        self.round: tuple[int, int] | None = None

    @property
    def left(self) -> int:
        if self.goal.n is not None:
            return self.goal.n - self.spent
        return (MOST if self.doubted_at is None else max(self.patience, 4 * self.doubted_at)) - self.spent

    def require(self, least: int) -> None:
        if self.left < least:
            raise ValueError(
                f'n is {self.goal.n:,}, and method "{self.method}" needs at least {self.spent + least:,} here. Raise n.'
            )

    def words(self, count: int) -> Array:
        self.draws += 1
        bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(self.draws,)))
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
        assessment = self.judge(report)
        self.doubted_at = (self.doubted_at or self.spent) if assessment.doubts or assessment.maybe_zero else None


class Method(ABC):
    name: ClassVar[str]
    remedy: ClassVar[str] = 'Try method="vegas", more points, or a change of variables that tames the peak.'

    @abstractmethod
    def steps(self, run: Run) -> Steps[None]: ...
