"""The one loop: it has each round's jobs computed, keeps the checkpoint and the bar, and stops on time."""

import math
import time
from dataclasses import replace
from typing import Any

from gpuint import deadline
from gpuint.errors import UNDEFINED
from gpuint.estimation.job import Job
from gpuint.estimation.reading import read
from gpuint.estimation.state import MOST, Report, Run, Steps, T
from gpuint.estimation.sums import Sums
from gpuint.methods.base import Method
from gpuint.result import Result
from gpuint.run import interim, schedule, watchdog
from gpuint.run.checkpoint import Checkpoint
from gpuint.run.frozen import freeze
from gpuint.run.notice import FallbackNotice
from gpuint.run.outcome import result_of, why_short
from gpuint.run.progress import Progress
from gpuint.run.workers.sharing import Portion, Workers, share

GRACE = 0.1  # seconds for the last checks of a run that is cut short
_TIMED_OUT = (
    "the run was cut short by timeout={:g}. Allow more time, or pass checkpoint=, "
    "which keeps all but a search that is under way."
)


class Driver:
    reported: Report  # that the result rests on, once there is one

    def __init__(
        self, run: Run, workers: Workers, checkpoint: Checkpoint, progress: Progress, notice: FallbackNotice
    ) -> None:
        self.run, self.workers, self.checkpoint, self.progress = run, workers, checkpoint, progress
        self.notice = notice
        self.under_way: list[tuple[Job, Portion]] = []
        self.early: Report | None = None  # for a timeout that comes before the method's first estimate

    def _done(self) -> int:
        return self.run.spent + int(sum(job.evaluations_in(portion.tree.done) for job, portion in self.under_way))

    def _tick(self) -> None:
        run = self.run
        self.checkpoint.save_if_due()
        if self.notice.due:
            infos = [info for _, info in run.engines.values()] + [x.info for _, x in self.under_way if x.info]
            self.notice.warn_if_long(self._done(), infos)
        if self.progress.shown:
            done, total = self._done(), float(run.goal.n or MOST)
            if run.goal.has_tolerance:
                total = max(min(total, run.spent + schedule.needed(run) if run.report else run.planned), 1.05 * done)
            latest = run.interim and read(run.interim[-1].estimate, run.task.integrand.form, run.goal.confidence)
            self.progress.show(done, int(total), latest.brief() if latest else "")
        deadline.check()

    def _sums(self, jobs: list[Job]) -> list[Sums]:
        jobs = [replace(job, outlook=schedule.outlook(self.run, job)) for job in jobs]
        self.under_way = pairs = [(job, self.checkpoint.portion(job)) for job in jobs]
        self._tick()
        share(
            [(job, portion, range(job.streams * job.blocks_a_stream)) for job, portion in pairs],
            self.workers,
            self._tick,
        )
        self.under_way, engines = [], self.run.engines
        for job, portion in pairs:
            assert portion.info is not None
            work, info = engines.get(portion.info.engine, (0, None))
            engines[portion.info.engine] = work + job.evaluations, portion.info.after(info)
        return [portion.tree.result() for _, portion in pairs]

    def complete(self, steps: Steps[T]) -> T:
        """A round. If f is undefined at one of its points, the round may bear that error, or pass it on."""
        try:
            jobs = next(steps)
            while True:
                try:
                    sums = self._sums(jobs)
                except UNDEFINED as error:
                    self.run.spent, self.under_way = self.run.spent + sum(job.evaluations for job in jobs), []
                    jobs = steps.throw(error)
                else:
                    self.checkpoint.fingerprint_at(jobs[0], sums[0])
                    jobs = steps.send(sums)
        except StopIteration as done:
            result: T = done.value
            return result

    def _result(self, began: float, end: float, cut_by: str | None = None) -> Result:
        run = self.run
        run.ending = True
        with deadline.until(end + GRACE):
            if cut_by is None and run.report:
                self.reported = run.report
                return result_of(run, run.report, why_short(run), began)
            self.reported = interim.best(run, self.under_way, self.early)
            run.spent = max(self._done(), self.reported.estimate.n)
            return result_of(run, self.reported, cut_by, began)

    def _follow(self, method: Method, end: float) -> bool:
        """Whether the run ended before its time did."""
        try:
            with deadline.until(end):
                while self.run.finished != self.run.goal:
                    self.complete(schedule.advance(self.run, method))
                    self.checkpoint.keep(self.run)
                    self._tick()
        except deadline.OutOfTime:
            deadline.check()  # the time may be that of a call around this one
        finally:
            self.workers.close()
            self.progress.close()
        return self.run.finished == self.run.goal

    def drive(self, method: Method, began: float, timeout: float | None) -> Result:
        run, end = self.run, began + (timeout or math.inf)
        try:
            if timeout and not (run.interim or run.task.integrand.random):  # which would draw other numbers after it
                self.early = interim.quick(run, timeout / 10)
            with watchdog.watching(timeout and end, watchdog.PATIENCE, self.workers.at_work):
                in_time = self._follow(method, end)
                self.checkpoint.save()
                result = self._result(began, end, None if in_time else _TIMED_OUT.format(timeout))
            return replace(result, adapted=freeze(run, method))
        except BaseException as error:
            # An f that fails at once leaves no file, which would refuse the mended f. A lost cluster is not f's fault.
            worked = run.engines or any(portion.tree.done for _, portion in self.under_way)
            if worked or isinstance(error, ConnectionError):
                self.checkpoint.save()
            if isinstance(error, KeyboardInterrupt):
                interrupt: Any = error
                interrupt.result = None
                with interim.if_any(), watchdog.watching(now := time.perf_counter(), watchdog.PATIENCE):
                    interrupt.result = self._result(began, now, "the run was interrupted.")
            raise
