"""The stated accuracy of each special function: its exact value, where it is measured, and the bound there.

An error is relative to the exact value, or to `floor` if that is larger, as it is near a zero of the function.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy import special

COUNT = int(os.environ.get("GPUINT_POINTS", 8))  # in each region
RNG = np.random.default_rng(0)


class Row(NamedTuple):
    bound: float
    exact: Callable
    regions: list  # each holds a column for each argument
    floor: Callable = lambda *args: 0


def between(low, high):
    return RNG.uniform(low, high, COUNT)


def sizes(low, high):
    return np.exp(between(np.log(low), np.log(high)))


def signed(low, high):
    return sizes(low, high) * RNG.choice([-1, 1], COUNT)


def whole(low, high):
    return RNG.integers(low, high + 1, COUNT).astype(float)


def each(*columns):
    """Regions of one argument."""
    return [(column,) for column in columns]


def one(*args):
    return 1


def inverse(function, guess):
    """By a step of the secant method from SciPy's value, which is right to many digits."""

    def solve(*args):
        *parameters, target = args
        x = mp.mpf(guess(*map(float, args)))
        if not 1e-300 < abs(x) < 1e300 or x == 1:
            return mp.nan
        value, step = function(*parameters, x), x * mp.mpf(1e-22)
        return x + (target - value) * step / (function(*parameters, x + step) - value)

    return solve


# The gamma function's kin

GAMMA = {
    "psi": Row(2e-15, mp.digamma, each(between(0, 12), sizes(1e-300, 1e300), between(-30, 0)), one),
    "rgamma": Row(1e-12, mp.rgamma, each(between(-9, 9), signed(1e-300, 170))),
    "beta": Row(1e-12, mp.beta, [(sizes(1e-5, 300), sizes(1e-5, 1e9)), (between(0, 9), between(0, 9))]),
    "betaln": Row(2e-14, lambda a, b: mp.log(mp.beta(a, b)), [(sizes(1e-9, 1e9), sizes(1e-9, 1e9))], one),
    "poch": Row(1e-12, mp.rf, [(between(-9, 9), whole(-9, 20)), (sizes(1e-3, 1e9), between(0, 30))]),
    "binom": Row(1e-12, mp.binomial, [(whole(0, 500), whole(0, 200)), (between(-1, 60), between(-9, 60))]),
}


def lower_gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True) if x < a else 1 - upper_gamma(a, x)


def upper_gamma(a, x):
    return mp.gammainc(a, x, regularized=True) if x >= a else 1 - lower_gamma(a, x)


def lower_beta(a, b, x, y=None):
    """Through a series of positive terms."""
    y = mp.fsub(1, x, exact=True) if y is None else y
    if x > (a + 1) / (a + b + 2):
        return 1 - lower_beta(b, a, y, x)
    return x**a * y**b / (a * mp.beta(a, b)) * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6)


def upper_beta(a, b, x):
    return lower_beta(b, a, mp.fsub(1, x, exact=True), x)


def student(df, t):
    tail = lower_beta(df / 2, mp.mpf(0.5), df / (df + t * t), t * t / (df + t * t)) / 2
    return tail if t < 0 else 1 - tail


def fisher(m, n, x):
    return lower_beta(m / 2, n / 2, m * x / (m * x + n), n / (m * x + n))


def gamma_regions():
    a = sizes(1, 1e4)
    return [
        (sizes(1e-6, 1), sizes(1e-9, 50)),
        (between(0, 30), between(0, 60)),
        (a, a * np.exp(between(-6, 6) / a**0.5)),
    ]


def beta_regions():
    a, b = sizes(1, 1e3), sizes(1, 1e3)
    near_the_mean = special.expit(np.log(a / b) + between(-5, 5) * np.sqrt(1 / a + 1 / b))
    return [(sizes(1e-4, 30), sizes(1e-4, 30), special.expit(between(-15, 15))), (a, b, near_the_mean)]


def quantiles(count):
    shapes = partial(sizes, 0.3, 1e3)
    return [(*(shapes() for _ in range(count)), p) for p in (between(0, 1), sizes(1e-30, 0.1))]


def quantile_row(name, function, count):
    return {name: Row(1e-12, inverse(function, getattr(special, name)), quantiles(count))}


INCOMPLETE = {
    "gammainc": Row(1e-12, lower_gamma, gamma_regions()),
    "gammaincc": Row(1e-12, upper_gamma, gamma_regions()),
    "betainc": Row(1e-12, lower_beta, beta_regions()),
    "betaincc": Row(1e-12, upper_beta, beta_regions()),
    "chdtr": Row(1e-12, lambda df, x: lower_gamma(df / 2, x / 2), gamma_regions()),
    "chdtrc": Row(1e-12, lambda df, x: upper_gamma(df / 2, x / 2), gamma_regions()),
    "pdtr": Row(1e-12, lambda k, mean: upper_gamma(mp.floor(k) + 1, mean), gamma_regions()),
    "pdtrc": Row(1e-12, lambda k, mean: lower_gamma(mp.floor(k) + 1, mean), gamma_regions()),
    "bdtr": Row(1e-12, lambda k, n, p: upper_beta(k + 1, n - k, p), [(whole(0, 49), whole(50, 99), between(0, 1))]),
    "bdtrc": Row(1e-12, lambda k, n, p: lower_beta(k + 1, n - k, p), [(whole(0, 49), whole(50, 99), between(0, 1))]),
    "stdtr": Row(1e-12, student, [(sizes(0.1, 1e3), signed(1e-9, 1e6)), (sizes(1, 1e3), between(-5, 5))]),
    "fdtr": Row(1e-12, fisher, [(sizes(0.1, 300), sizes(0.1, 300), sizes(1e-3, 1e3))]),
    "fdtrc": Row(1e-12, lambda m, n, x: fisher(n, m, 1 / x), [(sizes(0.1, 300), sizes(0.1, 300), sizes(1e-3, 1e3))]),
}
QUANTILES = {
    **quantile_row("gammaincinv", lower_gamma, 1),
    **quantile_row("gammainccinv", upper_gamma, 1),
    **quantile_row("chdtri", lambda df, x: upper_gamma(df / 2, x / 2), 1),
    **quantile_row("betaincinv", lower_beta, 2),
    **quantile_row("betainccinv", upper_beta, 2),
    **quantile_row("fdtri", fisher, 2),
    **quantile_row("stdtrit", student, 1),
}


def boxcox(log, power):
    return mp.expm1(power * log) / power


def log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def pairs():
    x = sizes(1e-9, 1e9)
    return [(sizes(1e-9, 1e9), sizes(1e-9, 1e9)), (x, x * (1 + signed(1e-9, 0.9)))]


TRANSFORMS = {
    "erfinv": Row(2e-15, mp.erfinv, each(between(-1, 1), signed(1e-300, 1), 1 - sizes(1e-15, 1))),
    "ndtri_exp": Row(2e-15, inverse(log_ndtr, special.ndtri_exp), each(-sizes(1e-30, 1e9), -between(0, 900)), one),
    "exprel": Row(2e-15, lambda x: mp.expm1(x) / x, each(signed(1e-20, 700))),
    "cosm1": Row(2e-15, lambda x: -2 * mp.sin(x / 2) ** 2, each(signed(1e-20, 700))),
    "entr": Row(2e-15, lambda x: -x * mp.log(x), each(sizes(1e-20, 1e20))),
    "rel_entr": Row(2e-15, lambda x, y: x * mp.log(x / y), pairs()),
    "kl_div": Row(2e-14, lambda x, y: x * mp.log(x / y) - x + y, pairs()),
    "huber": Row(2e-15, lambda d, r: (r * r - max(abs(r) - d, 0) ** 2) / 2, [(between(0, 3), between(-5, 5))]),
    "powm1": Row(2e-14, mp.powm1, [(sizes(1e-3, 1e3), signed(1e-12, 5))]),
    "boxcox": Row(2e-14, lambda x, power: boxcox(mp.log(x), power), [(sizes(1e-3, 1e3), signed(1e-12, 5))]),
    "boxcox1p": Row(2e-14, lambda x, power: boxcox(mp.log1p(x), power), [(sizes(1e-9, 1e3), signed(1e-12, 5))]),
    "inv_boxcox": Row(2e-14, lambda y, p: mp.exp(mp.log1p(p * y) / p), [(between(0, 9), sizes(1e-12, 5))]),
    "inv_boxcox1p": Row(2e-14, lambda y, p: mp.expm1(mp.log1p(p * y) / p), [(sizes(1e-9, 9), sizes(1e-12, 5))]),
}

FAMILIES = {"gamma": GAMMA, "incomplete": INCOMPLETE, "quantiles": QUANTILES, "transforms": TRANSFORMS}
ROWS = {name: row for family in FAMILIES.values() for name, row in family.items()}
