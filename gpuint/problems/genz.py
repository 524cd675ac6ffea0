"""Genz's six families on the unit cube. Each has a difficulty a_j and a centre u_j for every axis."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpuint.problems.base import Problem
from gpuint.problems.general import cube, gaussian_mass

# The sum of the a_j, for each family
DIFFICULTIES = {
    "oscillatory": 9.0,
    "product": 7.25,
    "corner": 1.85,
    "gaussian": 7.03,
    "continuous": 20.4,
    "discontinuous": 4.3,
}


def _corner_value(a: Any) -> float:
    corners = np.array(list(itertools.product((0, 1), repeat=len(a))))
    return math.fsum((-1.0) ** corners.sum(axis=1) / (1 + corners @ a)) / (math.factorial(len(a)) * float(np.prod(a)))


def genz(name: str, family: str, d: int = 5, seed: int = 0) -> Problem:
    """With parameters drawn from the seed."""
    a, u = (np.random.PCG64(seed).random_raw((2, d)) >> 11) * 2.0**-53 * 0.8 + 0.1
    a = a * DIFFICULTIES[family] / a.sum()
    ends = np.where(np.arange(d) < 2, u, 1)
    families: dict[str, tuple[Callable[[Any], Any], Callable[[], Any]]] = {
        "oscillatory": (
            lambda x: np.cos(2 * np.pi * u[0] + x @ a),
            lambda: np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(np.sinc(a / (2 * np.pi))),
        ),
        "product": (
            lambda x: np.prod(1 / (a**-2 + (x - u) ** 2), axis=1),
            lambda: np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u))),
        ),
        "corner": (lambda x: (1 + x @ a) ** -(d + 1), lambda: _corner_value(a)),
        "gaussian": (
            lambda x: np.exp(-np.sum((a * (x - u)) ** 2, axis=1)),
            lambda: np.prod([*map(gaussian_mass, a**2, u)]),
        ),
        "continuous": (
            lambda x: np.exp(-np.abs(x - u) @ a),
            lambda: np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a),
        ),
        "discontinuous": (lambda x: np.exp(x @ a) * np.all(x < ends, axis=1), lambda: np.prod(np.expm1(a * ends) / a)),
    }
    f, value = families[family]
    return Problem(
        name, f"Genz's {family} family on [0,1]^{d}", f, cube(d), float(value()), 1e-13 * (family == "corner")
    )


ALL: dict[str, Callable[[str], Problem]] = {f"genz-{family}": partial(genz, family=family) for family in DIFFICULTIES}
