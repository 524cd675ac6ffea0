"""The call: its checks, and the loop that carries out the allocation's steps."""

import inspect
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from gpuint import checks, units
from gpuint.api.multilevel.allocation import LEAST_FIRST, Allocation, Stop
from gpuint.api.multilevel.bias import CORRECTIONS
from gpuint.api.multilevel.levels import Bar, Levels
from gpuint.api.multilevel.outcome import sum_of
from gpuint.api.task import takes, task_of
from gpuint.api.tolerances import goal_of
from gpuint.backend import Device
from gpuint.batches import marks
from gpuint.errors import ConvergenceWarning, DeviceWarning, IntegrandError, ReliabilityWarning
from gpuint.estimation.job import Task
from gpuint.estimation.reading import Form
from gpuint.maps import parse
from gpuint.methods.mc import MonteCarlo
from gpuint.methods.qmc import QMC
from gpuint.result import Result
from gpuint.run.outcome import engine_of
from gpuint.run.session import Session
from gpuint.run.workers.local import why_no_gpu
from gpuint.storage import FilePath

MOST_LEVELS = 60
_METHODS: dict[str, QMC | MonteCarlo] = {"auto": QMC(), "qmc": QMC(), "mc": MonteCarlo()}


def _method_for(method: Any) -> QMC | MonteCarlo:
    found = _METHODS.get(method) if isinstance(method, str) else method
    if not isinstance(found, QMC | MonteCarlo):
        raise ValueError(f'method is {method!r}: multilevel takes "auto", "qmc", "mc", a QMC or a MonteCarlo.')
    return QMC(found.replicates or 16) if isinstance(found, QMC) else found  # whatever the budget, a level can double


def _described(form: Form) -> str:
    shapes = dict(zip(form.names.names, form.names.shapes, strict=True)) if form.names else form.shape
    return f"{'complex' if form.complex else 'real'} numbers of shape {shapes}"


@dataclass
class _Problem:
    """Makes each level's task when it is first needed."""

    f: Callable[..., Any]
    distribution: Callable[[int], Any]
    cost: Callable[[int], float] | None
    args: Sequence[Any]
    options: dict[str, Any]
    tasks: dict[int, Task] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.function("f", self.f)
        named = not callable(self.distribution) or parse.is_distribution(self.distribution)
        if named or not _takes(self.distribution, 1):
            raise TypeError(
                f"distribution is {self.distribution!r}: pass a function of the level, "
                "as in lambda level: gpuint.Normal.standard(2**level)."
            )
        if self.cost is not None:
            checks.function("cost", self.cost)
        if not isinstance(self.args, tuple | list):
            raise TypeError(f"args is {self.args!r}: pass a tuple, as in args=(value,).")
        if marks.length_of(None, self.args):
            raise ValueError("multilevel takes no Batch: call once for each item, or return them all as f's outputs.")
        if not _takes(self.f, 2 + len(self.args)):
            raise TypeError(
                f"f cannot be called as f(z, level{', *args' * bool(self.args)}): give it those parameters."
            )

    def task(self, level: int) -> Task:
        if level not in self.tasks:
            if isinstance(given := self.distribution(level), parse.Density):
                raise TypeError(f"distribution({level}) is a Density: multilevel needs one that can be drawn from.")
            measure = parse.distribution(given, f"distribution({level})")
            self.tasks[level] = task_of(self.f, measure, args=(level, *self.args), **self.options)
        first, own = (self.tasks[k].integrand.form for k in (0, level))
        if own != first:
            raise IntegrandError(
                f"f returned {_described(own)} for a point at level {level}, and {_described(first)} at level 0. "
                "Return the same at every level."
            )
        return self.tasks[level]

    def __call__(self, level: int) -> tuple[Task, float]:
        task = self.task(level)
        cost = max(task.domain.dim, 2**level) if self.cost is None else self.cost(level)
        return task, checks.number(f"cost({level})", cost)


def _takes(f: Callable[..., Any], count: int) -> bool:
    """A function that does not show its parameters gets the benefit of the doubt."""
    try:
        inspect.signature(f)
    except (TypeError, ValueError):
        return True
    return takes(f, count)


def _follow(levels: Levels, allocation: Allocation, session: Session) -> str | None:
    """Returns why the goal was not met, if it was not."""
    bar = Bar(session.progress)
    late = f"the run was cut short by timeout={session.timeout or 0:g}. Allow more time, or pass checkpoint=."
    try:
        while not isinstance(step := allocation.next(levels), Stop):
            if levels and session.timeout and time.perf_counter() > session.began + session.timeout:
                return late
            levels.grow(*step, bar)
            if not levels[step.level].result.converged:
                return late
        return step.shortfall
    except KeyboardInterrupt as error:
        interrupt: Any = error  # whose result so far is that of one level
        interrupt.result = sum_of(levels, "the run was interrupted.", session.began) if levels else None
        raise
    finally:
        bar.end()


def multilevel(
    f: Callable[..., Any],
    distribution: Callable[[int], Any],
    *,
    method: str | QMC | MonteCarlo = "auto",
    args: Sequence[Any] = (),
    n: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    timeout: float | None = None,
    confidence: float = 0.95,
    min_level: int = 3,
    max_level: int | None = None,
    cost: Callable[[int], float] | None = None,
    vectorized: bool = True,
    seed: Any = None,
    device: Device = "auto",
    engine: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    on_nan: str = "raise",
    executor: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | str = "auto",
) -> Result:
    """The limit of E P_L for ever finer approximations P_L, as E P_0 + E[P_1 - P_0] + ... + E[P_L - P_(L-1)].

    Each term is estimated on points of its own. Fine terms vary little, so most points go to the cheap levels. Levels
    are added until the bias of the finest fits the tolerance. That bias is estimated by a geometric series that goes
    on from the last three corrections, and is added to `stderr` and to each side of the interval. That assumes a
    steady geometric fall: a slower one is underrated. Corrections that do not fall are flagged if they stand above
    their noise. An error that first shows at a finer level than any tried cannot be seen. `explain()` lists the
    levels. Arguments that are not described here mean what they do in `integrate`.

    Args:
        f: `f(z, level, *args)` returns P_0 at level 0, and otherwise P_level - P_(level-1), both from the same z. It
            has shape (n,) or (n, ...), or is a dict of such arrays, alike at every level. `level` is a Python int.
        distribution: `distribution(level)` gives that level's inputs, as `expect` takes them, but for a `Density`.
            Sobol points gain the most on a `BrownianMotion`, whose first coordinates decide the most.
        method: "auto" or "qmc" for Sobol points at every level, "mc" for random ones, or a `QMC` or `MonteCarlo`.
        n: the budget of evaluations, over all levels and whatever they cost.
        min_level: the finest level is at least this, which is 3 or more. Raise it if coarse levels miss a feature.
        max_level: and at most this: by default 12, or `min_level` if that is more. If its bias is too large for the
            tolerance, the result has not `converged`.
        cost: `cost(level)` is the relative cost of one evaluation. By default it is the level's dimension, or
            2^level if that is more. It decides only where the points go.
        checkpoint: level 0 is saved there, and each other beside it, with ".level1" and so on after the name.

    The mean of exp(the integral of W over [0, 1]) is exp(1/6). With 2^level steps:

    >>> import numpy as np, gpuint
    >>> def paths(level):
    ...     return gpuint.BrownianMotion(np.arange(1, 2**level + 1) / 2**level)
    >>> def correction(w, level):
    ...     fine = np.exp(w.mean(axis=1))
    ...     return fine - np.exp(w[:, 1::2].mean(axis=1)) if level else fine
    >>> r = gpuint.multilevel(correction, paths, atol=0.01, seed=1)
    >>> bool(abs(r.value - np.exp(1 / 6)) < 0.02)
    True
    """
    session = Session(seed, device, engine, threads, timeout, executor, checkpoint, progress)
    chosen, min_level = _method_for(method), checks.whole("min_level", min_level, CORRECTIONS, MOST_LEVELS)
    max_level = checks.whole(
        "max_level", max(12, min_level) if max_level is None else max_level, min_level, MOST_LEVELS
    )
    options = {"vectorized": vectorized, "dtype": dtype, "on_nan": on_nan, "gpu": next(iter(session.gpus), None)}
    problem, (atol, atol_units) = _Problem(f, distribution, cost, args, options), units.split("atol", atol)
    with session.in_time():
        goal = goal_of(n, rtol, atol, confidence, of=problem.task(0).integrand)
        units.require_coherent({**problem.task(0).units(), **atol_units})
        allocation = Allocation(goal, min_level, max_level, max(LEAST_FIRST, getattr(chosen, "replicates", 0)))
        levels = Levels(problem, chosen, session, goal.confidence)
        levels.resume(max_level)
        if goal.n is not None and goal.n < levels.spent:
            raise ValueError(
                f"n is {goal.n:,}, but checkpoint {checkpoint} holds {levels.spent:,} evaluations. Raise n."
            )
        result = sum_of(levels, _follow(levels, allocation, session), session.began)
    units.warn_dropped({**problem.task(0).units(), **atol_units}, stacklevel=2)
    ran = (engine_of(level.run) for level in levels if level.run.engines)
    if warning := next(filter(None, (why_no_gpu(session.gpus, each) for each in ran)), None):
        warnings.warn(warning, DeviceWarning, stacklevel=2)
    for message in result.warnings:
        cut_short = not result.converged and message is result.warnings[-1]
        warnings.warn(message, ConvergenceWarning if cut_short else ReliabilityWarning, stacklevel=2)
    return result
