"""Interpolants, polynomials, columns of data and small matrices."""

import numpy as np
import pandas as pd
from scipy import interpolate

_EVEN, _UNEVEN = np.linspace(-4, 4, 17), np.array([-3.0, -1.5, -0.5, 0.0, 0.25, 1.0, 2.0, 5.0])
_GRID = np.random.default_rng(0).uniform(1, 2, (17, 8))
SCOPE = {"ip": interpolate, "EVEN": _EVEN, "UNEVEN": _UNEVEN, "GRID": _GRID}
SCOPE["SERIES"] = pd.Series([0.5, -2.0, np.nan, 0.0, 3.0, 1.0], list("abcdef"))
WORDS = {
    "samples": "EVEN, GRID[:, 0]|UNEVEN, GRID[0]|UNEVEN, GRID[:2].T",
    "beyond": "|, extrapolate=False|, extrapolate='periodic'",
    "filling": "|, bounds_error=False|, bounds_error=False, fill_value=7",
    "matrix": "(np.sin($F[..., :2, None] - $F[..., None, -2:]) * <1|(0.6 + 0.8j)> + 3 * np.eye(2)[<:|::-1>])",
    "series": "Polynomial|Chebyshev|Legendre|Laguerre|Hermite|HermiteE",
    "near": "np.clip($r, -9, 9)",
}
EITHER = r"""
~ip.<CubicSpline|PchipInterpolator|Akima1DInterpolator|make_interp_spline>(#samples)(#near<|, 1|, nu=2>#beyond) + 99
ip.interp1d(#samples, <'nearest'|'previous'|'next'>, axis=0<#filling|, fill_value='extrapolate'>)($r)
~ip.interp1d(#samples, <'linear'|'cubic'>, axis=0#filling)($r)
~ip.UnivariateSpline(UNEVEN, GRID[0], k=<1|3|4>, s=0, ext=<0|1|2|3>)(#near) + 99
~ip.RectBivariateSpline(EVEN, UNEVEN, GRID<|, kx=1|, ky=2>).ev(<$r|0.3>, $r)
~ip.RegularGridInterpolator((EVEN, UNEVEN), GRID<|, 'nearest'>#filling)(<($r, $r)|(0.3, $r)|$F[..., :2]>)
~np.linalg.<inv|det|cholesky|eigvalsh>(#matrix) + 99
~np.linalg.solve(#matrix, <[1, 2j]|MATRIX[:2, :2]>) + 9
~np.linalg.slogdet(#matrix)[<0|1>] + 9
~np.linalg.solve(MATRIX + 9 * np.eye(6), np.tanh($F)[..., None]) + 9
np.polynomial.#series(<TABLE|[1, 2]|[3]><|, domain=[0, 4]>)<|.deriv()>($r)
np.polynomial.<polynomial.polyval|chebyshev.chebval|legendre.legval>($r, <TABLE|[1, 0, 2]|[$f, $f]>)
np.polynomial.<hermite.hermval2d|laguerre.lagval2d>($f1, 2 * $f1, MATRIX[:2, :3])
np.polynomial.<polynomial.polyvander|hermite_e.hermevander>($r, <0|2>)
~np.poly1d(<TABLE|[1, 0, -2]>)($r)
$r <+|*|\<> SERIES<.values|.to_numpy()|['b']|.iloc[0]|.mean()>
np.where($b, SERIES, $r)
"""
POINTWISE = r"""
(SERIES <+|-|*|/|\<|==> $r)<.values|.to_numpy()|.sum()|.prod()>
np.<max|min>($r <-|/> SERIES) + 0
"""
STARTS = {
    **{f"np.linalg.{name}": ["np.tanh(m[:2]) + 3 * np.eye(2)"] for name in ("inv", "cholesky", "eigvalsh")},
    "np.linalg.solve": ["np.tanh(m[:2]) + 3 * np.eye(2), m.T"],
    "np.linalg.matrix_power": ["m[:2], 3"],
}
TRIALS = {"upper": "True", "UPLO": "'U'"}
