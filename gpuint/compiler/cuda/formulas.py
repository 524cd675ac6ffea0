"""The operations for which a GPU has something quicker than CUDA's own functions.

CUDA's normal quantile has three branches, which a warp takes one after another. Its float64 functions build each
coefficient with two instructions, where ours read them from constant memory.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial

from gpuint.compiler.math import coefficients as fitted
from gpuint.compiler.math import elementary
from gpuint.compiler.math.elementary import fma, format_of, horner, polynomial, rarely
from gpuint.compiler.math.special import CENTRE, tail_quantile
from gpuint.compiler.math.value import Value, apply

LN2 = math.log(2)
LOG2_ORIGIN = 3  # near where most points lie: in powers of log2(u (1 - u)) plus this, the quantile rounds least


def _library(name: str, *args: Value) -> Value:
    result: Value = args[0].writer.call(name, *args)
    return result


def _in_the_tails(u: Value, rest: Value) -> Value:
    """One warp in 32 has a lane here."""
    return tail_quantile(4 * u * rest)


def _atanh_argument(f: Value) -> Value:
    """f / (2 + f) for |f| < 0.42, as f (2 - f) / 4 times a geometric series. A division has a branch, and a call."""
    ratio = 0.25 * f * f
    square = ratio * ratio
    fourth = square * square
    s = fma(f, 0.5, -ratio)
    for factor in (ratio, square, fma(fourth, fourth, fourth)):
        s = fma(s, factor, s)
    return s


def _central_factor(product: Value) -> Value:
    """The central polynomial of `special.logarithmic_quantile`, from u (1 - u)."""
    if product.dtype == np.float64:
        return polynomial(-CENTRE - elementary.log_of_normal(4 * product, _atanh_argument), fitted.NDTRI)
    # This logarithm is one instruction, whose error costs about an ulp. The polynomial is rewritten in its terms.
    variable = Polynomial([(LOG2_ORIGIN - 2) * LN2 - CENTRE, -LN2])
    terms = Polynomial(fitted.NDTRI["float32"])(variable).coef
    return horner(_library("__log2", product) + LOG2_ORIGIN, list(map(float, terms)))


def _quantile_factor(u: Value, rest: Value) -> Value:
    """ndtri(u) / (2u - 1)."""
    product = u * rest
    return rarely(~(product > math.exp(-2 * CENTRE) / 4), _in_the_tails, [u, rest], _central_factor(product))


def normal_quantile(u: Value, rest: Value) -> Value:
    return (u - rest) * _quantile_factor(u, rest)


def ndtri(u: Value) -> Value:
    # Just under one half, 1 - u is rounded, and u - rest would magnify that.
    return fma(u, 2, -1) * _quantile_factor(u, 1 - u)


def _single_exp(x: Value) -> Value:
    """2^t (1 + r), where r is what the rounding of t = x / log 2 lost. 2^t is one instruction."""
    form, t = format_of(x.dtype), x * (1 / LN2)
    power, r = apply("exp2", t), fma(t, -form.ln2[1], fma(t, -form.ln2[0], x))
    # The bounds keep the correction finite, where the power is zero or infinite.
    return fma(apply("at_most", power, form.largest), apply("at_least", r, -1), power)


FORMULAS: dict[tuple[str, str], Callable[..., Value]] = {
    **{(formula.__name__, dtype): formula for formula in (normal_quantile, ndtri) for dtype in "fd"},
    ("exp", "d"): elementary.any_exp,
    ("exp", "f"): _single_exp,
    ("arctan", "d"): elementary.arctan,
    ("at_most", "f"): partial(_library, "fmin"),
    ("at_least", "f"): partial(_library, "fmax"),
}
