"""Helpers for the few numbers that each round yields, on which `np.clip` and `np.nan_to_num` are slow."""

import numpy as np

from gpuint.compiler.primitives import Array


def within(x: Array, low: Array, high: Array) -> Array:
    return np.minimum(np.maximum(x, low), high)


def finite_or(x: Array, otherwise: float) -> Array:
    return np.where(np.isfinite(x), x, otherwise)


def scaled(x: Array, exponent: Array) -> Array:
    """x 2^exponent, for exponents of any size."""
    return np.ldexp(x, within(exponent, -5000, 5000))
