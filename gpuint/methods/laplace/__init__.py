"""Laplace importance sampling."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.estimation.samplers import LEAST, POINT_KINDS, Parts, Sampler, sampler_on
from gpuint.estimation.state import Run
from gpuint.maps.base import Domain, Transform
from gpuint.maps.bells import Bell, ModeMixture, TukeyNormal
from gpuint.methods.base import Method
from gpuint.methods.host import OverBudget, random_normals, real_height, stays_finite
from gpuint.methods.laplace.degenerate import halo, is_funnel, is_pole, off_the_edge
from gpuint.methods.laplace.modes import MAX_DIMENSION, WAVE, Height, Mode, NoMode, Scouts, search
from gpuint.methods.laplace.polar import RADII, RAYS, fit_polar, has_power_tails
from gpuint.methods.laplace.slopes import slopes_of
from gpuint.units import Units, split

_REACHES = np.array([3.0, 6, 16, 64, 1024])  # standard deviations at which the tails are measured
SPARSE_FROM = 32  # dimensions. Below, a diagonal saves little, and would need a kernel of its own
FUNNEL = (
    "the integrand is a funnel: it rises without end as a scale shrinks, and no points reach far into its neck. "
    "Write it in non-centred form: theta = mu + tau * z, with a standard normal z, in place of theta ~ N(mu, tau)."
)


def find_starts(run: Run, height: Height, given: list[Array], scouts: int, movers: int) -> tuple[Array, Scouts]:
    """The starts and the scouts for a `search`, from some random points, near and far.

    The starts are those given, the very highest points, and a fair sample for breadth.
    """
    y = random_normals(run, scouts) * np.resize([1, 1, 1, 3, 1, 1, 3, 10], scouts)[:, None]
    y[0] = 0
    for stretch in (1, 30, 1000):
        if np.isfinite(values := height(y * stretch)).any():
            order = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
            starts = stretch * y[order[(np.arange(len(order)) < 6) | (order < min(scouts // 4, 128))]]
            return np.array([*given, *starts]), Scouts(stretch * y[order], values[order], movers)
    if not given:
        raise NoMode("the integrand is zero wherever the search looked")
    return np.array(given), Scouts(y[:0], values[:0], 0)


def _effort(run: Run, allowance: float) -> tuple[int, int]:
    """How many scouts a search can afford, and how many of them may move."""
    dim, scouts = run.task.domain.dim, max(allowance / 16, 16)
    return int(min(scouts, 4096, max((1 << 15) // dim, 512))), int(min(max(allowance / (8 * dim + 120), 1), 5 * WAVE))


def _tails(height: Height, mode: Mode, root: Array) -> Array:
    """For each axis, an h at which the proposal falls no faster than the integrand. It is smooth in the heights."""
    offsets = np.concatenate([_REACHES, -_REACHES])
    values = height(mode.centre + (offsets[:, None, None] * root.T).reshape(-1, len(root))).reshape(len(offsets), -1)
    fall, reach = np.clip(mode.height - values, 0.5, 1e7), np.abs(offsets)[:, None]
    # At y = z exp(h z^2 / 2) the proposal has fallen by z^2 / 2 + log(y / z) + log(1 + h z^2). Solve for z.
    z = reach + 0 * fall
    for _ in range(12):
        growth = np.log(reach / z)
        z = np.minimum(np.sqrt(np.maximum(2 * (fall + 1 - growth - np.log1p(2 * growth)), 4)), reach)
    return np.sum((2 * np.log(reach / z) / z**2) ** 4, axis=0) ** 0.25


def widening(dim: int) -> float:
    """Of a fit, by default."""
    return 1 + 0.2 / math.sqrt(max(dim, 4))


def _bells(run: Run, height: Height, modes: Sequence[Mode], scale: float | None, df: float | None) -> list[TukeyNormal]:
    dim, bells = run.task.domain.dim, []
    for mode in modes:
        root = mode.root * (scale or widening(dim))
        tails = np.full(dim, 1 / df) if df else np.hypot(_tails(height, mode, root), 0.02 / math.sqrt(dim))
        root = mode.axes * (scale or widening(dim)) if dim >= SPARSE_FROM else root
        bells.append(TukeyNormal.of(mode.centre, root, tails, mode.height - modes[0].height, run.task.dtype))
    return bells


@dataclass(frozen=True)
class Fit:
    """Transforms to the parts of the integral around each mode."""

    modes: list[Mode]
    transforms: list[Transform]
    shares: list[float]
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, modes: list[Mode], bells: Sequence[Bell]) -> "Fit":
        shares = softmax([mode.log_mass for mode in modes]) + 0.25 / len(modes)
        transforms = [ModeMixture((bell, *bells[:k], *bells[k + 1 :])) for k, bell in enumerate(bells)]
        return cls(modes, [*transforms], (shares / shares.sum()).tolist())

    def sampler(self, points: str, domain: Domain) -> Sampler:
        parts = [sampler_on(points, transform, transform.cube(domain)) for transform in self.transforms]
        return replace(parts[0] if len(parts) == 1 else Parts(parts=parts, shares=self.shares), doubts=self.doubts)


def given_start(run: Run, x0: Any) -> Array:
    domain = run.task.domain
    x = checks.floats("x0", getattr(x0, "mode", x0))
    y = domain.to_real(x) if x.size == math.prod(domain.shape) else np.nan
    if not np.isfinite(y).all():
        raise ValueError(f"x0 is {x}: pass a point of shape {domain.shape} strictly inside the domain.")
    return y


def _from_fit(run: Run, height: Height, fit: Any) -> list[Mode]:
    """A `laplace_approximation`, carried into the real coordinates to first order."""
    centre, root = given_start(run, fit), np.linalg.cholesky(np.atleast_2d(fit.cov)) * 1e-3
    ends = np.array(
        [[run.task.domain.to_real(np.ravel(fit.mode) + side * step) for step in root.T] for side in (1, -1)]
    )
    return [Mode(centre, (ends[0] - ends[1]).T / 2e-3, float(height(centre[None])[0]))]


def fit_modes(run: Run, allowance: float, x0: Any = None, scale: float | None = None, df: float | None = None) -> Fit:
    """Raises NoMode, or OverBudget after `allowance` evaluations."""
    dim = run.task.domain.dim
    if dim > MAX_DIMENSION:
        raise NoMode(f"a Hessian in {dim:,} dimensions is too large (the limit is {MAX_DIMENSION:,})")
    height = partial(real_height, run, last=(last := run.spent + allowance))
    with np.errstate(all="ignore"):
        if hasattr(x0, "cov"):
            modes, more = _from_fit(run, height, x0), False
        else:
            given = [] if x0 is None else [given_start(run, x0)]
            if given and not np.isfinite(height(given[0][None])).all():
                raise ValueError(
                    f"x0 is {x0}, where the integrand is zero or not finite: pass a point where it has mass."
                )
            starts, scouts = find_starts(run, height, given, *_effort(run, allowance))
            modes, more = search(height, starts, scouts, slopes_of(run, height, starts[0], last))
            modes = [off_the_edge(height, mode) for mode in modes]
            if any(is_funnel(height, mode) for mode in modes):
                run.doubts = (FUNNEL,)
        bells = _bells(run, height, modes, scale, df)
        with suppress(OverBudget):
            if len(modes) == 1 and not hasattr(x0, "cov") and (wider := halo(height, modes[0])):
                bells, modes = _bells(run, height, [*modes, wider], scale, df), [*modes, wider]
    run.notes.append(
        f"Found {len(modes)} mode{'s' * (len(modes) > 1)}"
        + "".join(f"; {flaw}" for flaw in {m.flaw for m in modes if m.flaw})
        + "."
    )
    doubt = 'the integrand has several modes, and the search may have missed some. Raise n, or try method="vegas".'
    fit = replace(Fit.of(modes, bells), doubts=(doubt,) * more)
    radial = len(modes) == 1 and not (df or scale) and run.spent + 4 * dim + 2 * RAYS * RADII < last
    if radial and has_power_tails(run, modes[0]) and (polar := fit_polar(run, modes[0])):
        run.notes.append("Its tails fall as a power in every direction, so the points are drawn in polar coordinates.")
        return replace(fit, transforms=[polar])
    return fit


def sound_fit(run: Run) -> Fit | None:
    """With a quarter of the budget. If there is none to be trusted, the run's notes say why."""
    try:
        fit = fit_modes(run, max(run.left // 4, 1) if run.goal.n else math.inf)
        if FUNNEL in run.doubts:
            raise NoMode("the maximum is the neck of a funnel")
        if is_pole(partial(real_height, run), fit.modes[0]):
            raise NoMode("the maximum is a pole")
        if not all(stays_finite(run, transform) for transform in fit.transforms):
            raise NoMode("its tails reach points where f overflows")
    except (NoMode, OverBudget) as error:
        run.notes.append(f"No Laplace fit: {str(error) or 'the budget is too small for one'}.")
        return None
    return fit


@dataclass(frozen=True, eq=False)
class Laplace(Method):
    """Importance sampling from the Gaussian that matches the integrand at its mode, widened and given heavier tails.

    Bounded coordinates are first stretched over the real line, so the mode may lie on a boundary. The
    search starts from several places, and each further mode gets a Gaussian of its own, as does a far
    wider peak under a lone mode. With a fixed seed and `n`, the estimate is a smooth function of
    `args`. A fit takes a few times d^2 evaluations. From 32 dimensions, a traced f's own gradient
    makes that some tens of times d.

    Args:
        x0: a point to start from too; or a `laplace_approximation`, which is then used with no search.
        scale: how much to widen the fit. By default 1.1, and less in many dimensions.
        df: the tails fall as those of a t distribution with `df` degrees of freedom. By default
            they are measured on each axis, so that the weights stay bounded.
        points: "sobol", "strata" or "random".

    >>> import gpuint
    >>> log_f = lambda x: -1000 - 0.5 * np.sum((x - 7) ** 2, axis=1)
    >>> r = gpuint.integrate(log_f, [(-np.inf, np.inf)] * 2, log=True, method="laplace", seed=1)
    >>> round(r.log_value + 1000 - math.log(2 * math.pi), 2) == 0
    True
    """

    x0: Any = None
    scale: float | None = None
    df: float | None = None
    points: str = "sobol"
    _units: Units = field(init=False, repr=False)
    name = "laplace"
    remedy = 'Try a larger scale or a smaller df in Laplace(...), or method="vegas".'

    def __post_init__(self) -> None:
        checks.choice("points", self.points, POINT_KINDS)
        for name in ("scale", "df"):
            if getattr(self, name) is not None:
                checks.number(name, getattr(self, name))
        x0, units = split("x0", self.x0)
        object.__setattr__(self, "x0", x0)
        object.__setattr__(self, "_units", units)

    def units(self, domain: Domain) -> Units:
        return self._units

    def sampler(self, run: Run) -> Sampler:
        n = run.goal.n
        run.require(8 * LEAST)
        try:
            fit = fit_modes(run, math.inf if n is None else 0.45 * n, self.x0, self.scale, self.df)
        except OverBudget:
            raise ValueError(
                f"n is {n:,}, and the search for a mode needs more than half of that. Raise n, or pass a fit as x0."
            ) from None
        except NoMode as error:
            raise ValueError(
                f'method "laplace" found no mode: {error}. Pass x0 or log=True, or use method="vegas".'
            ) from None
        # The number of points must not follow the length of the search, or the estimate would jump with `args`.
        run.reserved = next(n // share for share in (8, 4, 2) if n // share >= run.spent) - run.spent if n else 0
        return fit.sampler(self.points, run.task.domain).fresh(run.budget)
