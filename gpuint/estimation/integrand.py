"""The user's functions, as the real columns that a kernel sums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.compiler.user import UserFunction
from gpuint.errors import IntegrandError
from gpuint.estimation.histogram import Histogram
from gpuint.estimation.lengths import in_usual_lengths
from gpuint.estimation.reading import Form
from gpuint.units import Units, labelled, shared


@dataclass(frozen=True)
class Terms:
    """Columns `factor * exp(log)`, of shape (n, m). Either may be None."""

    factor: Array
    log: Array = None
    nans: Array = None  # where f's NaN was counted as zero

    def values(self) -> Array:
        return self.factor if self.log is None else np.exp(self.log) * (1 if self.factor is None else self.factor)

    def log_sizes(self, columns: slice) -> Array:
        logs = 0.0 if self.factor is None else np.log(np.abs(self.factor[:, columns]))
        return logs if self.log is None else logs + self.log[:, columns]


def _checked(function: UserFunction, x: Array, shape: tuple[int, ...], real: bool) -> Array:
    value = function(x)
    if value.shape != (len(x), *shape) or (real and value.dtype.kind == "c"):
        raise IntegrandError(
            f"{function.name} returned {value.dtype} of shape {value.shape} for {len(x)} points, where earlier "
            f"points led to expect {'real numbers of ' * real}shape {(len(x), *shape)}. "
            "Return the same shape and kind for every batch."
        )
    return value.reshape(len(x), -1)


def _join(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


@dataclass(frozen=True, eq=False)
class Integrand:
    f: UserFunction
    form: Form
    log: bool = False
    zero_nan: bool = False
    control: UserFunction | None = None
    density: UserFunction | None = None
    histograms: tuple[tuple[UserFunction, Histogram], ...] = ()
    random: bool = False  # a function gave two answers for the same points
    known_units: Units = field(default_factory=dict)  # of the control's known value
    any_length: bool = False  # a batch goes to the functions as it is
    factored: bool = False  # under `log`, f gives factors and then their logarithms

    @property
    def logarithmic(self) -> bool:
        return self.log or self.density is not None

    def functions(self) -> list[UserFunction]:
        return [
            g for g in (self.f, self.control, self.density, *(observable for observable, _ in self.histograms)) if g
        ]

    def wrapped(self, wrap: Callable[[UserFunction], UserFunction]) -> "Integrand":
        """With `wrap(g)` in place of each function g."""
        return replace(
            self,
            f=wrap(self.f),
            control=self.control and wrap(self.control),
            density=self.density and wrap(self.density),
            histograms=tuple((wrap(observable), histogram) for observable, histogram in self.histograms),
        )

    def units(self) -> Units:
        """The physical units of the functions' values so far, and of the numbers that go with them."""
        found = [self.known_units, *(g.units for g in (self.f, self.control, self.density) if g)]
        for k, (observable, histogram) in enumerate(self.histograms):
            found.append(labelled(f"histogram {k}", shared(histogram.units, observable.units)))
        return {name: unit for part in found for name, unit in part.items()}

    def _own(self, x: Array) -> Array:
        """Points that a function may write to."""
        return np.copy(x) if len(self.functions()) > 1 else x

    def _cut(self, call: Callable[[Array], Array], x: Array) -> Array:
        """`call(x)`, on points of its own."""
        as_it_is = self.any_length or type(x) is not np.ndarray or not self.f.vectorized
        return call(self._own(x)) if as_it_is else in_usual_lengths(call, self._own(x))

    def _columns(self, function: UserFunction, x: Array, shape: tuple[int, ...], real: bool) -> Array:
        return self._cut(partial(_checked, function, shape=shape, real=real), x)

    def __call__(self, x: Array) -> Terms:
        form = self.form
        value, nans = self._columns(self.f, x, (2,) * self.factored + form.shape, not form.complex), None
        value = value if value.dtype.kind in "fc" else value.astype(x.dtype)
        if self.zero_nan:
            missing = np.isnan(value)
            value, nans = np.where(missing, -np.inf if self.log else 0.0, value), np.any(missing, axis=1)
        if not (self.logarithmic or form.complex or self.control):  # the arrays engine comes here for every slice
            return Terms(value, None, nans)
        real = np.real(value)
        imag: Array = np.imag(value) if form.complex else None
        parts: list[tuple[Array, Array]]
        if self.factored:
            parts = [(real[:, : form.outputs], real[:, form.outputs :])]
        elif self.log:
            parts = [(np.cos(imag), real), (np.sin(imag), real)] if form.complex else [(None, real)]
        else:
            parts = [(real, None), (imag, None)][: 1 + form.complex]
        if self.control:
            g = self._cut(self.control, x).reshape(len(x), -1).astype(x.dtype)
            parts.append((g - np.array(form.controls) if form.normalized else g, None))
        if self.density:
            parts.append((np.ones_like(real[:, :1]), None))
        factor, log = None, None
        if any(part is not None for part, _ in parts):
            factor = _join([np.ones_like(other) if part is None else part for part, other in parts])
        if self.log:
            log = _join([np.zeros_like(other) if part is None else part for other, part in parts])
        if self.density:
            log_density = self._columns(self.density, x, (), True).astype(x.dtype)
            log = log_density + (np.zeros_like(factor) if log is None else log)
        return Terms(factor, log, nans)

    def slots(self, x: Array) -> Iterator[list[tuple[Array, Array]]]:
        """For each histogram and each of its entries: every point's slot, and whether its observable is NaN."""
        for observable, histogram in self.histograms:
            axes = len(histogram.axes)
            values = self._columns(observable, x, histogram.entries + (2,) * (axes - 1), True).astype(x.dtype)
            entries = [values[:, k * axes : (k + 1) * axes] for k in range(histogram.count)]
            yield [(histogram.slot(entry), np.any(np.isnan(entry), axis=1)) for entry in entries]

    def raise_fault(self, x: Any) -> None:
        """Raise if a function is NaN or infinite at any of these points, on the host."""
        for function in self.functions():
            value = function(x.copy()).reshape(len(x), -1)
            bad = np.isnan(value) & (function is not self.f or not self.zero_nan)
            if function is self.density or (function is self.f and self.log):
                bad |= np.real(value) == np.inf
            elif function is self.f or function is self.control:
                bad |= np.isinf(value)
            if bad.any():
                row, column = np.argwhere(bad)[0]
                found, point = value[row, column], np.ravel(x[row]).tolist() if x.ndim < 3 else x[row].tolist()
                advice = "Check for a singularity or an overflow" + (
                    "." if self.logarithmic else "; log=True avoids overflow."
                )
                if np.isnan(found):
                    advice = (
                        'If f is meant to be zero there, pass on_nan="zero".'
                        if function is self.f
                        else "Return a number there."
                    )
                error = IntegrandError(f"{function.name} returned {found} at x = {point}. {advice}")
                error.point = x[row].copy()  # type: ignore[attr-defined]
                raise error
