"""Integrands on the unit cube with one awkward feature at a random place, and their closed forms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erf

from bench.fresh.drawing import Drawn, log_uniform, unit_cube

Axis = tuple[Callable[[Any], Any], Any]  # a function of each coordinate, and its integrals


def _smooth(rng: np.random.Generator, dim: int) -> Axis:
    a, phase = rng.uniform(1, 12 / dim, dim), rng.uniform(0, 2 * np.pi, dim)
    return lambda x: 1.5 + np.cos(a * x + phase), 1.5 + (np.sin(a + phase) - np.sin(phase)) / a


def _kink(rng: np.random.Generator, dim: int) -> Axis:
    a, u = log_uniform(rng, 0.5, 10, dim), rng.random(dim)
    return lambda x: np.exp(-a * np.abs(x - u)), (2 - np.exp(-a * u) - np.exp(a * u - a)) / a


def _jump(rng: np.random.Generator, dim: int) -> Axis:
    step, u = log_uniform(rng, 0.01, 3, dim), rng.random(dim)
    return lambda x: np.exp(x) + step * (x > u), np.e - 1 + step * (1 - u)


def _resonance(rng: np.random.Generator, dim: int) -> Axis:
    width, u = log_uniform(rng, 1e-4 ** (1 / dim), 0.3, dim), rng.random(dim)
    return lambda x: 1 + width / ((x - u) ** 2 + width**2), 1 + np.arctan((1 - u) / width) + np.arctan(u / width)


def _peak(rng: np.random.Generator, dim: int) -> Axis:
    width, u = log_uniform(rng, 1e-3 ** (1 / dim), 0.3, dim), rng.random(dim)
    inside = np.sqrt(np.pi) / 2 * (erf((1 - u) / width) + erf(u / width))
    return lambda x: 1 + np.exp(-(((x - u) / width) ** 2)) / width, 1 + inside


def _singular_end(rng: np.random.Generator, dim: int) -> Axis:
    power = rng.uniform(-0.9, 0.9, dim)
    return lambda x: x**power * (1 + x), 1 / (1 + power) + 1 / (2 + power)


def _cusp(rng: np.random.Generator, dim: int) -> Axis:
    power, u = rng.uniform(-0.5, 0.9, dim), rng.random(dim)
    return lambda x: np.abs(x - u) ** power, (u ** (1 + power) + (1 - u) ** (1 + power)) / (1 + power)


def _slanted_kink(rng: np.random.Generator, dim: int) -> Drawn:
    """The mean of max(a x - c, 0) is an alternating sum over the cube's corners."""
    a = rng.uniform(0.3, 1, dim)
    c, corners = rng.uniform(0.1, 0.7) * a.sum(), np.indices([2] * dim).reshape(dim, -1).T
    terms = (-1.0) ** (dim - corners.sum(axis=1)) * np.maximum(corners @ a - c, 0) ** (dim + 1)
    value = terms.sum() / np.prod(a * np.arange(2, dim + 2))
    return Drawn("", lambda x: np.maximum(x @ a - c, 0), unit_cube(dim), value)


def _product(axis: Callable[[np.random.Generator, int], Axis]) -> Callable[[np.random.Generator, int], Drawn]:
    def draw(rng: np.random.Generator, dim: int) -> Drawn:
        g, integrals = axis(rng, dim)
        return Drawn("", lambda x: np.prod(g(x), axis=1), unit_cube(dim), float(np.prod(integrals)))

    return draw


FEATURES = {
    "smooth": _product(_smooth),
    "kink": _product(_kink),
    "slanted kink": _slanted_kink,
    "jump": _product(_jump),
    "resonance": _product(_resonance),
    "narrow peak": _product(_peak),
    "singular end": _product(_singular_end),
    "cusp or pole": _product(_cusp),
}
