"""Fit the polynomials of `gpuint.compiler.maths`: `python tools/fit_coefficients.py`.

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


def scaled_erfc(t: Any) -> Any:
    x = 3 * (1 + t) / (1 - t)
    return (1 + 2 * x) * mp.exp(x * x) * mp.erfc(x)


def odd(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda z: (function(mp.sqrt(z)) / mp.sqrt(z) - 1) / z


def stirling(z: Any) -> Any:
    x = 1 / mp.sqrt(z)
    return x * (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2)


FITS = {
    "EXP": Fit("(exp(r) - 1 - r) / r^2", lambda r: (mp.expm1(r) - r) / r**2, -0.347, 0.3471, 0, 0.03),
    "LOG": Fit("(atanh(s) / s - 1) / z, z = s^2", odd(mp.atanh), 0, 0.02945, 0, 0.002),
    "SIN": Fit("(sin(r) / r - 1) / z, z = r^2", odd(mp.sin), 0, 2.53, 0, 0.6),
    "ATAN": Fit("(atan(t) / t - 1) / z, z = t^2", odd(mp.atan), 0, 0.1716, 0, 0.06),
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


def quantile_pieces(octaves: int = 14, pieces: int = 16, terms: int = 8) -> Any:
    """ndtri(u) / (2u - 1) for u up to 1/2: a polynomial for each sixteenth of an octave, about its middle."""
    rows = []
    for k in range(octaves * pieces + 1):
        octave = mp.mpf(2) ** (k // pieces - octaves - 1)
        half = octave / pieces / 2
        middle = octave + (2 * (k % pieces) + 1) * half
        nodes = [mp.cos(mp.pi * (j + 0.5) / terms) for j in range(terms)]
        values = [quantile(-mp.log(4 * (middle + half * t) * (1 - middle - half * t))) for t in nodes]
        solution = mp.lu_solve([[t**j for j in range(terms)] for t in nodes], values)
        rows.append([float(solution[j] / half**j) for j in range(terms)])
    return np.array(rows)


def main() -> None:
    lines = ['"""Polynomials, lowest power first. Written by tools/fit_coefficients.py: do not edit."""', ""]
    lines += ["# fmt: off"]
    for name, spec in FITS.items():
        lines += [f"# {spec.meaning}" + (f", less {spec.centre}" if spec.centre else ""), f"{name} = {{"]
        for dtype, target in TARGETS.items():
            numbers = [repr(c) for c in fit(spec, target)]
            rows = [", ".join(numbers[i : i + 4]) for i in range(0, len(numbers), 4)]
            lines += [f'    "{dtype}": (', *(f"        {row}," for row in rows), "    ),"]
        lines += ["}"]
    path = Path(__file__).parent.parent / "gpuint" / "compiler" / "coefficients.py"
    path.write_text("\n".join(lines) + "\n")
    np.save(path.with_name("quantile_pieces.npy"), quantile_pieces())


if __name__ == "__main__":
    main()
