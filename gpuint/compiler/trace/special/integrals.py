"""The exponential, trigonometric and Fresnel integrals and the dilogarithm: a series near 0, a fitted form beyond."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.trace.special import coefficients as fitted
from gpuint.compiler.trace.special.evaluation import (
    Formula,
    both,
    continued_fraction,
    is_whole,
    leave_to_scipy,
    only,
    polynomial,
    recur,
    select,
    series,
    sin_pi,
    where,
)

FAR_EI, FAR_SI, FAR_FRESNEL = 45, 8, 2  # where the fits of asymptotic forms begin


def exp1(x: Any) -> Any:
    near = x * polynomial(x, fitted.E1) - np.euler_gamma - np.log(x)
    return np.where(x > 1, polynomial(np.sqrt(1 / x) - 0.5, fitted.E1_FAR) / x * np.exp(-x), near)


def expi(x: Any) -> Any:
    terms = series(only((x >= 0) & (x < FAR_EI), x), lambda k: x * (1 / (k + 1)), lambda k: 1 / k)
    far = np.exp(x) * polynomial(1 / x, fitted.EI_FAR) / x
    cases = (x < 0, -exp1(-x)), (x == np.inf, x), (x >= FAR_EI, far)
    return select(*cases, otherwise=np.euler_gamma + np.log(x) + terms)


def expn(n: Any, x: Any) -> Any:
    """By a recurrence from E1 where that is stable, and by Legendre's continued fraction beyond."""
    leave_to_scipy(~is_whole(n) | (n > 1000), "expn of an order that is not whole, or is above 1000")
    fall = np.exp(-x)
    (near,) = recur(lambda k, last: [(fall - x * last) * (1 / k)], only(n <= 1000, n - 1), [exp1(x)])
    far = both(n > 1, (x > 2) & (fall > 0))
    fraction = continued_fraction(only(far, x + n), lambda k: (-k * (n + (k - 1)), x + (n + 2 * k)))
    cases = (x == 0, where(n > 1, 1 / (n - 1), np.inf)), (n == 0, fall / x), (fall == 0, 0.0), (far, fall / fraction)
    return only((n >= 0) & (x >= 0), select(*cases, otherwise=near))


def sici(x: Any) -> tuple[Any, Any]:
    leave_to_scipy(x == -np.inf, "sici of -inf")
    size, centred, r = np.abs(x), x * x - FAR_SI**2 / 2, 1 / (x * x)
    f, g = polynomial(r, fitted.SICI_F) / size, polynomial(r, fitted.SICI_G) * r
    angle = np.where(x == np.inf, 0.0, size)
    sin, cos = np.sin(angle), np.cos(angle)
    si = np.where(size < FAR_SI, size * polynomial(centred, fitted.SI), math.pi / 2 - (f * cos + g * sin))
    near = np.euler_gamma + np.log(size) + x * x * polynomial(centred, fitted.CI)
    return np.copysign(si, x), np.where(size < FAR_SI, near, f * sin - g * cos)


def shichi(x: Any) -> tuple[Any, Any]:
    leave_to_scipy(np.abs(x) > 700, "shichi that overflows")
    size = np.abs(x)
    near, far = only(size < FAR_EI, size), np.exp(size) * polynomial(1 / size, fitted.EI_FAR) / (2 * size)
    shi = series(near, lambda k: x * x * (1 / (2 * k * (2 * k + 1))), lambda k: 1 / (2 * k - 1))
    chi = series(near * near / 2, lambda k: x * x * (1 / ((2 * k + 1) * (2 * k + 2))), lambda k: 1 / (2 * k))
    chi = np.euler_gamma + np.log(size) + chi
    return np.copysign(np.where(size < FAR_EI, shi, far), x), np.where(size < FAR_EI, chi, far)


def fresnel(x: Any) -> tuple[Any, Any]:
    leave_to_scipy(np.isfinite(x) & np.isinf(np.pi * x * x), "fresnel of so large a number")
    size = np.minimum(np.abs(x), 1e20)
    square = size * size
    centred, r = square * square - FAR_FRESNEL**4 / 2, 1 / (square * square)
    f, g = polynomial(r, fitted.FRESNEL_F), polynomial(r, fitted.FRESNEL_G) / square
    sin, cos = sin_pi(square / 2) / (math.pi * size), sin_pi(square / 2 + 0.5) / (math.pi * size)
    s = np.where(size < FAR_FRESNEL, size * square * polynomial(centred, fitted.FRESNEL_S), 0.5 - (f * cos + g * sin))
    c = np.where(size < FAR_FRESNEL, size * polynomial(centred, fitted.FRESNEL_C), 0.5 + (f * sin - g * cos))
    return np.copysign(s, x), np.copysign(c, x)


def spence(x: Any) -> Any:
    """Li2(1 - x). Inversion and reflection bring x to [1/2, 1], where the series in log x is short."""
    y, log = np.where(x > 1, 1 / x, x), np.abs(np.log(x))
    u = np.where(y < 0.5, -np.log1p(-y), log)
    value = u * (polynomial(u * u, fitted.DILOGARITHM) - u / 4)
    value = np.where(y < 0.5, math.pi**2 / 6 - log * u - value, value)
    return select((x == 0, math.pi**2 / 6), (x > 1, -value - log * log / 2), otherwise=value)


FORMULAS: dict[Any, Formula] = {special.exp1: exp1, special.expi: expi, special.expn: expn, special.spence: spence}
