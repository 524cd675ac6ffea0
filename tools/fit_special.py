"""Fit the polynomials of `gpuint.compiler.trace.special`, in float64 alone: `python -m tools.fit_special`."""

from pathlib import Path
from typing import Any

import mpmath as mp

from tools.fit_coefficients import TARGETS, Fit, fit, listed


def digamma_rest(z: Any) -> Any:
    x = 1 / mp.sqrt(z)
    return (mp.log(x) - 1 / (2 * x) - mp.digamma(x)) / z


FITS = {
    "RGAMMA": Fit("(1 / gamma(1 + x) - 1) / x", lambda x: (mp.rgamma(1 + x) - 1) / x, -1, 1.001, 0, 0.2),
    "DIGAMMA": Fit("x^2 (log(x) - 1 / 2x - digamma(x)), in x^-2", digamma_rest, 0, 1 / 64, 0, 0.002),
    "ERFINV": Fit("erfinv(y) / y, in y^2", lambda z: mp.erfinv(mp.sqrt(z)) / mp.sqrt(z), 0, 0.25),
}


def main() -> None:
    lines = ['"""Polynomials, lowest power first. Written by tools/fit_special.py: do not edit."""', "", "# fmt: off"]
    for name, spec in FITS.items():
        lines += [f"# {spec.meaning}" + (f", less {spec.centre}" if spec.centre else "")]
        lines += [f"{name} = (", *listed(fit(spec, TARGETS["float64"]), 4), ")"]
    path = Path(__file__).parent.parent / "gpuint" / "compiler" / "trace" / "special" / "coefficients.py"
    path.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
