"""The estimates of a batch's items, and their sum and product."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import scaled
from gpuint.estimation.reading import Form, Reading
from gpuint.forms import COUNT, Numbers, check
from gpuint.numbers.linear import in_own_units, real_parts
from gpuint.numbers.sources import STOPPING_BIAS, combined, dfs_of


@dataclass(frozen=True, eq=False)
class Items:
    """Numbers have shape (items, outputs), with real parts first, and are in units of 2^exponent."""

    shape: tuple[int, ...]  # of one item's value
    complex: bool
    exponent: Array
    mean: Array
    stderr: Array
    fair: Array  # an estimate that no look at its own points chose or ended, or NaN
    quantile: Array  # and from here on, one entry for each item
    method: Array
    n_evals: Array
    messages: list[str]  # which the next two number. The first is empty.
    shortfall: Array  # why it has not converged
    doubt: Array
    UNCONVERGED: ClassVar[str] = "no convergence "

    @classmethod
    def unknown(cls, count: int, shape: tuple[int, ...], is_complex: bool, why: str) -> "Items":
        size = count, math.prod(shape) * (1 + is_complex)
        numbers = (
            np.zeros(size, int),
            np.full(size, np.nan),
            np.full(size, np.inf),
            np.full(size, np.nan),
            np.ones(count),
        )
        how = np.zeros(count, "U12"), np.zeros(count, int)
        return cls(shape, is_complex, *numbers, *how, ["", why], np.ones(count, int), np.zeros(count, int))

    @property
    def statistical(self) -> Array:
        return ~np.isin(self.method, ("quadrature", "cubature"))

    def enter(self, at: Any, exponent: Any, mean: Any, stderr: Any, quantile: Any, method: str, spent: Any) -> None:
        self.fair[at] = scaled(self.fair[at], self.exponent[at] - exponent)
        self.exponent[at], self.mean[at], self.stderr[at], self.quantile[at] = exponent, mean, stderr, quantile
        self.method[at], self.n_evals[at] = method, spent

    def numbered(self, message: str) -> int:
        if message not in self.messages[:64]:
            self.messages.append(message)
            return len(self.messages) - 1
        return self.messages.index(message)

    @np.errstate(all="ignore")
    def enter_one(self, i: int, result: Any, spent: int) -> None:
        exponent, mean, stderr, quantile = in_own_units(result)
        numbers = np.tile(exponent.ravel(), 1 + self.complex), real_parts(mean), real_parts(stderr)
        self.enter(i, *numbers, quantile.max(initial=1.0), result.method, spent)
        doubts = result.warnings[: None if result.converged else -1]
        self.doubt[i] = self.numbered(" Also, ".join(doubts))
        self.shortfall[i] = 0 if result.converged else self.numbered(result.warnings[-1])

    def __getitem__(self, at: Any) -> "Items":
        """For an array of places."""
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{name: x[at] for name, x in arrays.items() if isinstance(x, np.ndarray)})

    def of_outputs(self, places: Array) -> "Items":
        """By their flat places in one item's value."""
        reals = np.ravel([places, places + math.prod(self.shape)] if self.complex else places)
        numbers = {name: getattr(self, name)[:, reals] for name in ("exponent", "mean", "stderr", "fair")}
        return replace(self, shape=np.shape(places), **numbers)

    def like(self, result: Any) -> "Items":
        """For a result that was made from these, item by item. Each has the warnings of the whole."""
        count, (exponent, mean, stderr, quantile) = len(self.mean), in_own_units(result)
        new = Items.unknown(count, mean.shape[1:], np.iscomplexobj(mean), "".join(result.warnings[-1:]))
        mean, stderr = (
            real_parts(x).reshape(1 + new.complex, count, -1).swapaxes(0, 1).reshape(count, -1) for x in (mean, stderr)
        )
        exponent, quantile = np.tile(exponent.reshape(count, -1), 1 + new.complex), quantile.reshape(count, -1)
        new.enter(slice(None), exponent, mean, stderr, quantile.max(axis=1), result.method, self.n_evals)
        new.doubt[:] = new.numbered(" Also, ".join(result.warnings[: None if result.converged else -1]))
        new.shortfall[:] = not result.converged
        return new

    def drift(self, exponent: Array) -> Array:
        """Each estimate less its fair one, in these units, and in the order of `real_parts`."""
        found = scaled(
            self.mean - self.fair, self.exponent - np.tile(exponent.reshape(len(self.mean), -1), 1 + self.complex)
        )
        return found.reshape(len(found), 1 + self.complex, -1).swapaxes(0, 1).ravel()

    def warnings(self, named: bool = True) -> tuple[str, ...]:
        """The first item's of each kind, with a count of the rest."""
        found = []
        for start, numbers in (("", self.doubt), (self.UNCONVERGED, self.shortfall)):
            if len(at := np.flatnonzero(numbers)):
                more = f" and {len(at) - 1:,} more" * (len(at) > 1)
                found.append(f"{start}in item {at[0]}{more}: " * named + self.messages[numbers[at[0]]])
        return tuple(found)

    def reading(self, *lead: int) -> tuple[Reading, Form]:
        """Of all the items, whose axis has this shape."""
        quantile = np.broadcast_to(self.quantile[:, None], self.mean.shape)
        exponent, mean, stderr, quantile = (
            x.reshape(len(x), 1 + self.complex, -1).swapaxes(0, 1).reshape(1, -1)
            for x in (self.exponent, self.mean, self.stderr, quantile)
        )
        return Reading(exponent, mean, stderr, 0.0, None, quantile, ()), Form((*lead, *self.shape), self.complex)

    def _of_terms(self, exponent: Array, mean: Array, weights: Array, confidence: float) -> tuple[Reading, Form]:
        """For a function of the items whose slopes are these weights.

        Errors of random points add in quadrature, with Satterthwaite's degrees of freedom. Those of rules add up, and
        so does the bias of stopping: as the fair estimates show it, or else at the worst that is likely.
        """
        errors, unknown = np.abs(weights) * self.stderr, np.isnan(self.fair)
        bias = np.abs(np.sum(weights * (self.mean - self.fair), axis=0, where=~unknown))
        bias += STOPPING_BIAS * errors.sum(axis=0, where=unknown) * (len(errors) > 1)
        random, rules = errors[self.statistical], errors[~self.statistical].sum(axis=0) + bias
        rules += np.abs(mean) * 2.0**-52 * len(errors) ** 0.5
        stderr, quantile = combined(
            random, dfs_of(self.quantile[self.statistical], confidence)[:, None], rules, confidence
        )
        return Reading(exponent[None], mean[None], stderr[None], 0.0, None, quantile[None], ()), Form(
            self.shape, self.complex
        )

    def total(self, confidence: float) -> tuple[Reading, Form]:
        sizes = np.abs(self.mean) + self.stderr
        exponent = np.where(sizes > 0, self.exponent + np.frexp(sizes)[1], self.exponent.min() - 2000).max(axis=0)
        weights = scaled(1.0, np.minimum(self.exponent - exponent, 1000))
        return self._of_terms(exponent, (weights * self.mean).sum(axis=0), weights, confidence)

    def product(self, confidence: float) -> tuple[Reading, Form]:
        """By the delta method, in logarithms."""
        if self.complex:
            raise TypeError("the result is complex: take the product of result.value.")
        factors: Array = np.where(self.mean == 0, self.stderr, self.mean)
        mantissas, exponents = np.frexp(factors)
        logs = np.log2(np.where(mantissas == 0, 1, np.abs(mantissas))).sum(axis=0)
        whole, zeros = np.floor(np.nan_to_num(logs)), self.mean == 0
        size = np.sign(mantissas).prod(axis=0) * np.exp2(logs - whole)
        weights = np.where((zeros | ~zeros.any(axis=0)) & (factors != 0), size / factors, 0)
        exponent = (self.exponent + exponents).sum(axis=0) + whole.astype(int)
        return self._of_terms(exponent, size * ~zeros.any(axis=0), weights, confidence)


def restored_items(content: dict[str, Any]) -> Items:
    count, size = np.shape(content["mean"])
    form = {
        "shape": [COUNT],
        "complex": bool,
        "messages": [str],
        **{
            name: Numbers(kind, (count, size))
            for name, kind in (("exponent", "i"), ("mean", "f"), ("stderr", "f"), ("fair", "f"))
        },
        "quantile": Numbers("f", (count,)),
        "method": Numbers("U", (count,)),
        **dict.fromkeys(["n_evals", "shortfall", "doubt"], Numbers("i", (count,))),
    }
    check(content, form)
    return replace(Items(**content), shape=tuple(content["shape"]))
