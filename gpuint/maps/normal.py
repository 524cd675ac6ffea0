"""Normal distributions."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import normal_quantile
from gpuint.maps.base import Domain, Sample, log_normal, shaped
from gpuint.points.unit import Unit
from gpuint.units import Stripper


def principal_root(name: str, matrix: Any, size: int | None = None) -> Array:
    """R with R R' = matrix, widest direction first, since the first axes of Sobol points are the best.

    A diagonal matrix gives the vector of square roots. A singular one gives fewer columns than rows.
    """
    cov = checks.floats(name, matrix)
    if cov.ndim != 2 or cov.shape != (size or len(cov),) * 2 or not cov.size:
        raise ValueError(f"{name} has shape {cov.shape}: pass a square matrix" + (f" of size {size}." if size else "."))
    scale = np.sqrt(np.abs(np.diag(cov)))
    scale[scale == 0] = scale.max() or 1
    correlation = cov / scale / scale[:, None]  # so that one small variance is not taken for rounding
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise ValueError(f"{name} is not symmetric: pass ({name} + {name}.T) / 2 if that is rounding.")
    diagonal = np.count_nonzero(cov) == np.count_nonzero(np.diag(cov))
    values, vectors = (np.sort(np.diag(correlation)), None) if diagonal else np.linalg.eigh(correlation)
    if values[0] < -1e-10 * len(cov):
        raise ValueError(
            f"{name} is not positive semi-definite: as a correlation matrix it has the eigenvalue {values[0]:.3g}. "
            "No distribution has it; check its entries."
        )
    if vectors is None:
        return np.sqrt(np.diag(cov))
    kept = values > 4 * np.finfo(float).eps * len(cov) * values[-1]
    root = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    root = root @ np.linalg.svd(root, full_matrices=False)[2].T
    return root * np.where(root.sum(axis=0) < 0, -1, 1)


def times_root(z: Array, root: Array) -> Array:
    return z * root.astype(z.dtype) if root.ndim == 1 else z @ root.T.astype(z.dtype)


class Gaussian(Domain):
    """An affine function of independent standard normals."""

    fixed = True

    @abstractmethod
    def from_normals(self, z: Array) -> Array: ...

    def __call__(self, unit: Unit) -> Sample:
        return Sample(self.from_normals(normal_quantile(unit.u, unit.rest)))

    def from_real(self, y: Array) -> Sample:
        return Sample(self.from_normals(y), log_weight=log_normal(y))

    @cached_property
    def _inverse(self) -> tuple[Array, Array, float]:
        centre = self.from_normals(np.zeros((1, self.dim))).ravel()
        root = self.from_normals(np.eye(self.dim)).reshape(self.dim, -1) - centre
        sign, log_det = np.linalg.slogdet(root) if root.shape[1] == self.dim else (0, 0.0)
        if sign == 0:
            raise ValueError(
                f"this {type(self).__name__} is singular, so it has no density: use no proposal or starting point."
            )
        return centre, np.linalg.inv(root), float(log_det)

    def to_real(self, x: Array) -> Array:
        centre, inverse, _ = self._inverse
        return (np.ravel(x) - centre) @ inverse

    def log_density(self, x: Array) -> Array:
        centre, inverse, log_det = self._inverse
        return log_normal((shaped(x, centre.shape) - centre.astype(x.dtype)) @ inverse.astype(x.dtype)) - log_det


class Moved(Gaussian):
    """Another Gaussian, whose standard normals are shifted and scaled."""

    def __init__(self, inner: Gaussian, mean: Array, std: Array) -> None:
        self.inner, self.mean, self.std, self.shape, self.dim = inner, mean, std, inner.shape, inner.dim

    def from_normals(self, z: Array) -> Array:
        return self.inner.from_normals(self.mean + self.std * z)

    def numbers(self) -> list[Any]:
        return [*self.inner.numbers(), self.mean, self.std]


class Normal(Gaussian):
    """The normal distribution with this mean and either a covariance matrix or standard deviations.

    `cov` may be singular. f gets shape (n, d), or (n,) for a scalar mean and `std`.

    >>> import gpuint
    >>> r = gpuint.expect(lambda x: x[:, 0] * x[:, 1], Normal([0, 0], [[1, 0.5], [0.5, 2]]), seed=1)
    >>> round(r.value, 2)
    0.5
    """

    def __init__(self, mean: Any, cov: Any = None, *, std: Any = None) -> None:
        strip = Stripper()
        mean, std, cov = strip("mean", mean), strip("std", std), strip("cov", cov, 2)
        self.mean, self._units = checks.floats("mean", mean), strip.units
        if (cov is None) == (std is None) or (std is None and np.ndim(cov) < 2):
            raise ValueError(
                f"cov is {cov!r} and std is {std!r}: pass either cov, a matrix, or standard deviations, "
                "as in Normal(0, std=0.2)."
            )
        if cov is not None:
            self._root = principal_root("cov", cov, self.mean.size if self.mean.ndim else None)
            self.shape = self._root.shape[:1]
        else:
            std = checks.floats("std", std)
            if (std < 0).any() or std.ndim > 1 or len({std.shape, self.mean.shape} - {()}) > 1:
                raise ValueError(f"std is {std}: pass one number, or one for each mean, none of them negative.")
            self.shape = std.shape or self.mean.shape
            self._root = np.broadcast_to(std, self.shape).ravel()
        if self.mean.ndim > 1:
            raise ValueError(f"mean has shape {self.mean.shape}: pass a number or a vector.")
        self.dim = checks.dimension(self._root.shape[-1])
        self._spread, self._standard = np.array(std if cov is None else cov, float), False
        self.odd = not self.mean.any()

    @classmethod
    def standard(cls, d: int) -> "Normal":
        """d independent standard normals."""
        normal = cls(np.zeros(checks.whole("d", d, 1, checks.MAX_DIMENSION)), std=1)
        normal._standard = True
        return normal

    def __repr__(self) -> str:
        return f"<Normal of shape {self.shape}>"

    def from_normals(self, z: Array) -> Array:
        return (
            np.copy(z) if self._standard else shaped(times_root(z, self._root) + self.mean.astype(z.dtype), self.shape)
        )

    def numbers(self) -> list[Any]:
        return [self.mean, self._spread]
