"""Fit the polynomials of `gpuint.compiler.trace.special`, in float64 alone: `python -m tools.fit_special`."""

from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from pathlib import Path
from typing import Any

import mpmath as mp

from tools.fit_coefficients import TARGETS, Fit, fit, listed

Function = Callable[[Any], Any]


def in_square(function: Function) -> Function:
    return lambda z: function(mp.sqrt(z))


def in_power(power: float, function: Function) -> Function:
    """The function of t = x^power."""
    return lambda t: function(t ** (mp.mpf(1) / power))


def digamma_rest(x: Any) -> Any:
    return (mp.log(x) - 1 / (2 * x) - mp.digamma(x)) * x * x


@cache
def scaled_k(n: int, z: Any) -> Any:
    """K(n, z) over the first term of its asymptotic series. At z = -ix it is Hankel's P + iQ."""
    return (
        mp.hyp2f0(0.5 + n, 0.5 - n, -1 / (2 * z))
        if abs(z) > 150
        else mp.besselk(n, z) * mp.exp(z) * mp.sqrt(2 * z / mp.pi)
    )


def bessel_fits(n: int) -> dict[str, Fit]:
    def first_kind(function: Any) -> Function:
        return in_square(lambda x: (function(n, x) / (x / 2) ** n - 1) / x**2)

    def y_rest(x: Any) -> Any:
        return (mp.pi / 2 * mp.bessely(n, x) - mp.log(x) * mp.besselj(n, x) + n / x) / x**n

    def k_rest(x: Any) -> Any:
        return (mp.besselk(n, x) + (-1) ** n * mp.log(x / 2) * mp.besseli(n, x) - n / x) / x**n

    def scaled_i(x: Any) -> Any:
        return mp.besseli(n, x) * mp.exp(-x) * mp.sqrt(x)

    return {
        f"J{n}": Fit(f"(J{n}(x) / (x / 2)^{n} - 1) / x^2, in x^2", first_kind(mp.besselj), 0, 36, 18, 8),
        f"Y{n}": Fit(f"(pi Y{n}(x) / 2 - log(x) J{n}(x) + {n} / x) / x^{n}, in x^2", in_square(y_rest), 0, 36, 18),
        f"P{n}": Fit(f"Hankel's P of order {n}, in x^-2", in_power(-2, lambda x: scaled_k(n, -1j * x).real), 0, 1 / 36),
        f"Q{n}": Fit(
            "x times his Q, in x^-2", in_power(-2, lambda x: x * scaled_k(n, -1j * x).imag), 0, 1 / 36, 0, 0.06
        ),
        f"I{n}": Fit(f"(I{n}(x) / (x / 2)^{n} - 1) / x^2, in x^2", first_kind(mp.besseli), 0, 144),
        f"I{n}_FAR": Fit(f"sqrt(x) exp(-x) I{n}(x), in 1 / x", in_power(-1, scaled_i), 0, 1 / 12),
        f"K{n}": Fit(f"(K{n}(x) {'+-'[n]} log(x / 2) I{n}(x) - {n} / x) / x^{n}, in x^2", in_square(k_rest), 0, 4),
        f"K{n}_FAR": Fit(f"sqrt(2x / pi) exp(x) K{n}(x), in 1 / x", in_power(-1, partial(scaled_k, n)), 0, 0.5, 0.25),
    }


def scaled_e1(z: Any) -> Any:
    """z exp(z) E1(z). At z = ix it is x f + i x g, with the auxiliary functions of the sine and cosine integrals."""
    return z * mp.exp(z) * mp.e1(z)


def scaled_fresnel(x: Any) -> Any:
    """pi x (g + i f), with the auxiliary functions of Fresnel's integrals."""
    z = mp.sqrt(mp.pi) / 2 * (1 - 1j) * x
    return mp.pi * x * (1 + 1j) / 2 * mp.exp(z * z) * mp.erfc(z)


def dilogarithm_rest(u: Any) -> Any:
    return (mp.polylog(2, -mp.expm1(-u)).real + u * u / 4) / u


FITS = {
    "RGAMMA": Fit("(1 / gamma(1 + x) - 1) / x", lambda x: (mp.rgamma(1 + x) - 1) / x, -1, 1.001, 0, 0.2),
    "DIGAMMA": Fit("x^2 (log(x) - 1 / 2x - digamma(x)), in x^-2", in_power(-2, digamma_rest), 0, 1 / 64, 0, 0.002),
    "ERFINV": Fit("erfinv(y) / y, in y^2", in_square(lambda y: mp.erfinv(y) / y), 0, 0.25),
    "E1": Fit("(E1(x) + log(x) + Euler's constant) / x", lambda x: (mp.e1(x) + mp.log(x) + mp.euler) / x, 0, 1),
    "E1_FAR": Fit("x exp(x) E1(x), in 1 / sqrt(x)", in_power(-0.5, scaled_e1), 0, 1, 0.5),
    "EI_FAR": Fit("x exp(-x) Ei(x), in 1 / x", in_power(-1, lambda x: x * mp.exp(-x) * mp.ei(x)), 0, 1 / 45),
    "SI": Fit("Si(x) / x, in x^2", in_square(lambda x: mp.si(x) / x), 0, 64, 32),
    "CI": Fit(
        "(Ci(x) - log(x) - Euler's constant) / x^2, in x^2",
        in_square(lambda x: (mp.ci(x) - mp.log(x) - mp.euler) / x**2),
        0,
        64,
        32,
    ),
    "SICI_F": Fit("x f(x) of Si and Ci, in x^-2", in_power(-2, lambda x: scaled_e1(1j * x).real), 0, 1 / 64),
    "SICI_G": Fit("x^2 g(x), in x^-2", in_power(-2, lambda x: x * scaled_e1(1j * x).imag), 0, 1 / 64, 0, 0.125),
    "FRESNEL_S": Fit("S(x) / x^3, in x^4", in_power(4, lambda x: mp.fresnels(x) / x**3), 0, 16, 8),
    "FRESNEL_C": Fit("C(x) / x, in x^4", in_power(4, lambda x: mp.fresnelc(x) / x), 0, 16, 8),
    "FRESNEL_F": Fit(
        "pi x f(x) of S and C, in x^-4", in_power(-4, lambda x: scaled_fresnel(x).imag), 0, 1 / 16, 0, 0.16
    ),
    "FRESNEL_G": Fit(
        "pi x^3 g(x), in x^-4", in_power(-4, lambda x: x * x * scaled_fresnel(x).real), 0, 1 / 16, 0, 0.013
    ),
    "DILOGARITHM": Fit("(Li2(1 - exp(-u)) + u^2 / 4) / u, in u^2", in_square(dilogarithm_rest), 0, 0.481),
}
BESSEL_FITS = bessel_fits(0) | bessel_fits(1)


def debye_polynomials(count: int) -> list[list[float]]:
    """u(k, p) / p^k in p^2, by the recurrence of DLMF 10.41.9."""
    rows = [[Fraction(1)]]
    for k in range(count - 1):
        row = [Fraction(0)] * (k + 2)
        for j, term in enumerate(rows[-1]):
            power = k + 2 * j
            row[j] += term * (Fraction(power, 2) + Fraction(1, 8 * (power + 1)))
            row[j + 1] -= term * (Fraction(power, 2) + Fraction(5, 8 * (power + 3)))
        rows.append(row)
    return [[float(term) for term in row] for row in rows]


def write(path: str, fits: dict[str, Fit], more: list[str]) -> None:
    lines = ['"""Polynomials, lowest power first. Written by tools/fit_special.py: do not edit."""', "", "# fmt: off"]
    for name, spec in fits.items():
        lines += [f"# {spec.meaning}" + (f", less {spec.centre}" if spec.centre else "")]
        lines += [f"{name} = (", *listed(fit(spec, TARGETS["float64"]), 4), ")"]
    folder = Path(__file__).parent.parent / "gpuint" / "compiler" / "trace" / "special"
    (folder / path).write_text("\n".join(lines + more) + "\n")


def main() -> None:
    write("coefficients.py", FITS, [])
    rows = [line for row in debye_polynomials(11) for line in ("    (", *listed(row, 8), "    ),")]
    write("bessel/coefficients.py", BESSEL_FITS, ["# Debye's u(k, p) / p^k, in p^2", "DEBYE = (", *rows, ")"])


if __name__ == "__main__":
    main()
