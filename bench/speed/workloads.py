"""The throughput workloads. Each is written once, over a namespace, for gpuint and the array peers alike."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import gpuint
from gpuint import problems
from gpuint.problems.statistics import glmm_data

MONTHS = np.arange(1, 361)
ANNUITY = np.cumsum(1.007 ** -np.arange(360.0))[::-1].copy()
SLOPES = 1 / np.arange(1, 101)
COUNTS, COVARIATE, FIRST, SECOND = glmm_data()
LOG_FACTORIALS = sum(math.lgamma(y + 1) for y in COUNTS)


@dataclass(frozen=True)
class Workload:
    name: str
    dim: int
    normal: bool  # the points are standard normals, not uniforms
    over: Callable[[Any], Callable[[Any], Any]]  # the function, for NumPy, jax.numpy or CuPy
    value: float
    uncertainty: float = 0.0

    @property
    def domain(self) -> Any:
        return gpuint.Normal.standard(self.dim) if self.normal else [(0, 1)] * self.dim

    def solve(self, **options: Any) -> gpuint.Result:
        return (gpuint.expect if self.normal else gpuint.integrate)(self.over(np), self.domain, **options)


def gauss8(xp: Any) -> Callable[[Any], Any]:
    return lambda x: xp.exp(-4 * xp.sum((x - 0.5) ** 2, axis=1))


def asian64(xp: Any) -> Callable[[Any], Any]:
    def payoff(z: Any) -> Any:
        s = 100 * xp.exp(xp.cumsum(0.03 / 64 + 0.2 / 8 * z, axis=1))
        return math.exp(-0.05) * xp.maximum(s.mean(axis=1) - 100, 0)

    return payoff


def mbs360(xp: Any) -> Callable[[Any], Any]:
    annuity = xp.asarray(ANNUITY)

    def present_value(z: Any) -> Any:
        rate = 0.007 * xp.exp(xp.cumsum(0.02 * z - 0.0002, axis=1))
        prepaid = 0.01 - 0.005 * xp.arctan(10 * rate + 0.5)
        carried = (1 - prepaid) / (1 + rate)
        return xp.sum(xp.cumprod(carried, axis=1) / carried * (1 - prepaid + prepaid * annuity), axis=1) / 1.007

    return present_value


def quartic8(xp: Any) -> Callable[[Any], Any]:
    def weight(x: Any) -> Any:
        squares = x * x
        return 16 * xp.exp(xp.sum(0.25 * squares - 0.1 * squares * squares - (xp.roll(x, -1, axis=1) - x) ** 2, axis=1))

    return weight


def glmm(xp: Any) -> Callable[[Any], Any]:
    y, offset, a, b = map(xp.asarray, (COUNTS, 3 * COVARIATE, FIRST, SECOND))

    def likelihood(u: Any) -> Any:
        eta = offset + u[:, a] + u[:, b]
        return xp.exp(xp.sum(y * eta - xp.exp(eta), axis=1) - LOG_FACTORIALS)

    return likelihood


def cos100(xp: Any) -> Callable[[Any], Any]:
    a = xp.asarray(SLOPES)
    return lambda x: xp.cos(1 + x @ a)


def asian64_value() -> tuple[float, float]:
    """By SciPy's Sobol points on principal components, and its standard error."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    t = np.arange(1, 65)
    values, vectors = np.linalg.eigh(np.minimum.outer(t, t))
    steps = np.diff((vectors * np.sqrt(values))[:, ::-1], axis=0, prepend=0)
    means = [asian64(np)(ndtri(qmc.Sobol(64, seed=k).random(1 << 13) + 2.0**-31) @ steps.T).mean() for k in range(16)]
    return float(np.mean(means)), float(np.std(means, ddof=1) / 4)


@cache
def workloads() -> list[Workload]:
    def known(name: str) -> tuple[float, float]:
        return problems.get(name).value, problems.get(name).uncertainty

    return [
        Workload("gauss8", 8, False, gauss8, *known("gauss8")),
        Workload("asian64", 64, True, asian64, *asian64_value()),
        Workload("mbs360", 360, True, mbs360, *known("mbs360")),
        Workload("quartic8", 8, True, quartic8, *known("quartic8")),
        Workload("glmm", 4, True, glmm, *known("glmm")),
        Workload("cos100", 100, False, cos100, *known("cos100")),
    ]
