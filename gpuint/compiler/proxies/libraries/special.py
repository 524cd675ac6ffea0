"""Stand-ins for those of `scipy.special` that are not ufuncs from real numbers to one real number."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.proxies import calls, foreign
from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.shapes import lookup
from gpuint.compiler.trace.special import faddeeva, gamma, integrals, orthogonal, transforms
from gpuint.compiler.trace.special.bessel import airy
from gpuint.compiler.trace.special.bessel import functions as bessel
from gpuint.compiler.trace.special.evaluation import Formula, formula, is_whole, leave_to_scipy, only, select, where
from gpuint.compiler.trace.tracer import INT32, find
from gpuint.errors import Untraceable

FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)])


def _of_reals(real: Any, function: Formula, *operands: Any, **keywords: Any) -> Any:
    """A GPU's arrays go to SciPy's own function, which takes them or raises."""
    if find(operands) is None:
        return real(*operands, **keywords)
    if any(np.iscomplexobj(x) for x in operands):
        raise Untraceable(f"{real.__name__} of complex numbers is not traced")
    return formula(partial(function, **keywords))(*operands)


def _to_complex(real: Any, function: Formula, *operands: Any, **keywords: Any) -> Any:
    result = _of_reals(real, function, *operands, **keywords)
    return Complex(*result) if isinstance(result, tuple) else result


def _factorial(n: Any) -> Any:
    tabled = is_whole(n) & (n >= 0) & (n < len(FACTORIALS))
    exact = lookup(FACTORIALS, where(tabled, n, 0).cast(INT32))
    return select((n < 0, 0.0), (tabled, exact), otherwise=special.gamma(np.maximum(n, 0) + 1))


def _comb(n: Any, k: Any) -> Any:
    inside = (k >= 0) & (k <= n)
    return where(inside, special.binom(only(inside, n), only(inside, k)), 0.0)


def _zeta(x: Any, q: Any = None) -> Any:
    if q is None:
        return _of_reals(special.zeta, gamma.riemann_zeta, x)
    return _of_reals(special.zeta, gamma.hurwitz_zeta, x, q)


def _lambertw(z: Any, k: Any = 0) -> Any:
    if type(k) is not int or k not in (0, -1):
        raise Untraceable("lambertw is traced for the branches k=0 and k=-1")
    return _to_complex(special.lambertw, lambda x, k: (transforms.lambertw(x, k), 0.0), z, k=k)


def _spherical(real: Any, kind: bessel.Spherical) -> Formula:
    return lambda n, z, derivative=False: _of_reals(
        real, partial(bessel.spherical, kind), n, z, derivative=bool(derivative)
    )


def _hankel(sign: int, v: Any, x: Any) -> tuple[Any, Any]:
    leave_to_scipy(x <= 0, "a Hankel function of a number that is not positive")
    second = bessel.yv(v, x)
    leave_to_scipy(np.isinf(second), "a Hankel function that overflows")
    return bessel.jv(v, x), sign * second


def _sph_harm_y(n: Any, m: Any, theta: Any, phi: Any) -> tuple[Any, Any]:
    leave_to_scipy(n < 0, "sph_harm_y of a negative degree")
    leave_to_scipy(~np.isfinite(theta + phi), "sph_harm_y of an angle that is not finite")
    size = orthogonal.harmonic(n, m, np.cos(theta), np.abs(np.sin(theta)))
    return size * np.cos(m * phi), size * np.sin(m * phi)


def _one_argument(real: Any, function: Formula) -> Formula:
    return lambda x, /: _of_reals(real, function, x)


FORMULAS: dict[Any, Callable[..., Any]] = {
    special.factorial: lambda n: _of_reals(special.factorial, _factorial, n),
    special.comb: lambda N, k: _of_reals(special.comb, _comb, N, k),  # noqa: N803
    special.zeta: _zeta,
    special.polygamma: lambda n, x: _of_reals(special.polygamma, gamma.polygamma, n, x),
    special.lambertw: _lambertw,
    special.spherical_jn: _spherical(special.spherical_jn, bessel.SPHERICAL_J),
    special.spherical_yn: _spherical(special.spherical_yn, bessel.SPHERICAL_Y),
    special.spherical_in: _spherical(special.spherical_in, bessel.SPHERICAL_I),
    special.spherical_kn: _spherical(special.spherical_kn, bessel.SPHERICAL_K),
    special.hankel1: lambda v, z, /: _to_complex(special.hankel1, partial(_hankel, 1), v, z),
    special.hankel2: lambda v, z, /: _to_complex(special.hankel2, partial(_hankel, -1), v, z),
    special.airy: _one_argument(special.airy, airy.airy),
    special.sici: _one_argument(special.sici, integrals.sici),
    special.shichi: _one_argument(special.shichi, integrals.shichi),
    special.fresnel: _one_argument(special.fresnel, integrals.fresnel),
}
if hasattr(special, "sph_harm_y"):  # from SciPy 1.15
    FORMULAS[special.sph_harm_y] = lambda n, m, theta, phi, /: _to_complex(
        special.sph_harm_y, _sph_harm_y, n, m, theta, phi
    )

COMPLEX_UFUNCS: dict[Any, Callable[..., Any]] = {
    special.wofz: lambda z: Complex(*formula(faddeeva.wofz)(z.real, z.imag)),
}


def register() -> None:
    foreign.FORMULAS.update(FORMULAS)
    calls.POINTWISE.update(function.__name__ for function in FORMULAS)
    Complex.handlers.update(COMPLEX_UFUNCS)
