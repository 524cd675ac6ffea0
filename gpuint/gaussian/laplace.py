"""Laplace's approximation."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.api.task import task_of
from gpuint.api.tolerances import goal_of
from gpuint.compiler.primitives import Array
from gpuint.errors import ReliabilityWarning
from gpuint.estimation.state import Run
from gpuint.gaussian.probabilities import probability
from gpuint.maps import parse
from gpuint.maps.base import Sample, shaped
from gpuint.maps.box import Box
from gpuint.maps.normal import Gaussian
from gpuint.methods.host import log_size
from gpuint.methods.laplace import find_starts, given_start
from gpuint.methods.laplace.modes import MAX_DIMENSION, Mode, NoMode, axis_widths, climb, polish, search
from gpuint.numbers.fields import frozen

_REMEDY = "Use integrate(log_f, domain, log=True), whose error is measured."


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """The Gaussian that matches an integrand at its `mode`. `Laplace(x0=fit)` samples from it."""

    mode: Any
    cov: Array
    log_value: float

    @property
    def value(self) -> float:
        return math.inf if self.log_value > 709.78 else math.exp(self.log_value)


class _Surface:
    """The logarithm of the integrand, in the domain's own coordinates."""

    def __init__(self, run: Run) -> None:
        self.run, self.domain = run, run.task.domain

    def __call__(self, x: Array) -> Array:
        x, domain = shaped(x, self.domain.shape), self.domain
        heights = domain.log_density(x) + domain.log_volume()
        if (inside := heights > -np.inf).any():
            heights[inside] += log_size(self.run, Sample(x[inside]))
        return heights

    def place(self, y: Array) -> Array:
        return self.domain.from_real(y).x.reshape(len(y), math.prod(self.domain.shape))

    def by_real(self, y: Array) -> Array:
        """The same heights by coordinates with no bounds, where a search can roam."""
        return self(self.place(y))


def _exact(
    gradient: Any, hessian: Any, args: Sequence[Any], shape: tuple[int, ...], strip: units.Stripper, x: Array
) -> tuple[Array, Array]:
    def derivative(name: str, function: Any, order: int, point: Array) -> Array:
        value = strip(name, function(point.reshape(shape).copy(), *args), -order)
        return checks.floats(name, value).reshape((len(x),) * order)

    slope = partial(derivative, "the gradient", gradient, 1)
    if hessian is not None:
        return slope(x), derivative("the Hessian", hessian, 2, x)
    steps = np.diag(1e-6 * np.maximum(np.abs(x), 1e-3))
    rows = np.array([slope(x + step) - slope(x - step) for step in steps]) / (2 * np.diag(steps))[:, None]
    return slope(x), (rows + rows.T) / 2


def _on_boundary(surface: _Surface, x: Array) -> bool:
    low, high = (np.ravel(end) for end in surface.domain.bounds())
    nearest = np.where(x - low < high - x, low, high)
    closer = np.where(np.eye(len(x), dtype=bool), x + 0.9 * (nearest - x), x)[np.isfinite(nearest)]
    return bool(len(closer) and (surface(closer) >= surface(x[None])[0] - 1e-9).any())


def _best_mode(surface: _Surface, x0: Any, exact: Any) -> tuple[Mode, list[Mode]]:
    run = surface.run
    starts = [] if x0 is None else [given_start(run, x0)]
    starts, scouts = find_starts(run, surface.by_real, starts, scouts=256, movers=16)
    first = surface.place(climb(surface.by_real, starts[0])[None])[0]
    if _on_boundary(surface, first):
        raise NoMode(f"the maximum is on the boundary, near x = {first.tolist()}")
    scouts = replace(scouts, points=surface.place(scouts.points))
    modes, _ = search(surface, np.array([first, *surface.place(starts)]), scouts)
    best = modes[0]
    if exact:
        best = polish(surface, best.centre, np.diag(axis_widths(surface, best.centre)), exact)
    if best.flaw:
        raise NoMode(f"{best.flaw}, near x = {best.centre.tolist()}")
    return best, modes[1:]


def laplace_approximation(
    log_f: Callable[..., Any],
    domain: Any,
    x0: Any = None,
    args: Sequence[Any] = (),
    *,
    gradient: Callable[..., Any] | None = None,
    hessian: Callable[..., Any] | None = None,
) -> LaplaceFit:
    """The integral of exp(log_f), as f(mode) sqrt(det(2 pi cov)), times the Gaussian's share inside a bounded domain.

    `cov` is the inverse of minus the Hessian of `log_f` at its mode. The result has `mode`, `cov`, `log_value` and
    `value`. `log_f` takes a batch, as in `integrate`; `gradient` and `hessian`, if given, take one point and `args`.
    `domain` is a box or a normal distribution. A maximum that is no smooth peak raises ValueError, and further
    modes warn.

    >>> fit = laplace_approximation(lambda x: 10 * np.log(x) - x, (0, np.inf))
    >>> round(fit.mode, 5), round(fit.value / math.factorial(10), 3)
    (10.0, 0.991)
    """
    measure = parse.plain(domain)
    if not isinstance(measure, Box | Gaussian) or measure.dim > MAX_DIMENSION or measure.volume[0] <= 0:
        raise ValueError(
            f"domain is {domain!r}: pass a box with rising limits, or a Normal, of up to {MAX_DIMENSION:,} dimensions."
        )
    if (hessian is not None and gradient is None) or (gradient is not None and not isinstance(measure, Box)):
        raise ValueError("hessian needs gradient, and both need a box as the domain: put a prior's terms into log_f.")
    task = task_of(log_f, measure, args=args, log=True)
    if task.integrand.form.outputs > 1:
        raise ValueError(
            f"log_f returns shape (n, {task.integrand.form.shape}) or complex numbers: return one real number a point."
        )
    (x0, x0_units), strip = units.split("x0", x0), units.Stripper()
    units.require_coherent({**task.units(), **x0_units})
    exact = gradient and partial(_exact, gradient, hessian, args, measure.shape, strip)
    try:
        with np.errstate(all="ignore"):
            mode, others = _best_mode(_Surface(Run(task, goal_of(None, None, None, 0.95), 0)), x0, exact)
    except NoMode as error:
        raise ValueError(f"Laplace's approximation does not hold: {error}. {_REMEDY}") from None
    units.warn_dropped({**task.units(), **x0_units, **strip.units}, stacklevel=2)
    if others and others[0].log_mass > mode.log_mass - 10:
        message = (
            f"log_f has another mode, at x = {others[0].centre.tolist()}, which the approximation leaves out. {_REMEDY}"
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    cov, log_value = mode.root @ mode.root.T, mode.log_mass
    low, high = (np.ravel(end) for end in measure.bounds())
    if (near := np.minimum(mode.centre - low, high - mode.centre) < 9 * np.sqrt(np.diag(cov))).any():
        inside = probability(
            low[near], high[near], cov[near][:, near], mode.centre[near], n=1 << 16, seed=0, device="cpu"
        )
        log_value += inside.log_value
    return LaplaceFit(frozen(mode.centre.reshape(measure.shape)), frozen(cov), log_value)
