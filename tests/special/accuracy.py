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


def wave(v, x):
    """The size of J and Y where they oscillate."""
    return mp.sqrt(2 / mp.pi / abs(x)) if abs(x) > max(abs(v) - 3, 0.5) or v < 0 else 0


def scaled(function, sign):
    return lambda v, x: function(v, x) * mp.exp(sign * abs(x))


def besselk(v, x):
    """Just off a whole order, at which mpmath is slow."""
    return mp.besselk(v + mp.mpf(1e-25), x)


def bessely(v, x):
    return mp.bessely(v + mp.mpf(1e-25), x) if v == int(v) else mp.bessely(v, x)


def fitted_rows(letter, function, bound, end, floor=lambda v, x: 0, suffix=""):
    regions = each(between(0, 16), sizes(1e-200, 1), sizes(1, end))
    return {f"{letter}{n}{suffix}": Row(bound, partial(function, n), regions, partial(floor, n)) for n in (0, 1)}


def orders(end, least=-9):
    v = between(10, 200)
    return [
        (between(least, 9), between(0, 20)),
        (whole(2 * least, 60) / 2, sizes(1e-6, end)),
        (between(0, 60), sizes(0.1, end)),
        (v, v * between(0.3, 2)),
    ]


def whole_orders(end):
    return [(whole(0, 9), between(0, 20)), (whole(0, 60), sizes(1e-3, end))]


def spherical(function):
    return lambda n, x: mp.sqrt(mp.pi / 2 / x) * function(n + 0.5, x)


def hankel(sign):
    return lambda v, x: mp.besselj(v, x) + sign * 1j * bessely(v, x)


FITTED = {
    **fitted_rows("j", mp.besselj, 1e-14, 1e12, wave),
    **fitted_rows("y", bessely, 1e-14, 1e12, wave),
    **fitted_rows("i", mp.besseli, 1e-14, 700),
    **fitted_rows("k", besselk, 1e-14, 700),
    **fitted_rows("i", scaled(mp.besseli, -1), 1e-14, 1e12, suffix="e"),
    **fitted_rows("k", scaled(besselk, 1), 1e-14, 1e12, suffix="e"),
}
BESSEL = {
    **{name: Row(1e-12, mp.besselj, orders(1e8), wave) for name in ("jv", "jve")},
    **{name: Row(1e-12, bessely, orders(1e8), wave) for name in ("yv", "yve")},
    "iv": Row(1e-12, mp.besseli, orders(700, -1)),
    "ive": Row(1e-12, scaled(mp.besseli, -1), orders(1e8), lambda v, x: v < -1 and mp.besseli(-v, x) / mp.exp(x)),
    "kv": Row(1e-13, besselk, orders(700)),
    "kve": Row(1e-13, scaled(besselk, 1), orders(1e8)),
    "yn": Row(1e-12, bessely, whole_orders(1e8), wave),
    "kn": Row(1e-13, besselk, whole_orders(700)),
    "hankel1": Row(1e-12, hankel(1), orders(1e8)[:1]),
    "hankel2": Row(1e-12, hankel(-1), whole_orders(1e8)[:1]),
    "spherical_jn": Row(1e-12, spherical(mp.besselj), whole_orders(1e8), spherical(wave)),
    "spherical_yn": Row(1e-12, spherical(mp.bessely), whole_orders(1e8), spherical(wave)),
    "spherical_in": Row(1e-12, spherical(mp.besseli), whole_orders(700)),
    "spherical_kn": Row(1e-13, spherical(mp.besselk), whole_orders(700)),
    "airy": Row(
        1e-12,
        lambda x: [f(x, derivative=k) for f in (mp.airyai, mp.airybi) for k in (0, 1)],
        each(between(-4, 4), between(-100, 100)),
        lambda x: 0.3 * (x < 0),
    ),
}


def incomplete_regions():
    return [(between(-9, 9), between(0, 1)), (between(0, 1.5), 1 - sizes(1e-9, 1e5))]


def carlson_regions():
    return [(sizes(1e-9, 1e9), sizes(1e-9, 1e9), sizes(1e-9, 1e9)), (0 * between(0, 1), between(0, 2), between(0, 2))]


INTEGRALS = {
    "exp1": Row(1e-14, mp.e1, each(between(0, 5), sizes(1e-200, 1), sizes(1, 700))),
    "expi": Row(1e-14, mp.ei, each(between(-5, 60), signed(1e-9, 700)), lambda x: x > 0),
    "expn": Row(1e-13, mp.expint, [(whole(0, 9), between(0, 5)), (whole(0, 99), sizes(1e-9, 700))]),
    "sici": Row(1e-13, lambda x: [mp.si(x), mp.ci(x)], each(between(0, 16), sizes(1e-9, 1e9)), lambda x: min(x, 1 / x)),
    "shichi": Row(1e-14, lambda x: [mp.shi(x), mp.chi(x)], each(between(0, 60), sizes(1e-9, 700)), lambda x: min(x, 1)),
    "fresnel": Row(1e-13, lambda x: [mp.fresnels(x), mp.fresnelc(x)], each(between(-4, 4), signed(1e-9, 100))),
    "spence": Row(
        1e-14, lambda x: mp.polylog(2, 1 - x), each(between(0.3, 1.7), sizes(4, 1e30), 1 + signed(1e-9, 0.5))
    ),
    "ellipk": Row(1e-14, mp.ellipk, each(between(0, 1), 1 - sizes(1e-15, 1e15))),
    "ellipe": Row(1e-14, mp.ellipe, each(between(0, 1), 1 - sizes(1e-15, 1e15))),
    "ellipkm1": Row(1e-14, lambda p: mp.pi / 2 / mp.agm(1, mp.sqrt(p)), each(sizes(1e-300, 1e300))),
    "ellipkinc": Row(1e-14, mp.ellipf, incomplete_regions()),
    "ellipeinc": Row(1e-14, mp.ellipe, incomplete_regions()),
    "elliprf": Row(1e-14, mp.elliprf, carlson_regions()),
    "elliprd": Row(1e-14, mp.elliprd, carlson_regions()),
}


def polynomial_row(exact, low, high, *parameters):
    """Near a zero, the size of a polynomial is that of its neighbours in degree."""

    def floor(n, *args):
        return abs(exact(n + 1, *args) * exact(max(n - 1, 0), *args)) ** 0.5

    degrees = whole(0, 9), whole(0, 100)
    return Row(
        1e-12, exact, [(n, *(between(*each) for each in parameters), between(low, high)) for n in degrees], floor
    )


def shifted_jacobi(n, p, q, x):
    return mp.jacobi(n, p - q, q - 1, 2 * x - 1) / mp.binomial(2 * n + p - 1, n)


def associated(m, n, x):
    """By Rodrigues's formula, in which the derivative is one of Gegenbauer's polynomials."""
    if m < 0:
        return (-1) ** m * mp.factorial(n + m) / mp.factorial(n - m) * associated(-m, n, x)
    return (-1) ** m * mp.fac2(2 * m - 1) * (1 - x * x) ** (m / 2) * mp.gegenbauer(n - m, m + 0.5, x)


def harmonic_orders():
    n = whole(0, 60)
    return np.rint(n * between(-1, 1)), n


ORTHOGONAL = {
    "eval_legendre": polynomial_row(mp.legendre, -1.2, 1.2),
    "eval_sh_legendre": polynomial_row(lambda n, x: mp.legendre(n, 2 * x - 1), 0, 1),
    "eval_chebyt": polynomial_row(mp.chebyt, -1.2, 1.2),
    "eval_chebyu": polynomial_row(mp.chebyu, -1.2, 1.2),
    "eval_chebyc": polynomial_row(lambda n, x: 2 * mp.chebyt(n, x / 2), -2, 2),
    "eval_chebys": polynomial_row(lambda n, x: mp.chebyu(n, x / 2), -2, 2),
    "eval_sh_chebyt": polynomial_row(lambda n, x: mp.chebyt(n, 2 * x - 1), 0, 1),
    "eval_sh_chebyu": polynomial_row(lambda n, x: mp.chebyu(n, 2 * x - 1), 0, 1),
    "eval_hermite": polynomial_row(mp.hermite, -15, 15),
    "eval_hermitenorm": polynomial_row(lambda n, x: mp.hermite(n, x / mp.sqrt(2)) / mp.sqrt(2) ** n, -15, 15),
    "eval_laguerre": polynomial_row(lambda n, x: mp.laguerre(n, 0, x), 0, 40),
    "eval_genlaguerre": polynomial_row(mp.laguerre, 0, 40, (-0.9, 20)),
    "eval_gegenbauer": polynomial_row(mp.gegenbauer, -1.2, 1.2, (-0.4, 9)),
    "eval_jacobi": polynomial_row(mp.jacobi, -1.2, 1.2, (-0.9, 9), (-0.9, 9)),
    "eval_sh_jacobi": polynomial_row(shifted_jacobi, 0, 1, (3, 9), (0.1, 3)),
    "lpmv": Row(
        1e-12, associated, [(*harmonic_orders(), between(-1, 1))], lambda m, n, x: abs(associated(m, n + 1, x))
    ),
}
if hasattr(special, "sph_harm_y"):
    angles = between(0, np.pi), between(-7, 7)
    ORTHOGONAL["sph_harm_y"] = Row(1e-12, mp.spherharm, [(*harmonic_orders()[::-1], *angles)], lambda *args: 0.1)


def faddeeva(z):
    return mp.exp(-z * z) * mp.erfc(-1j * z)


def voigt(x, sigma, gamma):
    return faddeeva(mp.mpc(x, gamma) / sigma / mp.sqrt(2)).real / sigma / mp.sqrt(2 * mp.pi)


def owens_t(h, a):
    with mp.workdps(20):
        pieces = [0, *(t for t in (1, 4, 16) if t < abs(a)), abs(a)]
        integral = mp.quad(lambda t: mp.exp(-((h * t) ** 2) / 2) / (1 + t * t), pieces)
    return mp.sign(a) * integral * mp.exp(-h * h / 2) / (2 * mp.pi)


OTHERS = {
    "wofz": Row(
        1e-13, faddeeva, each(between(-9, 9) + 1j * between(-2, 9), signed(1e-9, 1e12) + 1j * sizes(1e-9, 1e12))
    ),
    "dawsn": Row(
        1e-14, lambda x: mp.sqrt(mp.pi) / 2 * mp.exp(-x * x) * mp.erfi(x), each(between(-9, 9), signed(1e-12, 1e12))
    ),
    "erfi": Row(1e-13, mp.erfi, each(between(-25, 25), signed(1e-12, 9))),
    "voigt_profile": Row(
        1e-13,
        voigt,
        [(between(-9, 9), between(0.5, 2), sizes(1e-15, 9)), (signed(1e-3, 1e6), sizes(1e-3, 9), sizes(1e-3, 9))],
    ),
    "owens_t": Row(1e-13, owens_t, [(between(-12, 12), signed(1e-2, 50))]),
    "lambertw": Row(1e-14, mp.lambertw, each(between(-0.36, 3), sizes(1e-300, 1e300))),
    "zeta": Row(1e-14, mp.zeta, [(1 + sizes(1e-6, 30), sizes(1e-3, 30))]),
    "polygamma": Row(1e-14, mp.psi, [(whole(1, 9), sizes(1e-6, 1e6))]),
    "factorial": Row(1e-12, mp.factorial, each(whole(0, 170), between(0, 170))),
    "comb": Row(1e-12, mp.binomial, [(whole(0, 500), whole(0, 200))]),
}

FAMILIES = GAMMA, INCOMPLETE, QUANTILES, TRANSFORMS, FITTED, BESSEL, INTEGRALS, ORTHOGONAL, OTHERS
ROWS = {name: row for family in FAMILIES for name, row in family.items()}
