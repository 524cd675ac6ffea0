"""The error function and its kin as straight code, built on `elementary`."""

import math
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from gpuint.compiler.math import coefficients as fitted
from gpuint.compiler.math.elementary import (
    INF,
    any_exp,
    clamp,
    copysign,
    equal,
    fma,
    format_of,
    horner,
    log,
    log1p,
    log_of_normal,
    polynomial,
    rarely,
    sqrt,
    where,
)
from gpuint.compiler.math.value import Value

CENTRE = 3.125  # the central polynomial of the quantile holds for w = -log(4u(1 - u)) up to twice this


def _positive_erfcx(x: Value) -> Value:
    near = clamp(x, 0, 1e18)
    return 0.5 * polynomial((near - 3) / (near + 3), fitted.ERFCX) / (x + 0.5)


def _gaussian(x: Value, factor: float) -> Value:
    """exp(factor x^2) for a power of two, without the rounding of the square."""
    square = x * x
    return any_exp(square * factor, fma(x, x, -square) * factor)


def erfcx(x: Value) -> Value:
    positive = _positive_erfcx(abs(x))
    return where(x < 0, 2 * _gaussian(x, 1) - positive, positive)


def erfc(x: Value) -> Value:
    tail = _positive_erfcx(abs(x)) * _gaussian(x, -1)
    return where(x < 0, 2 - tail, tail)


def erf(x: Value) -> Value:
    far = 1 - _positive_erfcx(abs(x)) * any_exp(-(x * x))
    return where(abs(x) < 1, x * polynomial(x * x, fitted.ERF), copysign(far, x))


def _mills(x: Value) -> Value:
    """ndtr(-|x|) exp(x^2 / 2)."""
    return 0.5 * _positive_erfcx(abs(x) * math.sqrt(0.5))


def ndtr(x: Value) -> Value:
    tail = _mills(x) * _gaussian(x, -0.5)
    return where(x > 0, 1 - tail, tail)


def log_ndtr(x: Value) -> Value:
    mills = _mills(x)
    return where(x > 0, log1p(-mills * _gaussian(x, -0.5)), fma(x * -0.5, x, log(mills)))


def _far_quantile(w: Value) -> Value:
    return where(equal(w, INF), w, sqrt(w) * polynomial(log(w) - 4.75, fitted.NDTRI_FAR))


def tail_quantile(product: Value) -> Value:
    """ndtri(u) / (2u - 1) beyond the central polynomial, from 4u(1 - u)."""
    w = -log(product)
    return rarely(~(w < 16), _far_quantile, [w], polynomial(sqrt(w) - 3.25, fitted.NDTRI_NEAR))


@cache
def stored_table(name: str) -> Any:
    with files(__package__).joinpath(f"{name}.npy").open("rb") as file:
        return np.load(file)


def logarithmic_quantile(u: Value, rest: Value) -> Value:
    """ndtri(u) / (2u - 1). The change of variable is from Giles's erfinv."""
    product = 4 * u * rest
    central = polynomial(-CENTRE - log_of_normal(product), fitted.NDTRI)
    return rarely(~(product > math.exp(-2 * CENTRE)), tail_quantile, [product], central)


def _rational_quantile(u: Value, rest: Value) -> Value:
    """As `logarithmic_quantile`, to the precision of float32. For eight lanes, this beats reading a table."""
    t = sqrt(u * rest)
    t.writer.pause()
    ratio = horner(t, fitted.NDTRI_TOP) / horner(t, fitted.NDTRI_BOTTOM)
    return rarely(~(t >= 2.0**-7), logarithmic_quantile, [t, t], fma(0.25 - t, ratio, fitted.NDTRI_CENTRE))


@cache
def _quantile_nodes() -> Any:
    """In the order of the last four bits of the exponent."""
    return np.roll(stored_table("quantile_nodes"), -512, axis=0)


def _tabled_quantile(u: Value, rest: Value) -> Value:
    """ndtri(u) in float64, by Taylor's series about the nearest number of ten binary digits.

    Since z'' = z z'^2, the value z and the slope z' there give every term.
    """
    form, tail = format_of(u.dtype), where(u < rest, u, rest)
    last = 1 << form.mantissa - 9
    node = (tail.view(form.bits) + last // 2) & -last
    gap, offset = rest - u, tail - node.view(u.dtype)
    u.writer.pause()
    z, slope = u.writer.compute_two("rows", _quantile_nodes(), node, (form.mantissa - 12) // 8, dtype=u.dtype)
    step = slope * offset
    y, square = z * step, step * step
    bend = fma(square, fma(square, 7 / 120, fma(y, 7 / 24, 1 / 6)), horner(y, (1, 1 / 2, 1 / 3, 1 / 4)))
    sign = gap.view(form.bits) & form.pattern(-0.0)
    usual = (fma(step, bend, z).view(form.bits) ^ sign).view(u.dtype)
    return rarely(~(tail >= 2.0**-16), _beyond_the_table, [tail, gap], usual)


def _beyond_the_table(tail: Value, gap: Value) -> Value:
    return -gap * logarithmic_quantile(tail, 1 - tail)


def normal_quantile(u: Value, rest: Value) -> Value:
    """ndtri(u), given 1 - u too."""
    return _tabled_quantile(u, rest) if u.dtype == np.float64 else (u - rest) * _rational_quantile(u, rest)


def ndtri(u: Value) -> Value:
    # Just under one half, 1 - u is rounded, and u - rest would magnify that.
    return _tabled_quantile(u, 1 - u) if u.dtype == np.float64 else fma(u, 2, -1) * _rational_quantile(u, 1 - u)


def gammaln(x: Value) -> Value:
    """Stirling's series, after the recurrence has moved x past 8."""
    small = x < 8
    product = x
    for step in range(1, 8):
        product = product * (x + step)
    y = where(small, x + 8, x)
    inverse = 1 / y
    series = fma(inverse, polynomial(inverse * inverse, fitted.STIRLING), 0.5 * math.log(2 * math.pi) - 0.5)
    usual = fma(y - 0.5, log(y) - 1, series - log(where(small, product, 1.0)))
    usual = where(equal(x, 1) | equal(x, 2), 0.0, where(x > -INF, usual, x))
    return rarely((x < 0) & (x > -INF), "lgamma", [x], usual)
