"""Quantiles and tail means: value at risk and expected shortfall."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gpuint import checks, units
from gpuint.api.task import task_of
from gpuint.api.tolerances import goal_of
from gpuint.batches import marks
from gpuint.errors import IntegrandError
from gpuint.maps import parse
from gpuint.methods.quantiles import Quantiles
from gpuint.methods.quantiles.plan import Repeated
from gpuint.result import Result
from gpuint.run.session import Session

MOST_LEVELS = 128
_OF_TASK = "args", "vectorized", "unpack", "dtype", "on_nan"
_OF_SESSION = "seed", "device", "engine", "threads", "timeout", "executor", "checkpoint", "progress"
_OPTIONS = "n", "rtol", "atol", "confidence", *_OF_TASK, *_OF_SESSION
_INSTEAD = {
    "method": "It has a method of its own.",
    "log": "Return f itself. The quantile of a logarithm is the logarithm of the quantile.",
    "control": "A control variate serves a mean: call expect.",
    "histograms": "Fill them in a call of expect.",
    "grad": "Take a difference of two calls.",
    "hessian": "Take differences of several calls.",
}


def _levels(q: Any) -> Any:
    levels = checks.floats("q", q)
    if not 1 <= levels.size <= MOST_LEVELS:
        raise ValueError(f"q has {levels.size:,} entries: pass from 1 to {MOST_LEVELS}.")
    if (outside := (levels <= 0) | (levels >= 1)).any():
        raise ValueError(f"q holds {levels[outside][0]}: pass probabilities above 0 and below 1, as 0.99 for 99%.")
    return levels


def _solve(f: Callable[..., Any], distribution: Any, q: Any, options: dict[str, Any], mean: bool) -> Result:
    call = "tail_mean" if mean else "quantile"
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"{call} takes no option {name}. " + _INSTEAD.get(name, f"Use {', '.join(_OPTIONS)}."))
    if isinstance(distribution, parse.Density):
        raise TypeError(f"distribution is a Density, which {call} cannot draw from: pass a named distribution.")
    if isinstance(q, marks.Batch) or marks.length_of(None, options.get("args", ())):
        raise ValueError(f"{call} takes no Batch: call once for each item. q may be a plain array.")
    levels, domain = _levels(q), parse.distribution(distribution)
    session = Session(**{name: options[name] for name in _OF_SESSION if name in options})
    with session.in_time():
        given = {name: options[name] for name in _OF_TASK if name in options}
        task = task_of(f, domain, **given, gpu=next(iter(session.gpus), None))
        if (form := task.integrand.form).shape or form.complex or form.names:
            found = "a dict" if form.names else "complex numbers" if form.complex else f"shape {form.shape} a point"
            raise IntegrandError(f"f returned {found}, and {call} ranks one real number a point: return shape (n,).")
        task = replace(task, integrand=Repeated.of(task.integrand, levels.shape), summed=False)
        atol, atol_units = units.split("atol", options.get("atol"))
        goal = goal_of(options.get("n"), options.get("rtol"), atol, options.get("confidence", 0.95), of=task.integrand)
        units.require_coherent({**task.units(), **atol_units})
        result = session.run(task, Quantiles(tuple(levels.ravel().tolist()), mean), goal, stacklevel=4)
        units.warn_dropped({**task.units(), **atol_units}, stacklevel=3)
        return result


def quantile(f: Callable[..., Any], distribution: Any, q: Any, **options: Any) -> Result:
    """The least v with P(f(X) <= v) >= q, with a confidence interval. For a loss f, that is the value at risk.

    Points are moved toward the tail and binned by their values, so memory does not grow with their number. Where f(X)
    is discrete, the value is one of its atoms, and the interval reaches any other that cannot be ruled out.

    A tail in several regions can lose one that f enters far more steeply than the others, with no warning. If f may
    have one, pass an n of some 100 / (1 - q). A tail that lies amid the distribution gains little over plain points.

    Args:
        f: as for `expect`. It returns real numbers of shape (n,).
        distribution: as for `expect`, but no `Density`.
        q: a probability, or an array of up to 128. The result has its shape, and so may `rtol` and `atol`.
        options: those of `expect`, but for `method`, `log`, `control`, `histograms`, `grad` and `hessian`. `n` is at
            least 1,024. A `timeout` that comes before the first round has ended raises TimeoutError.

    >>> import numpy as np, gpuint
    >>> quantile(np.exp, gpuint.Normal(0, std=1), [0.99, 0.999], rtol=1e-4, seed=1).value.round(1)
    array([10.2, 22. ])
    """
    return _solve(f, distribution, q, options, mean=False)


def tail_mean(f: Callable[..., Any], distribution: Any, q: Any, **options: Any) -> Result:
    """The mean of f(X) over its top 1 - q of probability. For a loss f, that is the expected shortfall.

    It is v + E max(f(X) - v, 0) / (1 - q) at the q-quantile v, so an atom at v counts with just the share of it that
    lies in that top. The arguments and shapes are those of `quantile`. For a lower tail, negate f and the result.

    >>> import gpuint
    >>> round(tail_mean(lambda x: x, gpuint.Normal(0, std=1), 0.975, rtol=1e-4, seed=1).value, 2)
    2.34
    """
    return _solve(f, distribution, q, options, mean=True)
