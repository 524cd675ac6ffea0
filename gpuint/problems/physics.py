"""Several peaks, lattice and path integrals, and a Feynman period."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import zeta

from gpuint.problems.base import Problem
from gpuint.problems.general import cube, gaussian_mass

CENTRES = (0.23, 0.39, 0.74)
SPACING = 0.5  # of the path integrals' time lattice


def peaks(name: str, d: int, diagonal: int) -> Problem:
    """Three peaks along the diagonal of the first axes (Lepage)."""
    centres = [np.where(np.arange(d) < diagonal, c, 0.45) for c in CENTRES]

    def f(x: Any) -> Any:
        return sum(np.exp(-100 * np.sum((x - c) ** 2, axis=1)) for c in centres)

    value = sum(math.prod(gaussian_mass(100, c) for c in centre) for centre in centres)
    return Problem(
        name, f"three narrow peaks on a diagonal of [0,1]^{d}", f, cube(d), value, needs=("vegas", "laplace") * (d > 4)
    )


def watson(name: str) -> Problem:
    def f(x: Any) -> Any:
        return 1 / (1 - np.prod(np.cos(np.pi * x), axis=1))

    return Problem(
        name, "Watson's lattice integral, of infinite variance", f, cube(3), math.gamma(0.25) ** 4 / (4 * math.pi**3)
    )


def path_weight(x: Any, quartic: float) -> Any:
    potential = x**2 / 2 + quartic * x**4
    action = np.sum((np.roll(x, -1, axis=1) - x) ** 2 / (2 * SPACING) + SPACING * potential, axis=1)
    return np.exp(-action) / (2 * np.pi * SPACING) ** 4


def oscillator(name: str, quartic: float) -> Problem:
    modes = 2 - 2 * np.cos(2 * np.pi * np.arange(8) / 8) + SPACING**2
    value, uncertainty = (0.0952640068152, 1e-13) if quartic else (float(np.prod(modes) ** -0.5), 0.0)
    summary = f"a periodic path integral on R^8 with V = x^2/2 + {quartic} x^4"
    return Problem(name, summary, partial(path_weight, quartic=quartic), [(-np.inf, np.inf)] * 8, value, uncertainty)


def wheel(name: str) -> Problem:
    edges = list(itertools.combinations(range(4), 2))
    trees = [tree for tree in itertools.combinations(range(6), 3) if len({v for e in tree for v in edges[e]}) == 4]
    outside = [[e for e in range(5) if e not in tree] for tree in trees]  # the sixth edge is 1

    def f(x: Any) -> Any:
        return sum(math.prod(x[:, e] for e in term) for term in outside) ** -2

    return Problem(
        name,
        "the Feynman period of K4, on (0, inf)^5",
        f,
        [(0, np.inf)] * 5,
        6 * float(zeta(3)),
        needs=("vegas", "laplace"),
    )


ALL: dict[str, Callable[[str], Problem]] = {
    "diagonal4": partial(peaks, d=4, diagonal=4),
    "diagonal8": partial(peaks, d=8, diagonal=8),
    "peaks20": partial(peaks, d=20, diagonal=5),
    "watson3": watson,
    "oscillator8": partial(oscillator, quartic=0),
    "quartic8": partial(oscillator, quartic=0.2),
    "wheel3": wheel,
}
