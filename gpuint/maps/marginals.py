"""Independent coordinates, each from a frozen `scipy.stats` distribution."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint import checks
from gpuint.compiler import families
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Domain, Sample, shaped, strictly_inside
from gpuint.maps.quantiles import quantile
from gpuint.points.unit import Unit
from gpuint.units import Stripper, Units, is_quantity, labelled, split


def is_frozen(x: Any) -> bool:
    return hasattr(x, "dist") and hasattr(x, "ppf")


def _without_units(frozen: Any) -> tuple[Any, Units]:
    """`loc` and `scale` share a unit. A shape is a pure number, or else in that unit too, as those of `loguniform`."""
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if not any(map(is_quantity, given.values())):
        return frozen, {}
    shared, plain = Stripper(), {}
    for name, value in given.items():
        label = f"{frozen.dist.name}'s {name}"
        plain[name], units = split(label, value)
        if units or name in ("loc", "scale"):
            shared(label, value)
    return frozen.dist(**plain), shared.units


class Marginals(Domain):
    def __init__(self, given: Any) -> None:
        listed = [given] if is_frozen(given) else list(given)
        plain: dict[int, Any] = {}
        for axis, frozen in enumerate(listed):
            if id(frozen) not in plain:
                plain[id(frozen)], units = _without_units(frozen)
                self._units = {**self._units, **labelled(f"axis {axis}", units)}
        self.marginals: Sequence[Any] = [plain[id(frozen)] for frozen in listed]
        self.dim = checks.dimension(len(self.marginals))
        self.shape = () if is_frozen(given) else (self.dim,)
        ends = [frozen.support() for frozen in self.marginals]
        for frozen, (low, _) in zip(self.marginals, ends, strict=True):
            if np.ndim(low) or np.isnan(low):
                raise ValueError(
                    f"{frozen.dist.name} has the parameters {frozen.args or frozen.kwds}: pass valid numbers, "
                    "and a list of distributions for several coordinates."
                )
        self._low, self._high = np.array(ends, float).T

    def _by_axis(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Neighbouring axes with one distribution are computed together."""
        parts = []
        for _, run in groupby(range(self.dim), lambda axis: id(self.marginals[axis])):
            axes = list(run)
            parts.append(function(self.marginals[axes[0]], *(x[:, axes[0] : axes[-1] + 1] for x in arrays)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def __call__(self, unit: Unit) -> Sample:
        def place(frozen: Any, u: Array, rest: Array) -> Array:
            x = quantile(frozen, u, rest)
            return x if hasattr(frozen.dist, "pmf") else strictly_inside(x, *frozen.support())

        return Sample(shaped(self._by_axis(place, unit.u, unit.rest), self.shape))

    def to_real(self, x: Array) -> Array:
        return ndtri([frozen.cdf(value) for frozen, value in zip(self.marginals, np.ravel(x), strict=True)])

    def discrete(self) -> list[bool]:
        return [hasattr(frozen.dist, "pmf") for frozen in self.marginals]

    def log_density(self, x: Array) -> Array:
        def each(frozen: Any, x: Array) -> Array:
            method = "logpmf" if hasattr(frozen.dist, "pmf") else "logpdf"
            result = families.evaluate(frozen.dist, method, x, *frozen.args, **frozen.kwds)
            return getattr(frozen, method)(x) if result is None else result

        return np.sum(self._by_axis(each, shaped(x, (self.dim,))), axis=1).astype(x.dtype)

    def bounds(self) -> tuple[Array, Array]:
        return self._low.reshape(self.shape), self._high.reshape(self.shape)

    def numbers(self) -> list[Any]:
        return [frozen.ppf([0.003, 0.1, 0.3, 0.55, 0.8, 0.997]) for frozen in self.marginals]
