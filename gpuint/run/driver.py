"""The loop that runs a method."""

import math
import time
from collections import Counter
from typing import Any

from gpuint.diagnostics.assessment import Goal, Report
from gpuint.engines.fallback import EngineInfo
from gpuint.errors import UNDEFINED
from gpuint.estimation.job import Job
from gpuint.estimation.sums import Sums
from gpuint.forms import Damaged
from gpuint.methods.base import MOST, PATIENCE, Method, Run
from gpuint.result import Result, Round
from gpuint.run.checkpoint import Checkpoint
from gpuint.run.outcome import result_of, round_of
from gpuint.run.progress import Progress
from gpuint.run.workers.sharing import Workers, share


class _OutOfTime(Exception):
    pass


class Driver:
    def __init__(
        self,
        run: Run,
        workers: Workers,
        checkpoint: Checkpoint,
        progress: Progress,
        began: float,
        timeout: float | None,
    ) -> None:
        self.run, self.workers, self.checkpoint, self.progress = run, workers, checkpoint, progress
        self.began, self.timeout = began, timeout
        self.latest: Report | None = None
        self.history: list[Round] = []
        self.work: Counter[EngineInfo] = Counter()

    def _tick(self, under_way: float = 0.0) -> None:
        run = self.run
        self.checkpoint.save_if_due()
        if self.progress.shown:
            done, assessment = run.spent + int(under_way), self.latest and run.judge(self.latest)
            total = float(run.goal.n or MOST)
            if run.goal.has_tolerance and assessment:
                total = min(total, run.spent * min(assessment.shortfall, 1e6) ** (1 / run.rate))
            self.progress.show(
                done,
                int(max(total, 1.05 * done if run.goal.has_tolerance else done)),
                assessment.reading.brief() if assessment else "",
            )
        if self.timeout is not None and self.latest and time.perf_counter() > self.began + self.timeout:
            raise _OutOfTime

    def sums(self, job: Job) -> Sums | Exception:
        """Or the error of an f that is undefined at one of the job's points, for the method to raise or to bear."""
        entry = self.checkpoint.entry(job)
        tree, blocks = entry.tree, job.streams * job.blocks_a_stream
        if tree.done < blocks:
            self._tick()
            try:
                entry.ran = share(job, self.workers, tree, 0, blocks, lambda: self._tick(job.evaluations_in(tree.done)))
            except UNDEFINED as error:
                self.run.spent += job.evaluations
                return error
            self.checkpoint.witness(job, tree.result())
        if entry.ran:
            self.work[entry.ran] += job.evaluations
            self.run.patience = PATIENCE[self.ran().engine]
        return tree.result()

    def ran(self) -> EngineInfo:
        """The engine that did the most."""
        shares: Counter[str] = Counter()
        for ran, work in self.work.items():
            shares[ran.engine] += work
        total = None
        for ran in sorted(self.work, key=lambda ran: (shares[ran.engine], ran.engine)):
            total = ran.after(total)
        return total or EngineInfo("arrays", "cpu")

    def _met(self, last_chance: bool) -> bool:
        """While points remain, the round before must bear this one out, so that a lucky small variance ends nothing."""
        run, report = self.run, self.latest
        if not (report and report.final and run.goal.has_tolerance):
            return False
        assessment = run.judge(report)
        if assessment.shortfall > 1 or assessment.doubts or last_chance:
            return assessment.shortfall <= 1 and not assessment.doubts
        if report.before is None or (report.estimate.statistical and report.estimate.n < 1024):
            return False
        fastest_fall = (report.before.estimate.n / report.estimate.n) ** 1.5 * report.estimate.statistical
        return not run.judge(report.before).shortfall * fastest_fall > 1.25

    def _why_short(self) -> str | None:
        run = self.run
        if not run.goal.has_tolerance or self._met(last_chance=True):
            return None
        assert self.latest is not None
        assessment = run.judge(self.latest)
        start = f"the tolerance was not met after {run.spent:,} evaluations"
        if assessment.doubts:
            return f"{start}, as the interval is still in doubt. Pass a larger n to go on."
        if assessment.maybe_zero:
            return f"{start}: the value may be zero, and then no rtol can be met. Pass atol."
        start += f": the interval is {assessment.shortfall:.2g} times too wide"
        if assessment.at_rounding:
            return f"{start}, and that is the rounding of {run.task.dtype.name}. Loosen the tolerance."
        if run.hopeless:
            return f"{start}, and 2^{math.log2(MOST):.0f} would not be enough. Loosen it, or try another method."
        return f"{start}. Raise n, or loosen it."

    def _follow(self, method: Method, goal: Goal) -> str | None:
        """Run the method to its end. A resumed one first retraces its stored steps, under the goals it had then."""
        run, checkpoint = self.run, self.checkpoint
        stored, step = checkpoint.steps, 0
        reply: Sums | Exception | None = None
        checkpoint.goals[stored] = goal
        run.goal = checkpoint.goals[0]
        steps = method.steps(run)
        while True:
            event, reply = steps.throw(reply) if isinstance(reply, Exception) else steps.send(reply), None
            step += 1
            if step < stored and not checkpoint.expects(event, step):
                raise checkpoint.damaged(Damaged(f"it counts {stored:,} steps, and holds {step:,}"))
            checkpoint.steps, checkpoint.spent = max(step, stored), max(checkpoint.spent, run.spent)
            before, run.goal = run.goal, checkpoint.goals.get(step, run.goal)
            if isinstance(event, Report):
                self.latest = event
                self.history.append(round_of(run, event))
            if step >= stored and self._met(last_chance=False):
                return None
            if isinstance(event, Job):
                reply = self.sums(event)
            elif event is None and step >= stored and before == run.goal:
                return self._why_short()

    def _result(self, shortfall: str | None) -> Result:
        assert self.latest is not None
        return result_of(self.run, self.latest, self.ran(), self.history, shortfall, time.perf_counter() - self.began)

    def drive(self, method: Method, goal: Goal) -> Result:
        try:
            shortfall = self._follow(method, goal)
        except _OutOfTime:
            shortfall = f"the run was cut short by timeout={self.timeout:g}. Allow more time, or pass checkpoint=."
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                interrupt: Any = error
                interrupt.result = self.latest and self._result("the run was interrupted.")
            # An f that fails at once leaves no file, which would refuse the mended f. A lost cluster is not f's fault.
            if (self.work or isinstance(error, ConnectionError)) and self.checkpoint.caught_up:
                self.checkpoint.save()
            raise
        finally:
            self.workers.close()
            self.progress.close()
        self.checkpoint.save()
        return self._result(shortfall)
