"""A proposal for a rare event. Points that are spread far wider than the domain's own find its regions."""

import math

import numpy as np
from scipy.special import logsumexp, ndtr

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.reading import read
from gpuint.estimation.samplers import Sampler, SobolSampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import log_normal
from gpuint.maps.bells import Bell, ModeMixture, ShiftedNormal, TukeyNormal
from gpuint.maps.smoothing import Rotation
from gpuint.methods.host import random_normals, real_height
from gpuint.methods.laplace import Fit
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.laplace.population import RULES, margins, refit, round_size
from gpuint.points.unit import Unit

SPREADS = (1.4, 2.0, 3.0, 5.0)  # standard deviations
LEAST_HITS, MOST_HITS, MOST_TRIES = 24, 1024, 1 << 18
DIRECTIONS = 8  # at most, in which a part departs from the standard normal
DEFENSIVE = 0.01  # the weight of a part that is there to see what the others miss (Hesterberg, 1995)
OWN_POINTS, MOST_OWN_POINTS = 8, 1 << 19  # over the event's chance, and in all, to check the fit with
SMALL = 0.1  # the width that a region has at first, if wide points have missed it
MISSED = 0.05  # of the integral


def _hits(run: Run) -> Array:
    """The highest first."""
    dim, last = run.task.domain.dim, run.spent + min(run.left // 8, MOST_TRIES)
    size, hits, heights = 2 * round_size(run), np.zeros((0, dim)), np.zeros(0)
    while len(hits) < LEAST_HITS and run.spent + size <= last:
        y = random_normals(run, size) * np.resize(SPREADS, size)[:, None]
        values = real_height(run, y)
        hits, heights = np.vstack([hits, y[values > -np.inf]]), np.append(heights, values[values > -np.inf])
        size *= 2
    return hits[np.argsort(-heights, kind="stable")]


def _nearest_hit(run: Run, y: Array) -> tuple[Array, float]:
    """The highest point on the way from y to the middle, and its height."""
    way = np.linspace(0, 1, 33)[:, None] * y
    heights = real_height(run, way)
    return way[np.argmax(heights)], float(heights.max())


def _joined(run: Run, y: Array, point: Array) -> Array:
    """For each of the hits y, whether the straight way to another stays in the event."""
    ways = y[:, None] + np.linspace(0.2, 0.8, 4)[:, None] * (point - y)[:, None]
    return np.isfinite(real_height(run, ways.reshape(-1, len(point)))).reshape(len(y), -1).all(axis=1)


def _regions(run: Run, y: Array) -> list[Mode]:
    """A standard normal at the likeliest point of each. Empty if they are too many."""
    y, regions = y[:: len(y) // min(MOST_HITS, run.left // 256) + 1], list[Mode]()
    while len(y) and len(regions) < RULES.most_parts:
        own = _joined(run, y, y[0]) | (np.arange(len(y)) == 0)
        centre, top = max((_nearest_hit(run, point) for point in (y[own].mean(axis=0), y[0])), key=lambda pair: pair[1])
        regions.append(Mode(centre, np.eye(len(centre)), top))
        y = y[~own]
    return [] if len(y) else regions


def _bells(parts: list[Mode], log_mass: float, dtype: np.dtype[np.floating]) -> list[Bell]:
    """The weights are level along each axis that the fit has left alone."""
    departures = [np.abs(np.log(np.linalg.norm(part.root, axis=0))) for part in parts]
    count = min(max(1, *(int((each > 1e-9).sum()) for each in departures)), DIRECTIONS)
    (factor, tail), bells = margins(count), list[Bell]()
    for part, departure in zip(parts, departures, strict=True):
        chosen = np.argsort(-departure, kind="stable")[:count]
        fitted, widths = departure[chosen] > 1e-9, np.linalg.norm(part.root[:, chosen], axis=0)
        directions, widths = part.root[:, chosen] / widths, widths * np.where(fitted, factor, 1)
        log_det = np.log(widths).sum()
        numbers = (
            part.centre,
            directions,
            widths,
            np.where(fitted, tail, 1e-3),
            log_det,
            part.log_mass - log_mass - log_det,
        )
        bells.append(ShiftedNormal(Rotation.toward(directions, 1.0, dtype), *(np.asarray(x, dtype) for x in numbers)))
    return bells


def _defended(run: Run, parts: list[Mode], spread: float | None) -> Fit:
    """The domain's own points come last. Before them comes a part of that spread."""
    dim, dtype, log_mass = run.task.domain.dim, run.task.dtype, float(logsumexp([part.log_mass for part in parts]))
    parts = [*parts, Mode.with_mass(np.zeros(dim), np.eye(dim), log_mass + math.log(DEFENSIVE))]
    bells = _bells(parts, log_mass, dtype)
    if spread:
        log_height = math.log(DEFENSIVE) - dim * math.log(spread)
        bells.insert(-1, TukeyNormal.of(np.zeros(dim), np.full(dim, spread), np.full(dim, 1e-3), log_height, dtype))
    return Fit.of(parts + parts[-1:] * bool(spread), bells)


def _missed(run: Run, fit: Fit, log_level: float) -> Steps[Estimate | None]:
    """What the domain's own points see outside the other parts, if it counts. Wide points pass over a small region."""
    log_mass, own = logsumexp([part.log_mass for part in fit.modes]), SobolSampler(transform=fit.transforms[-1])
    chance = math.exp(np.clip(log_mass - log_level, -50, 0))
    if (size := int(min(OWN_POINTS / chance, MOST_OWN_POINTS, run.left // 8))) * chance > 0.5:
        yield from own.grow(run, size, min(2 * size, run.left // 8))
        run.planned_at += own.spent  # no training, whose size the first round must match
    seen = read(own.estimate, run.task.integrand.form, run.goal.confidence).log_size() if own.estimate else -math.inf
    return own.estimate if seen - run.task.domain.log_volume() > log_mass + math.log(MISSED) else None


def event_sampler(run: Run) -> Steps[Sampler | None]:
    """A part for each region; or for many regions, one for them all and a wide one. None if it cannot cover them."""
    if not len(hits := _hits(run)):
        return None
    dim, parts, spread = run.task.domain.dim, _regions(run, hits), None
    if not parts:
        spread = max(float(np.sqrt(np.mean(hits[:8] ** 2))), SPREADS[0])
        parts = [Mode(np.zeros(dim), spread * np.eye(dim), 0.0)]
    log_level = real_height(run, hits[:1])[0] - log_normal(hits[:1])[0]  # of f, where it is not zero
    for _ in range(3):
        fit = _defended(run, parts := refit(run, parts, standard=True), spread)
        if not (missed := (yield from _missed(run, fit, log_level))):
            return fit.sampler("sobol", run.task.domain)
        if spread or not (missed.origin and missed.origin.top.value):
            break
        z, own = missed.origin.top.value[0][None], fit.transforms[-1]
        assert isinstance(own, ModeMixture)
        y = own.bells[0].draw(Unit(ndtr(z), ndtr(-z)))[0][0]
        parts.append(Mode.with_mass(y, SMALL * np.eye(dim), parts[0].log_mass))
    return None
