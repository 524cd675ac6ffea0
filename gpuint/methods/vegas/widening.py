"""What a trained grid still needs, for the weights through it to have light tails."""

import math

import numpy as np
from scipy.special import logsumexp

from gpuint.compiler.primitives import Array
from gpuint.estimation.samplers import floor_power
from gpuint.estimation.state import Run, Steps
from gpuint.maps.grid import resampled, widened
from gpuint.methods.vegas.training import ENOUGH, FINE, Trainer

POWERS = np.array([1, 0.85, 0.7, 0.6, 0.5, 0.42, 0.35, 0.3])
SURVEYED = 0.5  # the power from which both wider and narrower ones can be judged
SLACK = 1.5  # on the least fourth moment: a run reaches further into the tail than its survey
POLE, STEEP = 0.45, 0.7  # an end bin's width over that of one a sixth of the way in
MOST_ENDS = 12  # each adds a fifth or so to the mean square


def _has_valleys(edges: Array) -> bool:
    """Whether most axes have a wide bin between narrow ones."""
    widths = np.diff(resampled(edges, 24)) + 1e-300  # finer detail is noise
    left, right = np.minimum.accumulate(widths, axis=1), np.minimum.accumulate(widths[:, ::-1], axis=1)[:, ::-1]
    return bool(np.median((widths / np.maximum(left, right)).max(axis=1)) > 2)


def _safe_power(surveyed: Array, squares: Array, log_slopes: Array) -> float:
    """A density to the power r multiplies a point's weight by J^(r - 1), and by a constant that normalises it."""
    slopes, powers, seen = np.diff(surveyed) * (surveyed.shape[1] - 1) + 1e-300, POWERS / SURVEYED, squares > 0
    constants = np.log(np.mean(slopes ** (1 - powers[:, None, None]), axis=2)).sum(axis=1)
    log_factors = np.outer(powers - 1, log_slopes[seen]) + constants[:, None]
    log_moments = logsumexp(2 * np.log(squares[seen]) + 3 * log_factors, axis=1)
    return float(POWERS[log_moments <= log_moments.min() + math.log(SLACK)].min()) if log_moments.argmin() else 1.0


def power_for(run: Run, trainer: Trainer) -> Steps[float]:
    """The power to which the grid's density should be raised.

    A grid fits f's marginals. Where f's axes are correlated, that is too narrow along their common direction, and
    the variance can be infinite. A grid with several peaks on each axis is left alone, as widening fills its valleys.
    """
    size = max(floor_power(min(max(trainer.planned // 32, 256), 1 << 15)), 2 * trainer.cubes.count * trainer.steered)
    if not FINE < trainer.best < size / ENOUGH or run.left < 8 * size or _has_valleys(trainer.edges):
        return 1.0
    surveyed = widened(trainer.edges, SURVEYED)
    estimate, sums = yield from trainer.survey(run, surveyed, size, slopes=True)
    if not (estimate.effective() > ENOUGH / 2).any():
        return 1.0
    return _safe_power(surveyed, sums.kept["training"], sums.kept["slopes"])


def poles_of(trainer: Trainer) -> Array:
    """The ends of the axes, (2, d), toward which the grid crowds as it does at a pole, or None."""
    widths, inward = np.diff(trainer.edges) + 1e-300, trainer.edges.shape[1] // 6
    ratios = (widths[:, [0, -1]] / widths[:, [inward, -1 - inward]]).T
    ends = (ratios < STEEP) | trainer.singular  # a pole in a corner shows only faintly on some of its axes
    return ends if ratios.min() < POLE and ends.sum() <= MOST_ENDS else None
