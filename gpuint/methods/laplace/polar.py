"""Polar coordinates about a mode or a Gaussian's mean, fitted to the heights on some rays."""

import math

import numpy as np
from scipy.special import ndtr

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import finite_or
from gpuint.estimation.state import Run
from gpuint.maps.smoothing import Polar
from gpuint.methods.host import is_finite, random_normals, real_height
from gpuint.methods.laplace.modes import Mode

RAYS, RADII = 16, 24
FAR = np.array([100.0, 1000.0])  # times the usual radius, between which a tail is measured
LIGHTEST, HEAVIEST = 40.0, 0.4  # degrees of freedom


def _heights(run: Run, mode: Mode | None, radii: Array, ways: Array) -> tuple[Array, Array]:
    y = (radii[:, None, None] * ways).reshape(-1, ways.shape[1])
    y = y if mode is None else mode.centre + y @ mode.root.T
    return y, real_height(run, y).reshape(len(radii), -1)


def _random_ways(run: Run) -> Array:
    z = random_normals(run, RAYS)
    return z / np.linalg.norm(z, axis=1, keepdims=True)


@np.errstate(all="ignore")
def _freedoms(run: Run, mode: Mode, ways: Array) -> Array:
    """For each way, the degrees of freedom of the t distribution that falls as f does there."""
    near, far = _heights(run, mode, math.sqrt(ways.shape[1]) * FAR, ways)[1]
    return finite_or((near - far) / math.log(FAR[1] / FAR[0]) - ways.shape[1], math.inf)


def has_power_tails(run: Run, mode: Mode) -> bool:
    """In most directions. A product of tails on the axes, however heavy each, falls faster between the axes."""
    smooth = len(mode.centre) > 1 and not mode.flaw
    return smooth and bool(0 < np.median(_freedoms(run, mode, _random_ways(run))) < LIGHTEST)


@np.errstate(all="ignore")
def fit_polar(run: Run, mode: Mode | None) -> Polar | None:
    """With a heavier tail than f's, and the radii that leave the least variance. None if f overflows far out."""
    domain, dtype = run.task.domain, run.task.dtype
    dim, ways = domain.dim, _random_ways(run)
    freedom = _freedoms(run, mode, np.vstack([ways, np.eye(dim), -np.eye(dim)])).min() if mode else math.inf
    tail = 2 / max(freedom, HEAVIEST) if freedom < LIGHTEST else None  # the weights then fall as 1 - u
    steps = 0.6 / math.sqrt(dim) * np.sinh(np.linspace(-2.2, 3.2, RADII))
    radii = math.sqrt(dim) * np.exp(np.append(steps, steps[-1] + np.array([1, 3, 8, 20])) if tail else steps)
    y, heights = _heights(run, mode, radii, ways)
    if not (np.isfinite(heights).any() and is_finite(run, domain.from_real(y[-8 * RAYS :].astype(dtype)))):
        return None
    profile = np.log(np.mean(np.exp(2 * (heights - heights.max())), axis=1) + 1e-300)
    scores = np.linspace(-3, 5, 25)
    cores = math.sqrt(dim) * np.geomspace(0.4, 2.5, 24)[:, None, None]
    reaches = np.geomspace(0.25, 4, 9)[:, None]
    tried, log_slopes = Polar.radius(ndtr(scores), ndtr(-scores), cores, reaches, dim, tail)
    logs = np.interp(np.log(tried), np.log(radii), profile, right=-np.inf if tail else None) + 2 * log_slopes
    weights, rule = np.exp((logs - logs.max()) / 2), np.exp(-(scores**2) / 2)
    # Radii that miss the mass would have a small second moment too, so it is set against the first.
    merit = finite_or((weights @ rule) ** 3 / (weights**2 @ rule), 0)
    i, j = np.unravel_index(np.argmax(merit), merit.shape)
    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_scale = log_area + (0 if mode is None else np.linalg.slogdet(mode.root)[1])
    frame = (None, None) if mode is None else (mode.centre.astype(dtype), mode.root.astype(dtype))
    numbers = map(dtype.type, (cores[i, 0, 0], (1 if tail else 1.6) * reaches[j, 0], log_scale))
    return Polar(*frame, *numbers, tail and dtype.type(tail))  # type: ignore[call-arg]
