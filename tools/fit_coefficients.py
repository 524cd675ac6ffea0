"""Fit the polynomials of `gpuint.compiler.math.elementary`: `python tools/fit_coefficients.py`.

Each is the Chebyshev interpolant of lowest degree whose error is under the target, which is
within a small factor of the best possible. A polynomial's variable is centred on its interval
where a centre is listed, since powers of a large variable cancel.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mpmath as mp
import numpy as np

mp.mp.dps = 100
TARGETS = {"float64": mp.mpf(2) ** -54, "float32": mp.mpf(2) ** -25}


class Fit(NamedTuple):
    meaning: str
    function: Callable[[Any], Any]
    low: float
    high: float
    centre: float = 0.0
    share: float = 1.0  # the most that the polynomial's term adds to the result


@cache
def quantile(w: Any) -> Any:
    """ndtri(u) / (2u - 1), where w = -log(4u(1 - u))."""
    gap = mp.sqrt(-mp.expm1(-w))
    log_tail = -w - mp.log(2 * (1 + gap))
    z = mp.findroot(lambda z: mp.log(mp.ncdf(-z)) - log_tail, mp.sqrt(2 * w), tol=1e-80)
    return z / gap


def of_product(product: Any) -> Any:
    """The same, in u(1 - u)."""
    return quantile(-mp.log(4 * product))


def exp_rest(r: Any) -> Any:
    return (mp.expm1(r) - r) / r**2


def scaled_erfc(t: Any) -> Any:
    x = 3 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def odd(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda z: (function(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def stirling(z: Any) -> Any:
    x = 1 / mp.sqrt(z)
    return x * (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2)


FITS = {
    "EXP": Fit("(exp(r) - 1 - r) / r^2", exp_rest, -0.347, 0.3471, 0, 0.03),
    "SHORT_EXP": Fit("the same, on a sixteenth of the range", exp_rest, -0.0217, 0.02171, 0, 0.0001),
    "LOG": Fit("(atanh(s) / s - 1) / z, z = s^2", odd(mp.atanh), 0, 0.02945, 0, 0.002),
    "SIN": Fit("(sin(r) / r - 1) / z, z = r^2", odd(mp.sin), 0, 2.53, 0, 0.6),
    "ATAN": Fit("(atan(t) / t - 1) / z, z = t^2", odd(mp.atan), 0, 0.1716, 0, 0.06),
    "SHORT_ATAN": Fit("the same, for t up to an eighth", odd(mp.atan), 0, 0.01563, 0, 0.0053),
    "ERF": Fit("erf(x) / x, in x^2", lambda z: mp.erf(mp.sqrt(z)) / mp.sqrt(z), 0, 1),
    "ERFCX": Fit("(1 + 2x) erfcx(x), in (x - 3) / (x + 3)", scaled_erfc, -1, 1),
    "NDTRI": Fit("ndtri(u) / (2u - 1), in w = -log(4u(1 - u))", quantile, 0, 6.25, 3.125),
    "NDTRI_NEAR": Fit("the same, in sqrt(w)", lambda s: quantile(s * s), 2.5, 4, 3.25),
    "NDTRI_FAR": Fit(
        "the same over sqrt(w), in log(w)", lambda t: quantile(mp.exp(t)) / mp.exp(t / 2), 2.77, 6.62, 4.75
    ),
    "STIRLING": Fit("x times the remainder of Stirling's series, in x^-2", stirling, 0, 1 / 64, 0, 0.002),
}


def fit(spec: Fit, target: Any) -> list[float]:
    margin = mp.mpf(10) ** -18  # several functions are 0/0 at an end
    interval = [spec.low + margin - spec.centre, spec.high - margin - spec.centre]
    size = min(abs(spec.function(spec.low + (spec.high - spec.low) * k / 8)) for k in range(1, 8))
    for terms in range(2, 40):
        coefficients, error = mp.chebyfit(lambda t: spec.function(t + spec.centre), interval, terms, error=True)
        if error * spec.share < target * size:
            return [float(c) for c in reversed(coefficients)]
    raise ArithmeticError(f"no polynomial fits {spec.meaning}")


def exp_ratio() -> list[float]:
    """a, b, c, d with (r / 2) coth(r / 2) = (a + c z + d z^2) / (a + b z + z^2) at four values of z = r^2.

    The r are the largest zeros of Chebyshev's polynomial of degree 11, as the error of exp(r) goes with r^11.
    """
    roots = [0.3471 * mp.cos(mp.pi * (j + 0.5) / 11) for j in range(4)]
    points = [(r * r, r / 2 * mp.coth(r / 2)) for r in roots]
    solution = mp.lu_solve([[1 - f, -f * z, z, z * z] for z, f in points], [f * z * z for z, f in points])
    return [float(x) for x in solution]


def quantile_ratio() -> tuple[float, list[float], list[float]]:
    """c, P and Q with `of_product(t^2)` = c + (1/4 - t) P(t) / Q(t), at Chebyshev's points in log t. Q is monic."""
    centre, roots = of_product(mp.mpf(1) / 16), [2 ** (3 * mp.cos(mp.pi * (j + 0.5) / 12) - 4) for j in range(12)]
    points = [(t, (of_product(t * t) - centre) / (0.25 - t)) for t in roots]
    rows = [[factor * t**k for factor in (1, -f) for k in range(6)] for t, f in points]
    solution = [float(x) for x in mp.lu_solve(rows, [f * t**6 for t, f in points])]
    return float(centre), solution[:6], [*solution[6:], 1]


def piecewise(function: Callable[[Any], Any], least: float, pieces: int, count: int, terms: int) -> Any:
    """`count` polynomials, from `least` up, with `pieces` to an octave. Each is about the middle of its piece."""
    rows = []
    for k in range(count):
        octave = least * mp.mpf(2) ** (k // pieces)
        half = octave / pieces / 2
        middle = octave + (2 * (k % pieces) + 1) * half
        nodes = [mp.cos(mp.pi * (j + 0.5) / terms) for j in range(terms)]
        values = [function(middle + half * t) for t in nodes]
        solution = mp.lu_solve([[t**j for j in range(terms)] for t in nodes], values)
        rows.append([float(solution[j] / half**j) for j in range(terms)])
    return np.array(rows)


def quantile_nodes() -> Any:
    """ndtri and its slope at 512 points in each of the 16 octaves below 1."""
    nodes = np.outer(2.0 ** np.arange(-16, 0), 1 + np.arange(512) / 512).ravel()
    quantiles = [mp.sqrt(2) * mp.erfinv(2 * mp.mpf(u) - 1) for u in nodes.tolist()]
    return np.array([[z, 1 / mp.npdf(z)] for z in quantiles], float)


def listed(numbers: list[float], indent: int) -> list[str]:
    return [" " * indent + ", ".join(map(repr, numbers[i : i + 4])) + "," for i in range(0, len(numbers), 4)]


def main() -> None:
    lines = ['"""Polynomials, lowest power first. Written by tools/fit_coefficients.py: do not edit."""', ""]
    lines += ["# fmt: off"]
    for name, spec in FITS.items():
        lines += [f"# {spec.meaning}" + (f", less {spec.centre}" if spec.centre else ""), f"{name} = {{"]
        for dtype, target in TARGETS.items():
            lines += [f'    "{dtype}": (', *listed(fit(spec, target), 8), "    ),"]
        lines += ["}"]
    lines += ["# a, b, c, d: exp(r) - 1 = odd / (a + c r^2 + d r^4 - odd / 2), where odd = r (a + b r^2 + r^4)"]
    lines += [f"EXP_RATIO = {tuple(exp_ratio())}"]
    centre, top, bottom = quantile_ratio()
    lines += [
        "# ndtri(u) / (2u - 1) = centre + (1/4 - t) top(t) / bottom(t) in float32, for t = sqrt(u (1 - u)) >= 2^-7"
    ]
    lines += [
        f"NDTRI_CENTRE = {centre}",
        "NDTRI_TOP = (",
        *listed(top, 4),
        ")",
        "NDTRI_BOTTOM = (",
        *listed(bottom, 4),
        ")",
    ]
    path = Path(__file__).parent.parent / "gpuint" / "compiler" / "math" / "coefficients.py"
    path.write_text("\n".join(lines) + "\n")
    np.save(path.with_name("quantile_nodes.npy"), quantile_nodes())
    for dtype, terms in (("float64", 15), ("float32", 7)):
        np.save(path.with_name(f"quantile_halves_{dtype}.npy"), piecewise(of_product, 2**-18, 2, 32, terms))


if __name__ == "__main__":
    main()
