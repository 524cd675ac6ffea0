"""The levels of a call. Each is an ordinary run with a seed and a checkpoint of its own, which grows on demand."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuint.api.multilevel.bias import Moments
from gpuint.estimation.floats import scaled
from gpuint.estimation.job import Task
from gpuint.estimation.state import Goal, Report
from gpuint.methods.base import Method
from gpuint.numbers.linear import real_parts
from gpuint.result import Result
from gpuint.run.outcome import result_of
from gpuint.run.progress import Progress
from gpuint.run.session import Session, seed_of

Maker = Callable[[int], tuple[Task, float]]  # a level's task, and the cost of one evaluation


class Bar(Progress):
    """One for all levels, which outlasts each of their runs."""

    others, label = 0, ""

    def show(self, done: int, total: int, estimate: str) -> None:
        super().show(self.others + done, self.others + total, self.label)

    def close(self) -> None:
        pass

    def end(self) -> None:
        super().close()


class Level:
    result: Result
    moments: Moments

    def __init__(self, task: Task, cost: float, method: Method, session: Session, confidence: float) -> None:
        self.task, self.cost, self.method, self.session = task, cost, method, session
        self.driver = session.driver(task, method, Goal(None, None, None, confidence))
        self.run = run = self.driver.run
        run.remedy = "Spend more points, or smooth f or couple the levels more closely."
        if run.report:  # from a checkpoint. To drive it now would drop the sums of the round under way
            run.goal = replace(run.goal, n=run.spent)
            self._read(result_of(run, run.report, None, session.began), run.report)

    @property
    def size(self) -> int:
        return self.run.spent

    def _read(self, result: Result, report: Report) -> None:
        ((source, _),) = result._linear.terms.values()
        estimate, outputs = report.estimate, slice(self.task.integrand.form.outputs)
        rms = scaled(np.hypot(estimate.mean, np.sqrt(estimate.n * estimate.scatter)), estimate.exponent)[outputs]
        mean, stderr = real_parts(result.value), real_parts(result.stderr)
        self.result, self.moments = result, Moments(mean, stderr, source.df, rms, estimate.rounding * rms)

    def grow(self, size: int, bar: Bar, timeout: float | None) -> None:
        """By one round, so that a checkpoint never holds a state between two of the allocation's."""
        driver, self.run.goal = self.driver, replace(self.run.goal, n=size)
        self.run.ending = False
        driver.workers, driver.progress = self.session._workers(self.task, self.run.goal), bar
        self._read(driver.drive(self.method, self.session.began, timeout), driver.reported)


class Levels(list[Level]):
    """Those with an estimate. Level 0 has the call's seed and file, so that a resumed call finds its seed there."""

    def __init__(self, make: Maker, method: Method, session: Session, confidence: float) -> None:
        self._make, self._method, self._session, self._confidence = make, method, session, confidence
        self._next: Level | None = None

    def _path(self, index: int) -> str | None:
        path = self._session.checkpoint
        return None if path is None else f"{Path(path)}{f'.level{index}' * (index > 0)}"

    def coming(self) -> Level:
        """The one after the finest."""
        if self._next is None:
            index, seed = len(self), self._session.seed
            if index:
                seed = seed_of(np.random.SeedSequence(self[0].run.seed, spawn_key=(0, index)))
            session = replace(self._session, seed=seed, checkpoint=self._path(index), progress=False)
            session.began = self._session.began
            self._next = Level(*self._make(index), self._method, session, self._confidence)
        return self._next

    def _admit(self) -> None:
        self.append(self.coming())
        self._next = None

    def resume(self, max_level: int) -> None:
        while len(self) <= max_level and (path := self._path(len(self))) and Path(path).exists():
            if not self.coming().run.report:
                return
            self._admit()

    @property
    def spent(self) -> int:
        return sum(level.size for level in self)

    @property
    def cost(self) -> float:
        return sum(level.size * level.cost for level in self)

    def grow(self, index: int, size: int, bar: Bar) -> None:
        """An index past the finest adds a level."""
        new = index == len(self)
        level = self.coming() if new else self[index]
        bar.others, bar.label = self.spent - (0 if new else level.size), f"level {index}"
        level.grow(size, bar, self._session.timeout)
        if new:
            self._admit()
