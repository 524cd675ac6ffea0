"""The probability that a standard normal vector lies far along a random direction."""

import numpy as np
from scipy.special import ndtr

import gpuint
from bench.fresh.drawing import Drawn, pick

DIMENSIONS = (2, 5, 10, 20)
THRESHOLDS = (2.5, 5.5)  # probabilities from 6e-3 to 2e-8


def _direction(rng: np.random.Generator) -> np.ndarray:
    direction = rng.standard_normal(pick(rng, DIMENSIONS))
    return direction / np.linalg.norm(direction)


def one_sided(rng: np.random.Generator) -> Drawn:
    direction, upper = _direction(rng), rng.uniform(*THRESHOLDS)
    dim = len(direction)
    summary = f"d={dim}, above {upper:.2f}"
    return Drawn(summary, lambda z: z @ direction > upper, gpuint.Normal.standard(dim), ndtr(-upper))


def two_sided(rng: np.random.Generator) -> Drawn:
    """The lower tail holds from a twentieth to a half of the probability."""
    direction, upper = _direction(rng), rng.uniform(*THRESHOLDS)
    dim, lower = len(direction), -upper - rng.uniform(0, 0.5)

    def outside(z: np.ndarray) -> np.ndarray:
        load = z @ direction
        return (load < lower) | (load > upper)

    summary = f"d={dim}, outside ({lower:.2f}, {upper:.2f})"
    return Drawn(summary, outside, gpuint.Normal.standard(dim), ndtr(lower) + ndtr(-upper))
