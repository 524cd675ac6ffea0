"""The multivariate t distribution."""

import math
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import normal_quantile
from gpuint.maps.base import Domain, Sample, shaped
from gpuint.maps.marginals import Marginals
from gpuint.maps.normal import principal_root, times_root
from gpuint.points.unit import Unit


class StudentT(Domain):
    """mean + N(0, scale) / sqrt(chi2(df) / df). Its covariance is scale * df / (df - 2).

    `scale` is a matrix, and f gets shape (n, d).

    >>> import gpuint
    >>> r = gpuint.expect(lambda x: x[:, 0] ** 2, StudentT(10, [0, 0], np.eye(2)), seed=1)
    >>> round(r.value, 2)
    1.25
    """

    def __init__(self, df: float, mean: Any, scale: Any) -> None:
        from scipy import stats

        strip = units.Stripper()
        mean, scale, self._units = strip("mean", mean), strip("scale", scale, 2), strip.units
        self.df, self.mean = checks.number("df", units.pure("df", df)), checks.floats("mean", mean)
        if self.mean.ndim > 1:
            raise ValueError(f"mean has shape {self.mean.shape}: pass a number or a vector.")
        self._root = principal_root("scale", scale, self.mean.size if self.mean.ndim else None)
        self.scale = np.array(scale, float)
        self.shape, self.dim = self._root.shape[:1], checks.dimension(self._root.shape[-1] + 1)
        self._mixing = Marginals([stats.chi2(self.df, scale=1 / self.df)])

    def __repr__(self) -> str:
        return f"<StudentT of shape {self.shape}, df {self.df:g}>"

    def __call__(self, unit: Unit) -> Sample:
        mixing = self._mixing(Unit(unit.u[:, :1], unit.rest[:, :1])).x
        z = normal_quantile(unit.u[:, 1:], unit.rest[:, 1:])
        return Sample(times_root(z, self._root) / np.sqrt(mixing) + self.mean.astype(z.dtype))

    def log_density(self, x: Array) -> Array:
        d, root = self.shape[0], np.diag(self._root) if self._root.ndim == 1 else self._root
        if self.dim != d + 1 or not root.any(axis=1).all():
            return super().log_density(x)
        z = (shaped(x, self.shape) - self.mean.astype(x.dtype)) @ np.linalg.inv(root).T.astype(x.dtype)
        constant = math.lgamma((self.df + d) / 2) - math.lgamma(self.df / 2) - d / 2 * math.log(self.df * math.pi)
        return (
            constant - float(np.linalg.slogdet(root)[1]) - (self.df + d) / 2 * np.log1p(np.sum(z * z, axis=1) / self.df)
        )

    def numbers(self) -> list[Any]:
        return [self.df, self.mean, self.scale]
