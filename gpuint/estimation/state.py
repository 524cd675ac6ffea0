"""The state of a run, which is plain data, and the jobs that move it on.

A run goes round by round. A round is a generator that yields lists of jobs and is sent their sums. It holds no clock
and does no work itself, so `run/` can stop it, or share its jobs out. Between rounds, the state is all there is.
"""

from collections.abc import Generator, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from gpuint.compiler.primitives import GROUP, Array
from gpuint.errors import IntegrandError
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Job, Task
from gpuint.estimation.plan import POINTS, SumPlan, Training
from gpuint.estimation.scaling import Scaling
from gpuint.estimation.sums import Sums
from gpuint.maps.base import Transform
from gpuint.points.unit import Points

T = TypeVar("T")
Steps = Generator[list[Job], list[Sums], T]
Tolerance = float | tuple[float, ...] | None  # for all real outputs, or for each
MOST = 1 << 40  # evaluations in a run with no budget
MOST_IN_DOUBT = {"compiled": 1 << 28, "arrays": 1 << 22}  # and in one whose doubts persist, by its engine


@dataclass(frozen=True)
class Goal:
    n: int | None
    rtol: Tolerance
    atol: Tolerance
    confidence: float
    bins: tuple[tuple[float, float], ...] = ()  # rtol and atol for each histogram, if any has one

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None or bool(self.bins)

    @cached_property
    def relative(self) -> Array:
        return np.array(self.rtol or 0.0)

    @cached_property
    def absolute(self) -> Array:
        """Infinite if only bins have a tolerance."""
        return np.array(np.inf if self.bins and self.rtol is None and self.atol is None else self.atol or 0.0)


@dataclass(frozen=True, eq=False)
class Report:
    estimate: Estimate
    method: str
    final: bool = False  # True for the estimate of a run, and False for a pilot's
    before: "Report | None" = None  # the same sampler's, one round earlier
    transform: Transform | None = None  # that all its points took


@dataclass(eq=False)
class State:
    """A run is adapting while it has no sampler, and estimating once it has."""

    seed: int
    scaling: Scaling
    method: str = ""
    spent: int = 0
    reserved: int = 0  # of the budget that was planned for, and never to be spent
    draws: int = 0  # of random keys
    planned_for: Goal | None = None  # None until the method has begun
    planned: int = 0  # the budget that the method adapts for, if that makes a difference to it
    planned_at: int = 0  # what was spent by then
    learnt: Any = None  # the method's own dataclass
    sampler: Any = None
    frozen_at: tuple[int, int] = (0, 0)  # the draws before it, and the evaluations that were left for it
    round: tuple[int, int] | None = None  # the sampler's size after the round under way: as wanted, and at most
    report: Report | None = None  # the sampler's latest
    interim: list[Report] = field(default_factory=list)  # the latest of any sampler, and those of pilots since
    pilots: list[Estimate] = field(default_factory=list)  # which the estimate must not fall short of
    doubts: tuple[str, ...] = ()  # about the integrand, whichever sampler is chosen
    doubted_at: int | None = None
    finished: Goal | None = None  # for which no more is to be done
    edges: Array = None  # of a trained grid
    near_limits: bool = False  # points may have crowded toward the limits, whatever the method's name
    notes: list[str] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)  # of checks, by the type of f's error
    history: list[tuple[int, Array, Array, bool]] = field(default_factory=list)
    engines: dict[str, tuple[int, Any]] = field(default_factory=dict)  # evaluations and `EngineInfo`, by name


class Run(State):
    """A state, with what each call brings along."""

    def __init__(self, task: Task, goal: Goal, seed: int, remedy: str = "") -> None:
        zeros = np.zeros(task.integrand.form.components)
        super().__init__(seed, Scaling(zeros, zeros, zeros + 1))
        self.task, self.goal, self.remedy = task, goal, remedy
        self.ending = False  # only the last checks remain
        self.assessed: WeakKeyDictionary[Estimate, dict[Any, Any]] = WeakKeyDictionary()

    @property
    def most_in_doubt(self) -> int:
        return MOST_IN_DOUBT[max(self.engines, key=lambda name: (self.engines[name][0], name), default="compiled")]

    @property
    def left(self) -> int:
        """Evaluations that may still be spent."""
        if self.goal.n is not None:
            return self.goal.n - self.spent - self.reserved * (self.goal == self.planned_for)
        return (MOST if self.doubted_at is None else max(self.most_in_doubt, 4 * self.doubted_at)) - self.spent

    @property
    def budget(self) -> int | None:
        """What is left, if the call has set it."""
        return self.goal.n and self.left

    def require(self, least: int) -> None:
        if self.left < least:
            raise ValueError(
                f'n is {self.goal.n:,}, and method "{self.method}" needs at least {self.spent + least:,} here. Raise n.'
            )

    def words(self, count: int) -> Array:
        """Fresh random uint32, which depend only on the seed and on how many draws came before."""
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
        plan = SumPlan(points, transform, self.scaling, spread, training, keep)
        return self.complete(
            Job.of(plan, streams, indices.start, indices.stop, 8 * training.bins if training else GROUP)
        )

    def complete(self, job: Job) -> Steps[tuple[Estimate, Sums]]:
        """Run a job whose plan sums as a `SumPlan` does. It runs again if its scaling does not suit its values."""
        for _ in range(6):
            plan: Any = job.plan
            (sums,) = yield [job]
            sound, self.scaling = plan.review(job, sums)
            if sound:
                self.spent += job.evaluations
                return plan.estimate(self.task, job, sums), sums
            job = replace(job, plan=replace(plan, scaling=self.scaling))
        advice = "If f is large, return its logarithm with log=True."
        if self.task.integrand.logarithmic:
            advice = "A logarithm above 1e15 has no digit left of the value: subtract a constant, or mend its overflow."
        raise IntegrandError(f"f times its weight is NaN or too large for a float. {advice}")


def together(parts: Iterable[Steps[T]]) -> Steps[list[T]]:
    """Several rounds as one, whose jobs go out side by side."""
    going, results = dict(enumerate(parts)), {}
    replies: dict[int, Any] = dict.fromkeys(going)
    while True:
        asked = {}
        for k, reply in replies.items():
            try:
                asked[k] = going[k].send(reply)
            except StopIteration as done:
                results[k] = done.value
        if not asked:
            return [results[k] for k in going]
        sums = iter((yield [job for jobs in asked.values() for job in jobs]))
        replies = {k: [next(sums) for _ in jobs] for k, jobs in asked.items()}
