"""Laplace importance sampling."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.legacy.adaptive.modes import MAX_DIMENSION, WAVE, Height, Mode, NoMode, Scouts, search
from gpuint.legacy.adaptive.surroundings import halo, off_the_edge
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.host import OverBudget, random_unit, real_height
from gpuint.legacy.core.pursue import pursue
from gpuint.legacy.core.samplers import LEAST, Parts, Sampler
from gpuint.legacy.plain.stratified import sampler_on
from gpuint.maps.bells import ModeMixture, TukeyNormal

_REACHES = np.array([3.0, 6, 16, 64, 1024])  # standard deviations at which the tails are measured


def find_starts(run: Run, height: Height, given: list[Array], scouts: int, movers: int) -> tuple[Array, Scouts]:
    dim = run.task.domain.dim
    y = ndtri(random_unit(run, scouts, dim).u) * np.resize([1, 1, 1, 3, 1, 1, 3, 10], scouts)[:, None]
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
    dim, scouts = run.task.domain.dim, max(allowance / 16, 16)
    return int(min(scouts, 4096, max((1 << 15) // dim, 512))), int(min(max(allowance / (8 * dim + 120), 1), 5 * WAVE))


def _tails(height: Height, mode: Mode, root: Array) -> Array:
    offsets = np.concatenate([_REACHES, -_REACHES])
    values = height(mode.centre + (offsets[:, None, None] * root.T).reshape(-1, len(root))).reshape(len(offsets), -1)
    fall, reach = np.clip(mode.height - values, 0.5, 1e7), np.abs(offsets)[:, None]
    # At y = z exp(h z^2 / 2) the proposal has fallen by z^2 / 2 + log(y / z) + log(1 + h z^2). Solve for z.
    z = reach + 0 * fall
    for _ in range(12):
        growth = np.log(reach / z)
        z = np.minimum(np.sqrt(np.maximum(2 * (fall + 1 - growth - np.log1p(2 * growth)), 4)), reach)
    return np.sum((2 * np.log(reach / z) / z**2) ** 4, axis=0) ** 0.25


def _bells(run: Run, height: Height, modes: Sequence[Mode], scale: float | None, df: float | None) -> list[TukeyNormal]:
    dim, bells = run.task.domain.dim, []
    for mode in modes:
        root = mode.root * (scale or 1 + 0.2 / math.sqrt(max(dim, 4)))
        tails = np.full(dim, 1 / df) if df else np.hypot(_tails(height, mode, root), 0.02 / math.sqrt(dim))
        parts = mode.centre, root, np.linalg.inv(root), tails, np.linalg.slogdet(root)[1], mode.height - modes[0].height
        bells.append(TukeyNormal(*(np.asarray(part, run.task.dtype) for part in parts)))
    return bells


@dataclass(frozen=True)
class Fit:
    modes: list[Mode]
    transforms: list[ModeMixture]
    shares: list[float]
    doubts: tuple[str, ...]

    def sampler(self, run: Run, points: str, budget: int | None) -> Sampler:
        parts = [
            sampler_on(run, points, transform, run.task.domain.dim, budget and int(budget * share))
            for transform, share in zip(self.transforms, self.shares, strict=True)
        ]
        sampler = parts[0] if len(parts) == 1 else Parts(parts, self.shares)
        sampler.doubts = self.doubts
        return sampler


def given_start(run: Run, x0: Any) -> Array:
    domain = run.task.domain
    x = checks.floats("x0", getattr(x0, "mode", x0))
    y = domain.to_real(x) if x.size == math.prod(domain.shape) else np.nan
    if not np.isfinite(y).all():
        raise ValueError(f"x0 is {x}: pass a point of shape {domain.shape} strictly inside the domain.")
    return y


def _from_fit(run: Run, height: Height, fit: Any) -> list[Mode]:
    centre, root = given_start(run, fit), np.linalg.cholesky(np.atleast_2d(fit.cov)) * 1e-3
    ends = np.array(
        [[run.task.domain.to_real(np.ravel(fit.mode) + side * step) for step in root.T] for side in (1, -1)]
    )
    return [Mode(centre, (ends[0] - ends[1]).T / 2e-3, float(height(centre[None])[0]))]


def fit_modes(run: Run, allowance: float, x0: Any = None, scale: float | None = None, df: float | None = None) -> Fit:
    dim = run.task.domain.dim
    if dim > MAX_DIMENSION:
        raise NoMode(f"a Hessian in {dim:,} dimensions is too large (the limit is {MAX_DIMENSION:,})")
    height = partial(real_height, run, last=run.spent + allowance)
    with np.errstate(all="ignore"):
        if hasattr(x0, "cov"):
            modes, more = _from_fit(run, height, x0), False
        else:
            given = [] if x0 is None else [given_start(run, x0)]
            if given and not np.isfinite(height(given[0][None])).all():
                raise ValueError(
                    f"x0 is {x0}, where the integrand is zero or not finite: pass a point where it has mass."
                )
            modes, more = search(height, *find_starts(run, height, given, *_effort(run, allowance)))
            modes = [off_the_edge(height, mode) for mode in modes]
        bells = _bells(run, height, modes, scale, df)
        with suppress(OverBudget):
            if len(modes) == 1 and not hasattr(x0, "cov") and (wider := halo(height, modes[0])):
                bells, modes = _bells(run, height, [*modes, wider], scale, df), [*modes, wider]
    run.notes.append(
        f"Found {len(modes)} mode{'s' * (len(modes) > 1)}"
        + "".join(f"; {flaw}" for flaw in {m.flaw for m in modes if m.flaw})
        + "."
    )
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    shares = masses / masses.sum() + 0.25 / len(modes)
    doubt = 'the integrand has several modes, and the search may have missed some. Raise n, or try method="vegas".'
    transforms = [ModeMixture((bell, *bells[:k], *bells[k + 1 :])) for k, bell in enumerate(bells)]
    return Fit(modes, transforms, (shares / shares.sum()).tolist(), (doubt,) * more)


@dataclass(frozen=True, eq=False)
class Laplace(Method):
    x0: Any = None
    scale: float | None = None
    df: float | None = None
    points: str = "sobol"
    name = "laplace"
    remedy = 'Try a larger scale or a smaller df in Laplace(...), or method="vegas".'

    def steps(self, run: Run) -> Steps[None]:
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
        budget = n and next(n - n // share for share in (8, 4, 2) if n // share >= run.spent)
        return pursue(run, fit.sampler(run, self.points, budget))
