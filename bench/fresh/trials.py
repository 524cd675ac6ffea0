"""One call of gpuint on a named problem, judged against the truth. It uses nothing but the public interface."""

import math
import time
import warnings
from dataclasses import dataclass

from bench import fresh


@dataclass(frozen=True)
class Call:
    """With a tolerance, `n` is a cap."""

    problem: str
    seed: int
    n: int
    rtol: float | None = None


@dataclass(frozen=True)
class Trial:
    """Errors are relative to the truth. A call that raised has its message in `failure`, and an error of 1."""

    call: Call
    seconds: float  # of process time
    method: str = "raised"
    evaluations: int = 0
    error: float = 1.0
    stderr: float = 1.0
    half_interval: float = 1.0
    uncertainty: float = 0.0  # of the truth
    covered: bool = False
    reliable: bool = False
    converged: bool = False
    failure: str = ""

    @property
    def silent_miss(self) -> bool:
        return self.reliable and not self.covered

    @property
    def false_alarm(self) -> bool:
        return self.covered and not self.reliable


def attempt(call: Call) -> Trial:
    """By method="auto", on one thread."""
    problem = fresh.get(call.problem)
    began = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = problem.solve(n=call.n, rtol=call.rtol, seed=call.seed, device="cpu", threads=1, progress=False)
    except Exception as error:  # one fault should show in the table, not end the run
        return Trial(call, time.process_time() - began, failure=f"{type(error).__name__}: {error}")
    seconds = time.process_time() - began
    if not math.isfinite(result.value):
        return Trial(call, seconds, failure=f"the estimate is {result.value}")
    (low, high), size = result.interval, abs(problem.value)
    return Trial(
        call,
        seconds,
        method=result.method,
        evaluations=int(result.n_evals),
        error=abs(result.value - problem.value) / size,
        stderr=result.stderr / size,
        half_interval=(high - low) / 2 / size,
        uncertainty=problem.uncertainty / size,
        covered=bool(low - problem.uncertainty <= problem.value <= high + problem.uncertainty),
        reliable=bool(result.reliable),
        converged=bool(result.converged),
    )
