"""The functions of `numpy.linalg` and `scipy.linalg` that factor a matrix.

A formula takes the real function's arguments, with tracers for the traced ones.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gpuint.compiler.proxies import calls, foreign, proxy
from gpuint.compiler.proxies.composites import stacked
from gpuint.compiler.proxies.libraries.wrapped import define_operators
from gpuint.compiler.trace.matrices import factors
from gpuint.compiler.trace.matrices.eigenvalues import eigenvalues
from gpuint.compiler.trace.matrices.entries import conjugate, finite
from gpuint.compiler.trace.tracer import MIXES_ROWS, find
from gpuint.errors import Untraceable


def _array(x: Any, check_finite: bool = False) -> Any:
    if find(x) is None:
        return np.asarray(x)
    return finite(stacked(x)) if check_finite else stacked(x)


def _adjoint(a: Any) -> Any:
    return conjugate(a).mT


def _by_columns(solver: Callable[[Any], Any], b: Any) -> Any:
    return solver(b[:, None])[..., 0] if b.ndim == 1 else solver(b)


def _solve(a: Any, b: Any) -> Any:
    return _by_columns(partial(factors.solve, _array(a)), _array(b))


def _inv(a: Any) -> Any:
    a = _array(a)
    return factors.solve(a, np.eye(a.shape[-1]))


def _cholesky(a: Any, /, *, upper: bool = False) -> Any:
    a = _array(a)
    root: Any = np.linalg.cholesky if find(a) is None else factors.cholesky
    return root(a.mT).mT if upper else root(a)


def _eigvalsh(a: Any, UPLO: str = "L") -> Any:  # noqa: N803
    return eigenvalues(_array(a) if UPLO.upper() == "L" else _array(a).mT)


def _matrix_power(a: Any, n: int) -> Any:
    """By squaring."""
    a, n = _inv(a) if n < 0 else _array(a), abs(n)
    if a.axis is not None and a.axis >= a.ndim - 2:
        raise Untraceable(MIXES_ROWS)
    if n <= 1:
        return a if n else np.zeros_like(a) + np.eye(a.shape[-1], dtype=bool)
    even = _matrix_power(a @ a, n // 2)
    return a @ even if n % 2 else even


def _scipy_cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    return _cholesky(_array(a, check_finite), upper=not lower)


def _cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> Any:
    """The other triangle is left as it was."""
    root = _scipy_cholesky(a, lower, check_finite=check_finite)
    inside = np.tri(root.shape[-1], dtype=bool)
    return np.where(inside if lower else inside.T, root, _array(a))


def _cho_solve(c_and_lower: Any, b: Any, *, check_finite: bool = True) -> Any:
    c, lower = c_and_lower
    root = _array(c, check_finite) if lower else _adjoint(_array(c, check_finite))

    def solver(b: Any) -> Any:
        return factors.solve_triangular(_adjoint(root), factors.solve_triangular(root, b, lower=True), lower=False)

    return _by_columns(solver, _array(b))


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, *, check_finite: bool = True
) -> Any:
    a = _array(a, check_finite)
    if trans not in (0, "N"):
        a, lower = a.mT if trans in (1, "T") else _adjoint(a), not lower
    return _by_columns(partial(factors.solve_triangular, a, lower=lower, unit=unit_diagonal), _array(b))


def _scipy_solve(a: Any, b: Any, lower: bool = False, *, check_finite: bool = True, assume_a: Any = None) -> Any:
    if assume_a in ("pos", "positive definite"):
        return _cho_solve((_scipy_cholesky(a, lower, check_finite=check_finite), lower), b, check_finite=False)
    if assume_a not in (None, "gen", "general"):
        raise Untraceable(f"assume_a={assume_a!r} of solve is not traced: 'gen' and 'pos' are")
    return _solve(a, b)


def _scipy_eigvalsh(a: Any, *, lower: bool = True, check_finite: bool = True) -> Any:
    return _eigvalsh(_array(a, check_finite), "L" if lower else "U")


def _on_identity(real: Callable[..., Any], /, a: Any, *args: Any, **kwargs: Any) -> Any:
    """For a twin, which holds ones and so is singular."""
    a = np.asarray(a)
    return real(a * np.eye(*a.shape[-2:], dtype=a.dtype), *args, **kwargs)


def _call(formula: Callable[..., Any], real: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """On proxies, or on a GPU's arrays."""
    if not proxy.proxies_in((args, kwargs)):
        return real(*args, **kwargs)
    traced_matrix = proxy.proxies_in(calls.implemented(real.__name__, formula, args, kwargs).get("a"))
    rehearsal = partial(_on_identity, real) if traced_matrix else real
    return proxy.traced(calls.call, real.__name__, rehearsal, formula, args, kwargs)


def _factor_and_side(real: Any, /, a: Any, lower: bool = False, *, check_finite: bool = True) -> tuple[Any, bool]:
    def cho_factor(*args: Any, **kwargs: Any) -> Any:
        return real(*args, **kwargs)[0]

    if (a := foreign.one_array(a)).ndim != 2:
        raise Untraceable("cho_factor is traced for one matrix, and cholesky for a stack too")
    return _call(_cho_factor, cho_factor, a, lower, check_finite=check_finite), lower


class _Eigenvectors:
    """Their phases hang on how often LAPACK iterates, which no kernel copies. So any use of them ends the trace."""

    def __init__(self, values: Any) -> None:
        self._values = values

    def _forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        proxy.refuse(self._values, "the eigenvectors of eigh are not traced, only its eigenvalues")

    __getattr__ = __array__ = __array_ufunc__ = __array_function__ = __iter__ = __len__ = __bool__ = _forward

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self._forward()


define_operators(_Eigenvectors)
_EighResult: Any = type(np.linalg.eigh(np.eye(1)))


def _eigh(real: Any, /, a: Any, UPLO: str = "L") -> Any:  # noqa: N803
    if not proxy.proxies_in(a):
        return real(a, UPLO)
    values = _call(_eigvalsh, np.linalg.eigvalsh, a, UPLO)
    return _EighResult(values, _Eigenvectors(values))


def _scipy_eigh(
    real: Any, /, a: Any, *, lower: bool = True, eigvals_only: bool = False, check_finite: bool = True
) -> Any:
    values = _call(_scipy_eigvalsh, sys.modules["scipy.linalg"].eigvalsh, a, lower=lower, check_finite=check_finite)
    return values if eigvals_only else (values, _Eigenvectors(values))


# Each takes the real function, and then its arguments. They go by name, as `scipy.linalg` is slow to import.
FUNCTIONS: dict[str, dict[str, Callable[..., Any]]] = {
    "numpy.linalg": {
        "solve": partial(_call, _solve),
        "inv": partial(_call, _inv),
        "det": partial(_call, lambda a: factors.determinant(_array(a))),
        "slogdet": partial(_call, lambda a: factors.sign_and_log_determinant(_array(a))),
        "cholesky": partial(_call, _cholesky),
        "eigvalsh": partial(_call, _eigvalsh),
        "eigh": _eigh,
        "matrix_power": partial(_call, _matrix_power),
    },
    "scipy.linalg": {
        "solve": partial(_call, _scipy_solve),
        "inv": partial(_call, lambda a, *, check_finite=True: _inv(a)),
        "det": partial(_call, lambda a, *, check_finite=True: factors.determinant(_array(a))),
        "cholesky": partial(_call, _scipy_cholesky),
        "cho_factor": _factor_and_side,
        "cho_solve": partial(_call, _cho_solve),
        "solve_triangular": partial(_call, _solve_triangular),
        "eigvalsh": partial(_call, _scipy_eigvalsh),
        "eigh": _scipy_eigh,
    },
}


def stand_in(value: Any) -> Any:
    """For SciPy's functions, which dispatch on nothing, and NumPy's, which do not look into lists. Or None."""
    for module, functions in FUNCTIONS.items():
        for name, own in functions.items():
            if getattr(sys.modules.get(module), name, None) is value is not None:
                return partial(foreign.by_composite, value, partial(own, value))
    return None


def register() -> None:
    for name, own in FUNCTIONS["numpy.linalg"].items():
        real = getattr(np.linalg, name)
        proxy.COMPOSITES[real] = partial(own, real)
