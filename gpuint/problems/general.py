"""Peaks, corners, balls and tails."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gpuint.maps.normal import Normal
from gpuint.problems.base import Problem


def cube(d: int) -> list[tuple[float, float]]:
    return [(0.0, 1.0)] * d


def gaussian_mass(sharpness: float, centre: float) -> float:
    """The integral of exp(-sharpness (x - centre)^2) over [0, 1]."""
    a = math.sqrt(sharpness)
    return math.sqrt(math.pi) / (2 * a) * (math.erf(a * centre) + math.erf(a * (1 - centre)))


def peak(name: str, d: int, sharpness: float, needs: tuple[str, ...] = ()) -> Problem:
    def f(x: Any) -> Any:
        return np.exp(-sharpness * np.sum((x - 0.5) ** 2, axis=1))

    return Problem(
        name, f"exp(-{sharpness} |x - 1/2|^2) on [0,1]^{d}", f, cube(d), gaussian_mass(sharpness, 0.5) ** d, needs=needs
    )


def corner(name: str) -> Problem:
    return Problem(
        name, "(1 + sum x)^-9 on [0,1]^8", lambda x: (1 + np.sum(x, axis=1)) ** -9, cube(8), 1 / math.factorial(9)
    )


def ball(name: str, d: int, needs: tuple[str, ...] = ()) -> Problem:
    volume = math.pi ** (d / 2) / math.gamma(d / 2 + 1) / 2**d
    return Problem(
        name, f"the unit ball's share of [0,1]^{d}", lambda x: np.sum(x**2, axis=1) < 1, cube(d), volume, needs=needs
    )


def keister(name: str, d: int) -> Problem:
    def f(x: Any) -> Any:
        return math.pi ** (d / 2) * np.cos(np.linalg.norm(x, axis=1))

    value = math.pi ** (d / 2) * float(special.hyp1f1(d / 2, 0.5, -0.25))
    return Problem(
        name,
        f"cos(r) exp(-r^2) on R^{d}, with the Gaussian as the distribution",
        f,
        Normal(np.zeros(d), std=0.5**0.5),
        value,
    )


def expsum(name: str) -> Problem:
    return Problem(
        name, "exp(sum x) on [-1,1]^5", lambda x: np.exp(np.sum(x, axis=1)), [(-1, 1)] * 5, (math.e - 1 / math.e) ** 5
    )


def cosine(name: str, d: int = 100) -> Problem:
    a = 1 / np.arange(1, d + 1)
    value = math.cos(1 + a.sum() / 2) * float(np.prod(np.sinc(a / (2 * np.pi))))
    return Problem(name, f"cos(1 + sum x_j / j) on [0,1]^{d}", lambda x: np.cos(1 + x @ a), cube(d), value)


def tail(name: str) -> Problem:
    return Problem(name, "P(Z > 5)", lambda z: z > 5, Normal(0, std=1), float(special.ndtr(-5)), needs=("importance",))


def orthant(name: str, d: int, correlation: float, value: float, uncertainty: float = 0.0) -> Problem:
    normal = Normal(np.zeros(d), correlation + (1 - correlation) * np.eye(d))
    return Problem(
        name,
        f"P(all X_i > 0) for {d} normals with correlation {correlation}",
        lambda x: np.all(x > 0, axis=1),
        normal,
        value,
        uncertainty,
    )


ALL: dict[str, Callable[[str], Problem]] = {
    "gauss8": partial(peak, d=8, sharpness=4),
    "peak4": partial(peak, d=4, sharpness=100),
    "peak9": partial(peak, d=9, sharpness=100, needs=("vegas", "laplace")),
    "corner8": corner,
    "ball6": partial(ball, d=6),
    "ball20": partial(ball, d=20, needs=("vegas",)),
    **{f"keister{d}": partial(keister, d=d) for d in (9, 25, 100)},
    "expsum": expsum,
    "cos100": cosine,
    "tail5": tail,
    "orthant10": partial(orthant, d=10, correlation=0.5, value=1 / 11),
    "orthant100": partial(orthant, d=100, correlation=0.3, value=4.24430988855e-4, uncertainty=1e-15),
}
