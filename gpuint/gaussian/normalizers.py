"""The integral of a Gaussian over all of space."""

import math
from typing import Any

import numpy as np

from gpuint import backend, units


def _cholesky(xp: Any, matrix: Any) -> Any:
    """Of the symmetric part. A matrix that has none gets NaN."""
    symmetric = matrix + xp.swapaxes(matrix, -1, -2)
    symmetric *= 0.5
    try:
        return xp.linalg.cholesky(symmetric)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return xp.full_like(matrix, np.nan)
    flat = matrix.reshape(-1, *matrix.shape[-2:])
    halves = [flat[: len(flat) // 2], flat[len(flat) // 2 :]] if len(flat) > 1 else [flat[0]]
    first = _cholesky(xp, halves[0]).reshape(-1, *matrix.shape[-2:])
    # Only the first failure is reported, so the rest need no look.
    rest = [xp.full_like(half, np.nan) if bool(xp.isnan(first).any()) else _cholesky(xp, half) for half in halves[1:]]
    return xp.concatenate([first, *rest]).reshape(matrix.shape)


def _roots(xp: Any, matrix: Any) -> Any:
    """A large stack on the host goes in parts, which stay in the cache."""
    count = max((1 << 15) // matrix.shape[-1] ** 2, 1)
    if xp is not np or matrix.ndim != 3 or len(matrix) <= count:
        return _cholesky(xp, matrix)
    roots = np.empty(matrix.shape)
    for i in range(0, len(matrix), count):
        roots[i : i + count] = _cholesky(np, matrix[i : i + count])
    return roots


def _place(flags: Any) -> str:
    return f"[{', '.join(map(str, np.argwhere(backend.to_host(flags))[0]))}]" if flags.ndim else ""


def _real(xp: Any, name: str, value: Any) -> Any:
    array = xp.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} has dtype {array.dtype}: pass real numbers.")
    return array.astype(float, copy=False)


def _plain(b: Any, **matrices: Any) -> tuple[str, Any, Any]:
    """The name of the one matrix that was given; then that matrix and b, with no units."""
    given = {name: value for name, value in matrices.items() if value is not None}
    if len(given) != 1:
        raise TypeError(f"got {' and '.join(given) or 'no matrix'}: pass exactly one of A, cov= and precision=.")
    ((name, matrix),) = given.items()
    strip = units.Stripper()
    matrix, b = strip(name, matrix, 2 if name == "cov" else -2), strip("b", b, -1)
    units.warn_dropped(strip.units, stacklevel=3)
    return name, matrix, b


def _log_normalizer(name: str, matrix: Any, b: Any) -> Any:
    xp = backend.namespace(b if backend.on_device(b) else matrix)
    matrix = _real(xp, name, matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(f"{name} has shape {matrix.shape}: pass a square matrix, or a stack of them.")
    size = matrix.shape[-1]
    with np.errstate(all="ignore"):
        root = _roots(xp, matrix)
        pivots = xp.diagonal(root, 0, -2, -1)
        # A pivot that is lost in rounding belongs to a singular matrix.
        sound = pivots * pivots > 4 * size * np.finfo(float).eps * xp.diagonal(matrix, 0, -2, -1)
    if not bool(sound.all()):
        where = _place(~sound.all(axis=-1))
        if not bool(xp.isfinite(matrix).all()):
            raise ValueError(f"{name}{_place(~xp.isfinite(matrix))} is NaN or infinite: pass finite numbers.")
        fate = "there is no density" if name == "cov" else "the integral diverges"
        raise ValueError(f"{name}{where} is not positive definite, so {fate}. Check its entries and its sign.")
    log_root = xp.log(pivots) @ xp.ones(size)
    result = size / 2 * math.log(math.pi if name == "A" else 2 * math.pi) + (log_root if name == "cov" else -log_root)
    if b is not None:
        b = _real(xp, "b", b)
        if b.shape[-1:] != (size,) or not bool(xp.isfinite(b).all()):
            raise ValueError(f"b has shape {b.shape}: pass finite vectors of length {size}.")
        z = xp.swapaxes(root, -1, -2) @ b[..., None] if name == "cov" else xp.linalg.solve(root, b[..., None])
        result = result + xp.sum(z * z, axis=(-2, -1)) / (4 if name == "A" else 2)
    return float(result) if xp is np and np.ndim(result) == 0 else result


def log_normalizer(A: Any = None, b: Any = None, *, cov: Any = None, precision: Any = None) -> Any:  # noqa: N803
    """The logarithm of `normalizer`, which neither overflows nor underflows.

    >>> round(log_normalizer(np.eye(2000) * math.pi * math.e))
    -1000
    """
    return _log_normalizer(*_plain(b, A=A, cov=cov, precision=precision))


def normalizer(A: Any = None, b: Any = None, *, cov: Any = None, precision: Any = None) -> Any:  # noqa: N803
    """The integral of exp(-x'Ax + b'x) over R^n: pi^(n/2) exp(b'A^-1 b / 4) / sqrt(det A).

    With `precision=P` or `cov=P^-1` in place of A, the exponent is -x'Px / 2 + b'x. The matrix has shape
    (..., n, n) and b shape (..., n); only the symmetric part counts. CuPy arrays give a CuPy array.

    >>> round(normalizer([[1, 0.5], [0.5, 2]]) * math.sqrt(7) / math.pi, 12)
    2.0
    """
    log = _log_normalizer(*_plain(b, A=A, cov=cov, precision=precision))
    xp = backend.namespace(log)
    outside = (xp.asarray(log) > math.log(np.finfo(float).max)) | (xp.asarray(log) < math.log(np.finfo(float).tiny))
    if bool(outside.any()):
        raise OverflowError(f"the normalizer{_place(outside)} does not fit a float: use log_normalizer.")
    return math.exp(log) if isinstance(log, float) else xp.exp(log)
