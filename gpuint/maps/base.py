"""What every domain and distribution provides."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import LOG_ROOT_TAU
from gpuint.compiler.trace.tracer import operate
from gpuint.names import Names
from gpuint.points.unit import Unit
from gpuint.units import Units


@dataclass(frozen=True)
class Sample:
    """Points x, one a row, whose weight is `weight * exp(log_weight)`. None stands for no factor."""

    x: Array
    weight: Array = None
    log_weight: Array = None
    bins: Array = None  # of a grid on the way, with its log Jacobian, for training it
    log_jacobian: Array = None

    def weighted(self, weight: Array = None, log_weight: Array = None) -> "Sample":
        if weight is not None and self.weight is not None:
            weight = self.weight * weight
        if log_weight is not None and self.log_weight is not None:
            log_weight = self.log_weight + log_weight
        return replace(
            self,
            weight=self.weight if weight is None else weight,
            log_weight=self.log_weight if log_weight is None else log_weight,
        )


class Domain(ABC):
    """A measure, as a map of the cube: the integral of f is `volume` times the mean of f(x) * weight."""

    dim: int  # of the cube
    shape: tuple[int, ...]  # of one point
    volume: tuple[float, int] = (1.0, 0)  # mantissa and binary exponent, as it may be beyond any float
    is_distribution = True
    fixed = False  # its map follows from its `numbers` alone, and calls no function of the user's
    odd = False  # it maps 1 - u to minus the point of u, with no weight
    names: Names | None = None  # of its coordinates, if it was given as a dict
    _units: Units = MappingProxyType({})

    @abstractmethod
    def __call__(self, unit: Unit) -> Sample: ...

    @abstractmethod
    def numbers(self) -> list[Any]:
        """What tells this domain from another of its class."""

    def parameters(self) -> list[Any]:
        """The same for a checkpoint: names and numbers, as the user gave them, which no upgrade changes."""
        return self.numbers()

    def from_real(self, y: Array) -> Sample:
        """The same measure as a map of all of R^dim, where a Laplace fit or a Markov chain can roam."""
        tiny = float(np.finfo(y.dtype).tiny)
        unit = Unit(operate("at_least", ndtr(y), tiny), operate("at_least", ndtr(-y), tiny))
        return self(unit).weighted(log_weight=log_normal(y))

    def to_real(self, x: Array) -> Array:
        """The inverse of `from_real`, for one point on the host."""
        raise ValueError(f"a starting point cannot be placed in a {type(self).__name__}: leave x0 out.")

    def log_density(self, x: Array) -> Array:
        """Of the measure divided by `volume`; minus infinity outside."""
        raise ValueError(
            f"this {type(self).__name__} has no density, which a proposal needs on both sides: use another method."
        )

    def bounds(self) -> tuple[Array, Array]:
        """The smallest box that holds the domain, each end shaped like a point."""
        return np.full(self.shape, -np.inf), np.full(self.shape, np.inf)

    def units(self) -> Units:
        """The physical units that were taken off its limits or parameters."""
        return self._units

    def discrete(self) -> list[bool]:
        """For each coordinate."""
        return [False] * math.prod(self.shape)

    def calling(self, vectorized: bool, unpacked: bool) -> "Domain":
        """The domain whose own functions are called as f is."""
        return self

    def signature(self) -> str:
        """Names the domain in a stored grid."""
        return f"{type(self).__name__} in {self.dim} dimensions ({digest(self.numbers())})"

    def key(self) -> Hashable:
        """Equal for two `fixed` domains whose maps are the same, bit for bit."""
        return type(self), self.shape, *((np.shape(x), np.asarray(x, float).tobytes()) for x in self.numbers())

    def log_volume(self) -> float:
        return math.log(abs(self.volume[0])) + self.volume[1] * math.log(2)


class Transform(ABC):
    """A way from the cube into a domain."""

    fixed = True  # as for a domain

    @abstractmethod
    def __call__(self, unit: Unit, domain: Domain) -> Sample: ...

    @property
    def whole(self) -> bool:
        """Whether its points stand for all of the integral, and not for one part."""
        return True

    def cube(self, domain: Domain) -> int:
        """The cube's dimension."""
        return domain.dim

    def odd(self, domain: Domain) -> bool:
        """Whether it maps 1 - u to minus the point of u, with no weight."""
        return False


@dataclass(frozen=True)
class Direct(Transform):
    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        return domain(unit)

    def odd(self, domain: Domain) -> bool:
        return domain.odd


class Wrapper(Transform):
    """A map of the cube onto itself, and then on by `inner`."""

    inner: Transform

    @property
    def fixed(self) -> bool:  # type: ignore[override]
        return self.inner.fixed

    @property
    def whole(self) -> bool:
        return self.inner.whole

    def cube(self, domain: Domain) -> int:
        return self.inner.cube(domain)


def digest(arrays: Any) -> str:
    """A short hash. Twelve digits of each number count, so that another machine's rounding does not."""
    mantissa, exponent = np.frexp(np.concatenate([np.ravel(array).astype(float) for array in arrays]))
    rounded = np.stack([np.round(mantissa * 0.75, 12) + 0, exponent]).astype("<f8")
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:12]


def log_normal(z: Array) -> Array:
    """The log density of independent standard normals, (n, d)."""
    return -0.5 * np.sum(z * z, axis=1) - int(z.shape[1]) * LOG_ROOT_TAU


def product(factors: Any) -> tuple[float, int]:
    """As a mantissa and an exponent."""
    mantissa, exponent = 1.0, 0
    for factor in factors:
        part, shift = math.frexp(factor)
        mantissa, carry = math.frexp(mantissa * part)
        exponent += shift + carry
    return mantissa, exponent


def shaped(x: Array, shape: tuple[int, ...]) -> Array:
    return x if x.shape[1:] == shape else x.reshape(-1, *shape)


def strictly_inside(x: Array, lower: Array, upper: Array) -> Array:
    """Rounding may land a point on a limit, where many integrands are singular."""
    low, high = np.asarray(lower, x.dtype), np.asarray(upper, x.dtype)
    return operate("at_most", operate("at_least", x, np.nextafter(low, high)), np.nextafter(high, low))
