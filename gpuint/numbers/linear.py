"""Numbers with their slopes by the outputs of some runs, which carry the errors through by the delta method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import finite_or, scaled
from gpuint.estimation.reading import MAX_COV, Form, Reading
from gpuint.estimation.scaling import LN2
from gpuint.numbers.sources import Source, errors_of

Terms = Mapping[str, tuple[Source, Any]]  # by the source's key: it, and a sparse matrix with a row for each number
_NONE = -(1 << 60)  # the exponent of what is exactly zero


def _matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    from scipy import sparse

    return sparse.csr_array((np.ravel(values), (np.ravel(rows), np.ravel(columns))), shape=shape)


def real_parts(numbers: Array) -> Array:
    """Flat, and then any imaginary ones."""
    return np.append(np.real(numbers), np.imag(numbers) if np.iscomplexobj(numbers) else [])


def _scaled(x: Array, exponent: Array) -> Array:
    return x * scaled(1.0, np.clip(exponent, -1100, 1000))


@dataclass(frozen=True, eq=False)
class Linear:
    """`mean` times 2^exponent, real or complex, so that nothing overflows. Slopes are in the same units."""

    mean: Array
    exponent: Array
    terms: Terms

    @classmethod
    def exact(cls, numbers: Array) -> "Linear":
        exponent = np.frexp(np.abs(numbers))[1].astype(np.int64)
        return cls(_scaled(_scaled(numbers, -exponent // 2), -exponent - -exponent // 2), exponent, {})

    @classmethod
    def of_source(cls, mean: Array, exponent: Array, source: Source) -> "Linear":
        places = np.arange(len(source.stderr))
        units = np.where(places < mean.size, 1, 1j) if np.iscomplexobj(mean) else np.ones(mean.size)
        return cls(
            mean, exponent, {source.key: (source, _matrix(units, places % mean.size, places, (mean.size, len(places))))}
        )

    def _mapped(self, factors: Array, rows: Array, places: Array, size: int) -> Terms:
        """Each row of the new slopes is the sum of some factors times the rows at their places."""
        factors, rows, places = np.broadcast_arrays(factors, rows, places)
        matrix = _matrix(factors, rows, places, (size, self.mean.size)) if self.terms else None
        return {key: (source, matrix @ slopes) for key, (source, slopes) in self.terms.items()}

    @property
    def places(self) -> Array:
        return np.arange(self.mean.size).reshape(self.mean.shape)

    def taken(self, places: Array) -> "Linear":
        """Those at these flat places."""
        terms = {key: (source, slopes[np.ravel(places)]) for key, (source, slopes) in self.terms.items()}
        return Linear(np.asarray(self.mean.ravel()[places]), np.asarray(self.exponent.ravel()[places]), terms)

    def _with(self, other: "Linear", mean: Array, exponent: Array, slopes: tuple[Array, Array]) -> "Linear":
        mean, terms = np.asarray(mean), dict[str, tuple[Source, Any]]()
        rows = np.arange(mean.size).reshape(mean.shape)
        for operand, factors in zip((self, other), slopes, strict=True):
            for key, (source, own) in operand._mapped(factors, rows, operand.places, mean.size).items():
                terms[key] = source, (own + terms[key][1] if key in terms else own)
        return Linear(mean, np.asarray(exponent), terms)

    def _orders(self) -> Array:
        """Exponents, by which a zero with no error would otherwise swamp a number too small for a float."""
        errors = sum((abs(slopes) @ source.stderr for source, slopes in self.terms.values()), np.zeros(self.mean.size))
        return np.where((self.mean == 0) & (errors.reshape(self.mean.shape) == 0), _NONE, self.exponent)

    def minus(self, other: "Linear") -> "Linear":
        return self.plus(other, -1)

    def plus(self, other: "Linear", sign: int = 1) -> "Linear":
        orders = self._orders(), other._orders()
        top = np.maximum(*orders)
        a, b = _scaled(1.0, orders[0] - top), _scaled(float(sign), orders[1] - top)
        return self._with(other, a * self.mean + b * other.mean, np.where(top == _NONE, 0, top), (a, b))

    def times(self, other: "Linear") -> "Linear":
        return self._with(other, self.mean * other.mean, self.exponent + other.exponent, (other.mean, self.mean))

    def over(self, other: "Linear") -> "Linear":
        ratio = self.mean / other.mean
        return self._with(other, ratio, self.exponent - other.exponent, (1 / other.mean, -(ratio * (1 / other.mean))))

    def _reduced(self, mean: Array, exponent: Array, slopes: Array) -> "Linear":
        mean = np.asarray(mean)
        terms = self._mapped(slopes, np.arange(mean.size).reshape(mean.shape), self.places, mean.size)
        return Linear(mean, np.asarray(exponent), terms)

    def total(self, axis: int | None) -> "Linear":
        """Over the first axis, or all."""
        orders = self._orders()
        top = orders.max(axis, initial=_NONE)
        weights = _scaled(1.0, orders - top)
        return self._reduced(np.sum(weights * self.mean, axis), np.where(top == _NONE, 0, top), weights)

    def product(self, axis: int | None) -> "Linear":
        zeros = self.mean == 0
        factors = np.where(zeros, 1, self.mean)
        logs = np.log2(np.abs(factors)).sum(axis)
        size = np.prod(factors / np.abs(factors), axis) * 2 ** (logs % 1)
        exponent = self.exponent.sum(axis) + np.floor(finite_or(logs, 0)).astype(np.int64)
        return self._reduced(size * ~zeros.any(axis), exponent, np.where(zeros.sum(axis) > zeros, 0, size / factors))

    def _parts(self) -> list[tuple[Source, Any]]:
        """With real slopes: those of real parts first."""
        from scipy import sparse

        if np.isrealobj(self.mean):
            return list(self.terms.values())
        return [(source, sparse.vstack([x.real, x.imag], format="csr")) for source, x in self.terms.values()]

    def reading(self, confidence: float) -> tuple[Reading, Form]:
        form, terms = Form(self.mean.shape, np.iscomplexobj(self.mean)), self._parts()
        stderr, quantile = errors_of(terms, form.outputs, confidence)
        mean = real_parts(self.mean)
        correlation = np.ones((1, 1)) if form.outputs == 1 else None
        if 1 < form.outputs <= MAX_COV and all(s.spreads is not None or len(s.stderr) == 1 for s, _ in terms):
            rows = np.hstack(
                [x @ ((np.ones((1, 1)) if s.spreads is None else s.spreads) * s.stderr).T for s, x in terms]
            )
            rows = rows / np.where(stderr > 0, stderr, 1)[:, None]
            np.fill_diagonal(correlation := rows @ rows.T, 1)
        exponent = np.tile(self.exponent.ravel(), 1 + form.complex)
        return Reading(exponent[None], mean[None], stderr[None], 0.0, correlation, quantile[None], ()), form

    def in_units(self, exponent: Array) -> "Linear":
        factors = _scaled(1.0, self.exponent - exponent)
        return Linear(self.mean * factors, exponent, self._mapped(factors, self.places, self.places, self.mean.size))


@np.errstate(all="ignore")
def in_own_units(result: Any) -> tuple[Array, Array, Array, Array]:
    """A result's exponents; in those units its values and errors; and half its intervals over the errors.

    That goes by way of its logarithms where it is beyond any float.
    """
    value, is_complex = np.asarray(result.value), np.iscomplexobj(result.value)
    beyond = np.isfinite(result.log_value) & (np.abs(result.log_value) > 600)
    sizes = np.where(beyond, 1.0, np.maximum(np.abs(value), np.abs(result.stderr)))
    exponent = np.where(beyond, np.rint(np.asarray(result.log_value) / LN2), np.frexp(sizes)[1]).astype(np.int64)
    size, unit = np.exp(result.log_value - exponent * LN2), _scaled(1.0, -exponent)
    mean = np.where(beyond, result.sign * size, value * unit)
    stderr = np.where(beyond, result.log_stderr * size * (1 + 1j if is_complex else 1), result.stderr * unit)
    by_logs = np.expm1(result.log_interval[1] - np.asarray(result.log_value)) / result.log_stderr
    quantile = np.where(beyond, by_logs, np.abs(result.interval[1] - value) / np.abs(result.stderr))
    return exponent, mean, stderr, np.nan_to_num(quantile, nan=1.0, posinf=1.0)
