"""Integrands outside the catalogue that tempt a method to a confident wrong answer. All values are closed forms."""

import math

import numpy as np
from scipy.special import ndtr

from gpuint import Normal
from gpuint.problems import Problem


def _cube(dim: int) -> list[tuple[int, int]]:
    return [(0, 1)] * dim


def _pole(power: float) -> Problem:
    return Problem(f"pole{power}", f"x^-{power} on the square", lambda x: x[:, 0] ** -power, _cube(2), 1 / (1 - power))


POLES = [
    _pole(0.3),
    _pole(0.48),
    _pole(0.56),
    Problem("coulomb2", "1 / r on the square", lambda x: np.sum(x * x, axis=1) ** -0.5, _cube(2), 2 * math.asinh(1)),
    Problem("poles6", "a sum of x^-0.45 over 6 axes", lambda x: np.sum(x**-0.45, axis=1), _cube(6), 6 / 0.55),
]
RARE = [
    Problem("sorted7", "7 uniforms in order", lambda x: np.all(x[:, 1:] > x[:, :-1], axis=1), _cube(7), 1 / 5040),
    Problem("strip3", "|x - y| < 0.0002", lambda x: np.abs(x[:, 0] - x[:, 1]) < 2e-4, _cube(3), 4e-4 - 4e-8),
    Problem("corners6", "two far corners", lambda x: np.abs(np.sum(x, axis=1) - 3) > 2.2, _cube(6), 0.8**6 / 360),
    Problem(
        "largest20",
        "the largest of 20 normals is over 4.1",
        lambda x: np.max(x, axis=1) > 4.1,
        Normal(np.zeros(20), std=1.0),
        1 - ndtr(4.1) ** 20,
    ),
]
INSIDE = [
    Problem(
        "inner-pole3", "|x - 0.3|^-0.6", lambda x: np.abs(x[:, 0] - 0.3) ** -0.6, _cube(3), (0.3**0.4 + 0.7**0.4) / 0.4
    ),
    Problem(
        "resonance3",
        "1 and a Breit-Wigner peak of width 0.0001 along x = y",
        lambda x: 1 + 5e-6 / ((x[:, 0] - x[:, 1]) ** 2 + 1e-8),
        _cube(3),
        1 + 0.1 * (math.atan(1e4) - 5e-5 * math.log1p(1e8)),
    ),
    Problem(
        "spike8",
        "1 and a Gaussian of width 0.06 and mass 0.02",
        lambda x: 1 + 0.02 * np.exp(-np.sum((x - 0.43) ** 2, axis=1) / 0.0072) / (0.0072 * np.pi) ** 4,
        _cube(8),
        1.02,
        1e-12,
    ),
]
AWKWARD = {problem.name: problem for problem in POLES + RARE + INSIDE}
PAIRS = [(problem.name, method) for problem in POLES for method in ("qmc", "auto")]
PAIRS += [(problem.name, method) for problem in RARE for method in ("vegas", "miser", "auto")]
PAIRS += [(problem.name, method) for problem in INSIDE for method in ("qmc", "miser", "auto")]
