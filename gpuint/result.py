"""The result of a call."""

import hashlib
import numbers
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partialmethod
from typing import Any, NamedTuple

import numpy as np

from gpuint import storage, units
from gpuint.adapted import Adapted, restored_adapted
from gpuint.compiler.primitives import Array
from gpuint.errors import ReliabilityWarning, require
from gpuint.estimation.histogram import FilledHistogram
from gpuint.estimation.reading import Form, Reading
from gpuint.forms import ensure
from gpuint.maps.grid import Grid, restored_grid
from gpuint.names import Names
from gpuint.numbers import printing
from gpuint.numbers.fields import frozen, numbers_of
from gpuint.numbers.items import Items, restored_items
from gpuint.numbers.linear import Linear, Terms, in_own_units, real_parts
from gpuint.numbers.sources import Source, dfs_of
from gpuint.numbers.stored import DERIVATIVES, check_result, restored_terms, terms_content

_ALONE: dict[str, Any] = dict.fromkeys([*DERIVATIVES, "_items", "_spreads", "_terms"])  # of a result made from others
_UNSURE = 0.5  # half an interval over the value, from which a quotient or a product is far from linear
_NONLINEAR = "a divisor, or two factors, may be near zero, so the interval may be too narrow. Tighten their tolerance."
_NOT_FINITE = "the arithmetic gave a number that is not finite. Check for a divisor of zero."


class Round(NamedTuple):
    """The estimate after one round. A `pilot` only trained or compared, and is no part of the result."""

    n_evals: int
    value: Any
    stderr: Any
    pilot: bool


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate and its interval. `float(r)` and `value, stderr = r` both work.

    Numbers are shaped like f's output, after an axis for the items of any `Batch`. If f returns a dict, they are dicts.
    For complex f, errors and intervals are taken by real and imaginary part.

    `r[i]` and `r["a"]` select. `+ - * /`, with numbers or results, carry the error through to first order, with the
    covariance between the outputs of a run. Runs with different seeds are independent. For equal seeds, for rules, and
    where a covariance is not known, errors add. `f"{r:.3f}"` formats the value.

    Attributes:
        value: the estimate.
        stderr: its standard error, never less than the rounding of the dtype.
        interval: (low, high), which holds the truth with probability `confidence` if the result is `reliable`.
        confidence: of the interval.
        log_value: log(abs(value)), right even where `value` overflows or underflows.
        log_stderr: its standard error, stderr / abs(value).
        log_interval: the interval for it.
        sign: value / abs(value).
        cov: the covariance of the flattened value, for up to 256 real numbers, else None. Real parts come first. Rules,
            chains, "miser" and VEGAS on strata give it for up to 16.
        converged: False if a tolerance was not met or the run was cut short.
        reliable: False if there is reason to doubt the interval.
        warnings: the messages that say why.
        n_evals: evaluations, training included.
        method: the method that gave the estimate.
        device: "cpu", or GPUs such as "cuda:0".
        engine: "compiled" or "arrays".
        seed: pass it back to repeat the run.
        seconds: the time that the call took.
        history: a `Round` (n_evals, value, stderr, pilot) for each round.
        grid: the VEGAS grid, or None. Where "auto" found that none needs training, it is drawn from the modes.
        histograms: each has `edges`, `values`, `stderr`, `underflow` and `overflow`.
        n_nan: how many NaN were counted as zero, under `on_nan="zero"`.
        adapted: the method, frozen for further calls. None for a batch, Markov chains, or a run cut while adapting.
        grad: under `grad=`, `grad[k]` is the `Result` for the derivative by `args[k]`: shaped as the value, and then
            as that argument. Its `explain()` names the estimator.
        log_grad: likewise for the derivative of `log_value`, if f is real.
        hess: under `hessian=True`, `hess[i][j]` is the `Result` for the derivative by `args[i]` and `args[j]`.

    >>> import gpuint
    >>> value, stderr = gpuint.integrate(np.sin, (0, np.pi), rtol=1e-6, seed=1)
    >>> abs(value - 2) < 1e-5
    True
    """

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    confidence: float
    log_value: Any
    log_stderr: Any
    log_interval: tuple[Any, Any]
    sign: Any
    cov: Any
    converged: bool
    reliable: bool
    warnings: tuple[str, ...]
    n_evals: int
    method: str
    device: str
    engine: str
    seed: int
    seconds: float
    history: tuple[Round, ...]
    grid: Grid | None
    histograms: tuple[FilledHistogram, ...]
    n_nan: int
    _notes: tuple[str, ...]
    _statistical: bool
    adapted: Adapted | None = None
    grad: "dict[int, Result] | None" = None
    log_grad: "dict[int, Result] | None" = None
    hess: "dict[int, dict[int, Result]] | None" = None
    _items: Items | None = None  # of a batch

    _by_logarithm: bool = False  # f gave one
    _names: Names | None = None  # of the dicts that stand for one axis of its numbers
    _spreads: Array = None  # as a `Source`'s
    _item: int = -1
    _terms: Terms | None = None  # if it was made from other results

    __array_ufunc__ = None  # so that NumPy's numbers leave arithmetic to it

    # Names

    def _derived(self, function: Callable[["Result"], "Result"], *names: str) -> dict[str, Any]:
        return {name: _by_position(function, getattr(self, name), DERIVATIVES[name]) for name in names}

    def _mapped(self, function: Callable[[Any, int], Any], axis: int) -> dict[str, Any]:
        """`function(numbers, axis)` for all that are shaped like the value, of which that is an axis."""

        def each(*arrays: Any) -> tuple[Any, ...]:
            return tuple(function(x, axis) for x in arrays)

        def filled(h: FilledHistogram) -> FilledHistogram:
            values, stderr = (function(x, axis + 1 + isinstance(h.edges, tuple)) for x in (h.values, h.stderr))
            return replace(h, values=values, stderr=stderr, underflow=each(*h.underflow), overflow=each(*h.overflow))

        names = "value", "stderr", "log_value", "log_stderr", "sign"
        return {
            **{name: function(getattr(self, name), axis) for name in names},
            **{name: each(*getattr(self, name)) for name in ("interval", "log_interval")},
            "history": tuple(
                r._replace(value=function(r.value, axis), stderr=function(r.stderr, axis)) for r in self.history
            ),
            "histograms": tuple(map(filled, self.histograms)),
        }

    def _named(self, names: Names | None) -> "Result":
        if names is None:
            return self

        def split(x: Array, axis: int) -> dict[str, Any]:
            return {name: frozen(part) for name, part in names.split(x, axis).items()}

        derived = self._derived(lambda r: r._named(names), *DERIVATIVES)
        return replace(self, **self._mapped(split, int(self._items is not None)), **derived, _names=names)

    @cached_property
    def _flat(self) -> "Result":
        """With arrays in place of dicts."""
        if (names := self._names) is None:
            return replace(self)

        def join(parts: dict[str, Any], axis: int) -> Array:
            return frozen(names.join({name: np.asarray(part) for name, part in parts.items()}, axis))

        derived = self._derived(lambda r: r._flat, *DERIVATIVES)
        return replace(self, **self._mapped(join, int(self._items is not None)), **derived, _names=None)

    # Selection and arithmetic

    @cached_property
    def _linear(self) -> Linear:
        flat = self._flat
        exponent, mean, stderr, quantile = in_own_units(flat)
        if self._terms is not None:
            return Linear(mean, exponent, self._terms)
        parts, items, drift = 1 + np.iscomplexobj(mean), None, None
        random = np.full(mean.size * parts, bool(self._statistical))
        if self._items is not None:
            items = np.tile(np.arange(mean.size) // (mean.size // len(mean)), parts)
            random, drift = self._items.statistical[items], self._items.drift(exponent)
        # Two runs can agree in every number, as two counts do by chance. The time that they took tells them apart.
        key = hashlib.sha256(f"{self.seed} {self._item} {self.seconds!r}".encode())
        for x in (exponent, mean, stderr):
            key.update(x.tobytes())
        own = np.abs(real_parts(mean)), real_parts(stderr), np.tile(dfs_of(quantile.ravel(), self.confidence), parts)
        source = Source(key.hexdigest(), self.seed, self._item, *own, random, self._spreads, items, drift)
        return Linear.of_source(mean, exponent, source)

    def _carrying(self, linear: Linear) -> "Result":
        """With the slopes of the same numbers, which may be in other units."""
        return replace(self, _terms=linear.in_units(in_own_units(self)[0]).terms)

    def _taken(self, index: tuple[Array, ...], axis: int) -> "Result":
        """By an array of places for each axis from that one on. A batch stays one if its items' axis does."""
        flat, key = self._flat, (*[slice(None)] * axis, *index)
        places = self._linear.places[key]
        reals = np.ravel([places, places + np.size(flat.value)] if np.iscomplexobj(flat.value) else places)
        changes = flat._mapped(lambda x, axis: frozen(x[(*[slice(None)] * axis, *index)]), axis)
        changes |= flat._derived(lambda r: r._taken(index, axis), *DERIVATIVES)
        changes["cov"] = None if flat.cov is None else frozen(flat.cov[np.ix_(reals, reals)])
        changes["_items"] = None
        if flat._items and (axis or [np.ndim(x) for x in index] == [1]):
            changes["_items"] = flat._items.of_outputs(places[0]) if axis else flat._items[index[0]]
        return replace(flat, **changes, _spreads=None, _terms=self._linear.taken(places).terms)

    def _of_items(self, items: Items, reading: Reading, form: Form, named: bool = True) -> "Result":
        return replace(self._flat, **_fields(items, reading, form, named), **_ALONE)

    @np.errstate(all="ignore")
    def __getitem__(self, key: Any) -> "Result":
        """An output by its name, some by an index, or the item of a batch. Derivatives and histograms go along."""
        names, items = self._names, self._items
        if items is not None and isinstance(key, int | np.integer):
            own, derived = items[[key]], self._flat._derived(lambda r: r[key], *DERIVATIVES)
            item = replace(
                self._of_items(own, *own.reading(), named=False), **derived, _item=int(key) % len(items.mean)
            )
            if self._terms is not None:
                item = item._carrying(self._linear.taken(self._linear.places[key]))
            return item._named(names)
        is_run = isinstance(key, slice) or (isinstance(key, list | np.ndarray) and np.ndim(key) == 1)
        if items is not None and is_run:
            if not len(chosen := np.arange(len(items.mean))[key]):
                raise IndexError(f"result[{key!r}] selects none of the {len(items.mean):,} items: select one or more.")
            return self._taken((chosen,), 0)._named(names)
        if names:
            if not (isinstance(key, str) and key in names.names):
                raise KeyError(f"result[{key!r}] is no output: use one of {', '.join(map(repr, names.names))}.")
            return self._taken((names.split(np.arange(names.size), 0)[key],), int(items is not None))
        if isinstance(key, str) or not np.ndim(self.value):
            raise TypeError(
                f"result[{key!r}] is no output, as the value has shape {np.shape(self.value)} and no names."
            )
        return self._taken(np.unravel_index(self._linear.places[key], np.shape(self.value)), 0)

    def _made(self, linear: Linear, *others: "Result", nonlinear: bool = False) -> "Result":
        operands = [self, *others]
        runs = {tuple(each._linear.terms): each for each in operands}.values()
        doubts = [message for each in operands for message in each.warnings[: None if each.converged else -1]]
        shortfalls = [each.warnings[-1] for each in operands if not each.converged]
        broken = not np.isfinite(linear.mean).all() and not (doubts or shortfalls)
        for message in [_NOT_FINITE] if broken else [_NONLINEAR] * nonlinear:
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
            doubts.append(message)
        made = replace(
            self._flat,
            **numbers_of(*linear.reading(self.confidence)),
            **_ALONE,
            converged=not shortfalls,
            reliable=not doubts,
            warnings=(*dict.fromkeys(doubts), *shortfalls[:1]),
            n_evals=sum(each.n_evals for each in runs),
            seconds=sum(each.seconds for each in runs),
            history=(),
            histograms=(),
            grid=None,
            adapted=None,
            _notes=("It was made from other results, with their errors carried through to first order.",),
            _statistical=any(each._statistical for each in operands),
        )
        return made._carrying(linear)

    def _is_unsure(self) -> Array:
        _, mean, stderr, quantile = in_own_units(self._flat)
        return quantile * np.abs(stderr) > _UNSURE * np.abs(mean)

    def _operate(self, other: Any, operation: Callable[[Linear, Linear], Linear], reflected: bool = False) -> "Result":
        other = float(other) if isinstance(other, numbers.Real) else other
        if not isinstance(other, Result) and (units.is_quantity(other) or np.asarray(other).dtype.kind not in "biufc"):
            return NotImplemented  # type: ignore[no-any-return]
        results = [self, other] if isinstance(other, Result) else [self]
        linears = [self._linear, other._linear if results[1:] else Linear.exact(np.asarray(other) + np.float64(0))]
        names = self._names or getattr(other, "_names", None)
        if names and not all(
            getattr(x, "_names", None) == names or y.mean.ndim == 0 for x, y in zip((self, other), linears, strict=True)
        ):
            raise ValueError(f"a result with the outputs {list(names.names)} meets one with others: select by name.")
        shapes = [each.mean.shape for each in linears]
        if any(1 != a != b != 1 for a, b in zip(shapes[0][::-1], shapes[1][::-1], strict=False)):
            raise ValueError(f"a result of shape {shapes[0]} meets shape {shapes[1]}: select parts that broadcast.")
        unsure = [self._is_unsure(), other._is_unsure() if results[1:] else np.False_][:: -1 if reflected else 1]
        nonlinear = np.any(
            unsure[0] & unsure[1] if operation is Linear.times else unsure[1] & (operation is Linear.over)
        )
        with np.errstate(all="ignore"):
            made = self._made(operation(*linears[:: -1 if reflected else 1]), *results[1:], nonlinear=bool(nonlinear))
            for each, shape in zip(results, shapes, strict=False):
                if each._items and (len(shape), shape[0]) == (np.ndim(made.value), len(made.value)):
                    return replace(made, _items=each._items.like(made))._named(names)
        return made._named(names)

    __add__ = __radd__ = partialmethod(_operate, operation=Linear.plus)
    __mul__ = __rmul__ = partialmethod(_operate, operation=Linear.times)
    __sub__ = partialmethod(_operate, operation=Linear.minus)
    __rsub__ = partialmethod(_operate, operation=Linear.minus, reflected=True)
    __truediv__ = partialmethod(_operate, operation=Linear.over)
    __rtruediv__ = partialmethod(_operate, operation=Linear.over, reflected=True)
    __neg__ = partialmethod(_operate, -1, operation=Linear.times)

    @np.errstate(all="ignore")
    def sum(self) -> "Result":
        """Of all the outputs. Of a batch, over its items, with `grad` and `hess`."""
        if (items := self._items) is None:
            return self._made(self._linear.total(None))
        if self._terms is None:
            total = self._of_items(items, *items.total(self.confidence))
        else:
            total = self._made(self._linear.total(0))
        return replace(total, **self._flat._derived(Result.sum, "grad", "hess"))._named(self._names)

    @np.errstate(all="ignore")
    def prod(self) -> "Result":
        """Of all the outputs. Of a batch, over its items: `log_value` and `log_grad` are then the sums of theirs."""
        if (items := self._items) is None:
            return self._made(self._linear.product(None), nonlinear=bool(self._is_unsure().sum() > 1))
        if self._terms is None:
            product = self._of_items(items, *items.product(self.confidence))
        else:
            product = self._made(self._linear.product(0), nonlinear=bool(self._is_unsure().sum(axis=0).max() > 1))
        return replace(product, **self._flat._derived(Result.sum, "log_grad"))._named(self._names)

    # Other forms

    def to_gvar(self) -> Any:
        """As vegas gives it: a `gvar.GVar`, or an array or a dict of them, correlated as `cov` says."""
        gvar, flat = require("gvar", "to_gvar"), self._flat
        if np.iscomplexobj(flat.value):
            raise TypeError(
                "the result is complex, and a gvar is real: return the real and imaginary parts as outputs."
            )
        errors = np.ravel(flat.stderr)
        if np.any(printing.out_of_range(flat)) or (np.abs(np.frexp(errors)[1]) > 500).any():
            raise OverflowError("the result's variance does not fit a float, as a gvar needs: scale the result first.")
        if flat.cov is None and len(errors) > (len(self._items.mean) if self._items else 1):
            message = "the result has no cov, so its gvars are uncorrelated. Combine its outputs before to_gvar."
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        found = gvar.gvar(np.array(np.ravel(flat.value)), np.array(errors if flat.cov is None else flat.cov))
        found = found.reshape(np.shape(flat.value))
        return gvar.BufferDict(self._names.split(found, int(self._items is not None))) if self._names else found[()]

    def explain(self) -> str:
        """Why this method and engine, and what the diagnostics saw."""
        return "\n".join([printing.summary(self), *self._notes, *(f"Warning: {message}" for message in self.warnings)])

    def __float__(self) -> float:
        if self._names:
            raise TypeError(f"the result has the outputs {list(self._names.names)}: select one by name.")
        if np.size(self.value) != 1 or np.iscomplexobj(self.value):
            raise TypeError(
                f"the result is {np.asarray(self.value).dtype} of shape {np.shape(self.value)}: use result.value."
            )
        if printing.out_of_range(self):
            raise OverflowError(
                f"the result, exp({np.ravel(self.log_value)[0]:.6g}), does not fit a float: use result.log_value."
            )
        return float(np.ravel(self.value)[0])

    def __complex__(self) -> complex:
        fits = isinstance(self.value, complex) and not printing.out_of_range(self)
        return self.value if fits else complex(float(self))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.stderr))

    def __contains__(self, name: Any) -> bool:
        return name in (self._names.names if self._names else tuple(self))

    def __format__(self, spec: str) -> str:
        return printing.formatted(self._flat, self._names, spec) if spec else repr(self)

    def __repr__(self) -> str:
        return printing.as_text(self._flat, self._names)

    def _repr_html_(self) -> str:
        return printing.as_html(self._flat, self._names)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _content(self) -> dict[str, Any]:
        flat = self._flat
        return flat.__getstate__() | {
            **{name: _by_position(Result._content, getattr(flat, name), depth) for name, depth in DERIVATIVES.items()},
            "grid": self.grid and vars(self.grid),
            "histograms": [vars(h) for h in flat.histograms],
            "adapted": self.adapted and self.adapted.__getstate__(),
            "_items": None if self._items is None else vars(self._items),
            "_names": self._names and vars(self._names),
            "_terms": None if self._terms is None else terms_content(self._terms),
        }

    def save(self, path: storage.FilePath) -> None:
        """Write a versioned file with no pickle inside, atomically."""
        storage.write(path, "result", self._content())

    @classmethod
    def load(cls, path: storage.FilePath) -> "Result":
        """Read a file from `save`. One that is damaged or from a newer gpuint raises ValueError."""
        return storage.read(path, "result", _built)


def _fields(items: Items, reading: Reading, form: Form, named: bool = True) -> dict[str, Any]:
    names, counts = np.unique(items.method, return_counts=True)
    return numbers_of(reading, form) | {
        "converged": not items.shortfall.any(),
        "reliable": not items.doubt.any(),
        "warnings": items.warnings(named),
        "n_evals": int(items.n_evals.sum()),
        "method": str(names[np.argmax(counts)]),
        "_statistical": bool(items.statistical.any()),
    }


@np.errstate(all="ignore")
def of_items(items: Items, **others: Any) -> Result:
    fields = _fields(items, *items.reading(len(items.mean)))
    return Result(**fields, **others, history=(), grid=None, histograms=(), n_nan=0, _items=items)


def _by_position(function: Callable[[Any], Any], items: Any, depth: int) -> Any:
    if items is None or not depth:
        return None if items is None else function(items)
    return {int(position): _by_position(function, item, depth - 1) for position, item in items.items()}


def _restored(item: Any) -> Any:
    if isinstance(item, dict):
        return {name: _restored(value) for name, value in item.items()}
    if isinstance(item, list):
        return tuple(map(_restored, item))
    return frozen(item) if isinstance(item, np.ndarray | np.generic) else item


def _built(content: dict[str, Any]) -> Result:
    check_result(content)
    derivatives = {name: _by_position(_built, content.pop(name), depth) for name, depth in DERIVATIVES.items()}
    adapted, items, names, terms = (content.pop(name) for name in ("adapted", "_items", "_names", "_terms"))
    stored = _restored(content) | {"_items": items and restored_items(items)}
    stored["history"] = tuple(Round(*entry) for entry in stored["history"])
    stored["histograms"] = tuple(FilledHistogram(**entry) for entry in stored["histograms"])
    stored["grid"] = stored["grid"] and restored_grid(stored["grid"])
    stored["_terms"] = terms and restored_terms(terms, np.size(stored["value"]))
    names = names and Names(**_restored(names))
    ensure(
        not names or (names.size,) == np.shape(stored["value"])[items is not None :], "its names do not fit its value"
    )
    return Result(**stored, **derivatives, adapted=adapted and restored_adapted(adapted))._named(names)
