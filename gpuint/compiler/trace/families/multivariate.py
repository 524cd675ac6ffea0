"""The log densities of SciPy's multivariate families, each with the parameters of its `logpdf` or `logpmf`."""

import math
import sys
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from gpuint.compiler.trace.families.masks import choose, is_plain, leave_if, weak
from gpuint.compiler.trace.families.normal import LOG_ROOT_TAU
from gpuint.compiler.trace.matrices import factors
from gpuint.compiler.trace.tracer import find
from gpuint.errors import Untraceable

MAX_CONDITION = 1e9  # from 4.5e9 on, SciPy takes a covariance for singular
SUM_TOLERANCE = 10 * 2.0**-52  # beyond this, SciPy's versions treat a multinomial's probabilities in different ways


def _whitening(cov: Any, dim: int) -> tuple[Any, Any]:
    """The inverse of a square root of a covariance, and the logarithm of that root's determinant."""
    matrix = cov = 1 if cov is None else cov
    if is_plain(cov) or hasattr(cov, "covariance"):
        try:
            matrix = sys.modules["scipy.stats"].multivariate_normal(np.zeros(dim), cov).cov
        except np.linalg.LinAlgError:
            raise Untraceable("the density of a singular normal distribution is not traced") from None
    elif np.ndim(cov) < 2:
        variances = cov * np.ones(dim)
        leave_if(~(np.max(variances) < MAX_CONDITION * np.min(variances)), "a covariance is singular")
        return np.eye(dim) / np.sqrt(variances), 0.5 * np.sum(np.log(variances))
    if find(matrix) is None:
        inverse = np.linalg.inv(root := np.linalg.cholesky(matrix))
    else:
        inverse = factors.solve_triangular(root := factors.cholesky(matrix), np.eye(dim), lower=True)
    if not is_plain(matrix):
        leave_if(~(np.trace(matrix) * np.sum(inverse * inverse) < MAX_CONDITION), "a covariance is singular")
        leave_if(~np.isfinite(matrix), "a covariance is not finite")
    return inverse, weak(np.sum(np.log(np.diagonal(root))))


def _mahalanobis(x: Any, centre: Any, cov: Any) -> tuple[Any, Any, int]:
    """The squared distance, the logarithm of the root of the determinant, and the dimension."""
    dim = math.prod(np.shape(centre)) if centre is not None else np.shape(cov)[0] if len(np.shape(cov)) == 2 else 1
    x = np.expand_dims(x, -1) if np.ndim(x) == 0 or np.ndim(x) == 1 == dim else x
    if np.shape(x)[-1] != dim:
        raise Untraceable(f"a point of length {np.shape(x)[-1]} is broadcast to {dim} dimensions")
    inverse, log_root = _whitening(cov, dim)
    z = (x if centre is None else x - np.reshape(centre, -1)) @ inverse.T
    square = np.sum(z * z, axis=-1)
    leave_if(np.isnan(square), "a point is not finite")  # SciPy's other square root may give infinity there
    return np.squeeze(square), log_root, dim


def multivariate_normal(x: Any, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> Any:
    square, log_root, dim = _mahalanobis(x, mean, cov)
    return -0.5 * square - (log_root + dim * LOG_ROOT_TAU)


def multivariate_t(x: Any, loc: Any = None, shape: Any = 1, df: Any = 1) -> Any:
    df = 1 if df is None else df
    if is_plain(df) and df == np.inf:
        return multivariate_normal(x, loc, shape)
    leave_if(np.logical_not((df > 0) & (df < np.inf)), "df is out of range")
    square, log_root, dim = _mahalanobis(x, loc, shape)
    constant = gammaln((df + dim) / 2) - gammaln(df / 2) - dim / 2 * np.log(df * math.pi) - log_root
    return weak(constant) - weak((df + dim) / 2) * np.log1p(square / df)


def dirichlet(x: Any, alpha: Any) -> Any:
    """The components of x lie along its first axis, and the last one may be left out."""
    if len(x) < len(alpha):
        x = np.concatenate([x, 1 - np.sum(x, axis=0, keepdims=True)])
    x, reason = x.T, "SciPy raises an error"
    leave_if(np.logical_not(alpha > 0), reason)
    leave_if(np.logical_not((x >= 0) & (x <= 1)) | ((x == 0) & (alpha < 1)), reason)
    leave_if(np.abs(np.sum(x, axis=-1) - 1) > 1e-9, reason)
    constant = gammaln(np.sum(alpha)) - np.sum(gammaln(alpha))
    return np.squeeze(np.sum(xlogy(alpha - 1, x), axis=-1).T + weak(constant))


def _is_count(x: Any) -> Any:
    return (x >= 0) & (x == np.floor(x)) & (x < 2.0**53)


def multinomial(x: Any, n: Any, p: Any) -> Any:
    x, n, p = (given * np.float64(1) for given in (x, n, p))
    leave_if(~_is_count(n) | ~np.all(_is_count(np.abs(x)), axis=-1), "a count is not whole")
    leave_if(~(np.abs(np.sum(p, axis=-1) - 1) <= SUM_TOLERANCE), "probabilities do not sum to 1")
    value = gammaln(n + 1) + np.sum(xlogy(x, p) - gammaln(x + 1), axis=-1)
    value = np.where(np.any(x < 0, axis=-1) | (np.sum(x, axis=-1) != n), -np.inf, value)
    return choose(np.any((p < 0) | (p > 1), axis=-1), np.nan, value)


def dirichlet_multinomial(x: Any, alpha: Any, n: Any) -> Any:
    x, alpha, n = (given * np.float64(1) for given in (x, alpha, n))
    if np.shape(x)[-1:] != np.shape(alpha)[-1:]:
        raise Untraceable("the counts of dirichlet_multinomial are broadcast along their last axis")
    for valid in (_is_count(x), _is_count(n) & (n > 0), (alpha > 0) & (alpha < np.inf)):
        leave_if(~valid, "a count or a concentration is out of range")
    total = np.sum(alpha, axis=-1)
    terms = gammaln(x + alpha) - (gammaln(alpha) + gammaln(x + 1))
    value = gammaln(total) + gammaln(n + 1) - gammaln(n + total) + np.sum(terms, axis=-1)
    return np.where(np.sum(x, axis=-1) == n, value, -np.inf)
