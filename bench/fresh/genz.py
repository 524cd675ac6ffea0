"""The six families of Genz (1984) on the unit cube. Each axis has a sharpness a and a centre u."""

import math
from decimal import Decimal, localcontext

import numpy as np
from scipy.special import erf

from bench.fresh.drawing import Drawn, log_uniform, pick, unit_cube

DIMENSIONS = (2, 3, 5, 8, 12, 20)
DIFFICULTY = (0.5, 4.0)  # the sum of the sharpnesses, as a multiple of the family's customary one
LEAST_OSCILLATORY = 0.01  # an integral that all but cancels has no useful relative error


def _axes(rng: np.random.Generator, customary: float) -> tuple[np.ndarray, np.ndarray]:
    dim = pick(rng, DIMENSIONS)
    shares, centres = rng.uniform(0.1, 0.9, (2, dim))
    return shares / shares.sum() * customary * log_uniform(rng, *DIFFICULTY), centres


def _summary(a: np.ndarray) -> str:
    return f"d={len(a)}, difficulty {a.sum():.3g}"


def oscillatory(rng: np.random.Generator) -> Drawn:
    value = 0.0
    while abs(value) < LEAST_OSCILLATORY:
        a, u = _axes(rng, 9.0)
        phase = 2 * np.pi * u[0]
        value = np.cos(phase + a.sum() / 2) * np.prod(np.sin(a / 2) / (a / 2))
    return Drawn(_summary(a), lambda x: np.cos(phase + x @ a), unit_cube(len(a)), value)


def product_peak(rng: np.random.Generator) -> Drawn:
    a, u = _axes(rng, 7.25)
    value = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
    return Drawn(_summary(a), lambda x: np.prod(1 / (a**-2 + (x - u) ** 2), axis=1), unit_cube(len(a)), value)


def _corner_integral(multiples: list[int], step: float) -> float:
    """The alternating sum over the cube's corners, grouped by their value of x @ a. It cancels, hence the digits."""
    signed_counts = np.zeros(sum(multiples) + 1, np.int64)
    signed_counts[0] = 1
    for multiple in multiples:
        signed_counts -= np.roll(signed_counts, multiple)
    with localcontext(prec=80):
        total = sum(count / (1 + k * Decimal(step)) for k, count in enumerate(signed_counts.tolist()))
        return float(total / math.factorial(len(multiples)) / math.prod(k * Decimal(step) for k in multiples))


def corner_peak(rng: np.random.Generator) -> Drawn:
    """The sharpnesses are multiples of one step, so that the closed form has some thousand terms rather than 2^d."""
    a, _ = _axes(rng, 1.85)
    dim, step = len(a), float(a.max()) / 100
    multiples = np.rint(a / step).astype(int)
    a = multiples * step
    value = _corner_integral(multiples.tolist(), step)
    return Drawn(_summary(a), lambda x: (1 + x @ a) ** -(dim + 1), unit_cube(dim), value)


def gaussian(rng: np.random.Generator) -> Drawn:
    a, u = _axes(rng, 7.03)
    value = np.prod(np.sqrt(np.pi) / (2 * a) * (erf(a * (1 - u)) + erf(a * u)))
    return Drawn(_summary(a), lambda x: np.exp(-np.sum((a * (x - u)) ** 2, axis=1)), unit_cube(len(a)), value)


def continuous(rng: np.random.Generator) -> Drawn:
    a, u = _axes(rng, 20.4)
    value = np.prod(-(np.expm1(-a * u) + np.expm1(-a * (1 - u))) / a)
    return Drawn(_summary(a), lambda x: np.exp(-np.sum(a * np.abs(x - u), axis=1)), unit_cube(len(a)), value)


def discontinuous(rng: np.random.Generator) -> Drawn:
    a, u = _axes(rng, 4.3)

    def f(x: np.ndarray) -> np.ndarray:
        return np.where((x[:, 0] < u[0]) & (x[:, 1] < u[1]), np.exp(x @ a), 0.0)

    ends = np.concatenate([u[:2], np.ones(len(a) - 2)])
    return Drawn(_summary(a), f, unit_cube(len(a)), np.prod(np.expm1(a * ends) / a))
