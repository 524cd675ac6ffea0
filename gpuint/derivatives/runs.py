"""The runs for a result's derivatives: pilots that settle any steps, and one on the points of the estimate."""

import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from gpuint.derivatives import steps as stepping
from gpuint.derivatives.columns import Derived
from gpuint.derivatives.parameters import Parameters
from gpuint.derivatives.results import Outcome, with_derivatives
from gpuint.derivatives.sources import MAY_JUMP, Source, Values, best_source
from gpuint.errors import UNDEFINED, ConvergenceWarning, ReliabilityWarning
from gpuint.estimation.job import Task
from gpuint.estimation.reading import read
from gpuint.estimation.state import Goal
from gpuint.methods.auto import Auto
from gpuint.methods.base import Method
from gpuint.methods.names import method_for
from gpuint.result import Result
from gpuint.run import codec
from gpuint.run.frozen import Frozen
from gpuint.run.session import Session

PILOT_SHARE, LEAST_PILOT = 16, 1 << 12
ACROSS_JUMPS = 1 << 20  # Sobol points, in place of a rule whose regions fit a jump that the steps then move
LEAST_SECONDS = 0.1  # of a timeout that has run out


@dataclass
class _Runs:
    task: Task
    method: Method
    n: int
    session: Session
    result: Result

    def run(self, source: Source, steps: np.ndarray, n: int) -> Outcome:
        session, derived = self.session, Derived.of(self.task, source, steps)
        left = session.timeout and max(session.began + session.timeout - time.perf_counter(), LEAST_SECONDS)
        path = None
        if session.checkpoint and n == self.n:
            identity = (
                n,
                steps,
                source.order,
                list(source.parameters.given),
                source.parameters.hessian,
                self.result.n_evals,
            )
            path = f"{session.checkpoint}.{codec.digest(*codec.encode(identity, ()))[:8]}"
        own = replace(session, seed=self.result.seed, timeout=left, checkpoint=path)
        driver = own.driver(derived.task, self.method, Goal(n, None, None, self.result.confidence))
        whole, estimate = driver.drive(self.method, own.began, left), driver.reported.estimate
        with np.errstate(all="ignore"):
            return Outcome(derived, whole, estimate.with_bias(derived.columns.unseen(estimate, self.task.domain.dim)))

    def settled(self, source: Source) -> Outcome:
        """The run with the longest steps whose bias does not count."""
        steps, least = stepping.first_steps(self.task, source), stepping.least_steps(self.task, source)
        exact, tries = source.order > source.parameters.hessian, stepping.RULES.tries
        piloted = not exact and self.result._statistical and self.n >= PILOT_SHARE * LEAST_PILOT
        n = self.n // PILOT_SHARE if piloted else self.n
        while True:
            tries -= 1
            try:
                outcome = self.run(source, steps, n)
            except UNDEFINED:  # perhaps at a step alone
                if exact or tries < 0 or (steps / 4 < least).all():
                    raise
                steps = np.maximum(steps / 4, least)
                continue
            reading = read(outcome.estimate, outcome.derived.task.integrand.form, self.result.confidence)
            cuts = stepping.cuts(outcome.derived.columns, reading, (n / self.n) ** 0.5)
            shorter = np.maximum(steps * cuts, np.minimum(least, steps)) if tries > 0 else steps
            if not outcome.whole.converged or (n == self.n and (shorter == steps).all()):
                return outcome
            n, steps = self.n if (shorter == steps).all() else n, shorter


def differentiate(
    task: Task, method: Method, goal: Goal, session: Session, parameters: Parameters, result: Result
) -> Result:
    """The result of that call, with its derivatives."""
    n = result.n_evals if goal.has_tolerance or not result.converged else goal.n or result.n_evals
    source, reason = best_source(task, parameters)
    if isinstance(method, Auto) and not result._statistical and reason == MAY_JUMP:
        method, n = method_for("qmc"), min(goal.n or ACROSS_JUMPS, ACROSS_JUMPS)
    elif adapted := result.adapted:
        method, n = Frozen(adapted), n if adapted._budget and n == adapted._budget[0] else adapted._evaluations
    n = n or LEAST_PILOT  # an empty domain spends none
    runs = _Runs(task, method, n, session, result)
    try:
        outcome = runs.settled(source)
    except UNDEFINED:
        if not source.order:
            raise
        outcome, reason = runs.settled(Values(task, parameters)), "f's own derivative is not finite at some points"
    result, doubts = with_derivatives(result, task, outcome, reason)
    for message in () if session.quiet else doubts:
        warnings.warn(message, ReliabilityWarning, stacklevel=4)
    if result.converged and not (outcome.whole.converged or session.quiet):
        warnings.warn(f"for the derivatives, {outcome.whole.warnings[-1]}", ConvergenceWarning, stacklevel=4)
    return replace(result, seconds=time.perf_counter() - session.began)
