"""The result of a call."""

import html
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuint import storage
from gpuint.adapted import Adapted, restored_adapted
from gpuint.estimation.histogram import FilledHistogram
from gpuint.estimation.reading import Form, Reading
from gpuint.estimation.rounding import to_error, with_error
from gpuint.forms import COUNT, SEED, Maybe, Numbers, check, ensure
from gpuint.maps.grid import Grid, restored_grid
from gpuint.numbers.fields import frozen, numbers_of
from gpuint.numbers.items import Items, restored_items

_SHOWN = 12  # components that are printed
_DERIVATIVES = {"grad": 1, "log_grad": 1, "hess": 2}  # fields, and how many positions lead to a result in each


class Round(NamedTuple):
    """The estimate after one round. A `pilot` only trained or compared, and is no part of the result."""

    n_evals: int
    value: Any
    stderr: Any
    pilot: bool


def _check(content: dict[str, Any]) -> None:
    """That each field of a stored result has its type, and the shape that goes with the value's."""
    check(content["value"], Numbers("fc"), "value")
    shape = np.shape(content["value"])
    number, real, flag = Numbers("fc", shape), Numbers("f", shape), bool | np.bool_
    bins, pair = Numbers("fc", (None, *shape)), (number, number)
    reals = np.size(content["value"]) * (1 + np.iscomplexobj(content["value"]))
    histogram = {"edges": Numbers("f", (None,)), "values": bins, "stderr": bins, "underflow": pair, "overflow": pair}
    form = {
        **dict.fromkeys(["value", "stderr", "sign"], number),
        **dict.fromkeys(["log_value", "log_stderr"], real),
        **dict.fromkeys(["confidence", "seconds"], float),
        **dict.fromkeys(["converged", "reliable", "_statistical"], flag),
        **dict.fromkeys(["n_evals", "n_nan"], COUNT),
        **dict.fromkeys(["method", "device", "engine"], str),
        "interval": pair,
        "log_interval": (real, real),
        "cov": Maybe(Numbers("f", (reals, reals))),
        "warnings": [str],
        "seed": SEED,
        "history": [(COUNT, number, number, flag)],
        "grid": Maybe({"edges": object, "domain": object, "limits": object}),
        "histograms": [histogram],
        "_notes": [str],
        **dict.fromkeys(["adapted", "_items", *_DERIVATIVES], Maybe(dict)),
    }
    check(content, form)
    for each in content["histograms"]:
        ensure(len(each["values"]) == len(each["stderr"]) == len(each["edges"]) - 1, "a histogram lacks bins")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate and its interval. `float(r)` and `value, stderr = r` both work.

    Numbers are shaped like f's output, after an axis for the items of any `Batch`.
    For complex f, errors and intervals are taken by real and imaginary part.

    Attributes:
        value: the estimate.
        stderr: its standard error, never less than the rounding of the dtype.
        interval: (low, high), which holds the truth with probability `confidence` if the result is `reliable`.
        confidence: of the interval.
        log_value: log(abs(value)), right even where `value` overflows or underflows.
        log_stderr: its standard error, stderr / abs(value).
        log_interval: the interval for it.
        sign: value / abs(value).
        cov: the covariance of the flattened value, for up to 16 real numbers, else None. Real parts come first.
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

    def _batch(self, what: str) -> Items:
        if self._items is None:
            raise TypeError(f"{what} is for the result of a call with a Batch: use result.value.")
        return self._items

    def _with(self, items: Items, reading: Reading, form: Form, named: bool = True) -> "Result":
        return replace(self, **_fields(items, reading, form, named), grad=None, log_grad=None, hess=None, _items=None)

    def _derived(self, function: Callable[["Result"], "Result"], *names: str) -> dict[str, Any]:
        return {name: _by_position(function, getattr(self, name), _DERIVATIVES[name]) for name in names}

    @np.errstate(all="ignore")
    def __getitem__(self, i: int) -> "Result":
        """Item i of a batch, with its derivatives."""
        if not isinstance(i, int | np.integer):
            raise TypeError(f"result[{i!r}] takes one item's number: for several, index result.value.")
        own = self._batch("result[i]")[[i]]
        return replace(self._with(own, *own.reading(), named=False), **self._derived(lambda r: r[i], *_DERIVATIVES))

    @np.errstate(all="ignore")
    def sum(self) -> "Result":
        """Over the items of a batch, with `grad` and `hess`. Errors add in quadrature, and those of rules linearly."""
        items = self._batch("sum")
        return replace(self._with(items, *items.total(self.confidence)), **self._derived(Result.sum, "grad", "hess"))

    @np.errstate(all="ignore")
    def prod(self) -> "Result":
        """Over the items of a batch. Its `log_value` and `log_grad` are the sums of theirs, as for a likelihood."""
        items = self._batch("prod")
        return replace(self._with(items, *items.product(self.confidence)), **self._derived(Result.sum, "log_grad"))

    def explain(self) -> str:
        """Why this method and engine, and what the diagnostics saw."""
        return "\n".join([self._summary(), *self._notes, *(f"Warning: {message}" for message in self.warnings)])

    def _out_of_range(self) -> Any:
        return np.isfinite(self.log_value) & (np.abs(self.log_value) > -math.log(np.finfo(float).tiny))

    def __float__(self) -> float:
        if np.size(self.value) != 1 or np.iscomplexobj(self.value):
            raise TypeError(
                f"the result is {np.asarray(self.value).dtype} of shape {np.shape(self.value)}: use result.value."
            )
        if self._out_of_range():
            raise OverflowError(
                f"the result, exp({np.ravel(self.log_value)[0]:.6g}), does not fit a float: use result.log_value."
            )
        return float(np.ravel(self.value)[0])

    def __complex__(self) -> complex:
        return self.value if isinstance(self.value, complex) and not self._out_of_range() else complex(float(self))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, self.stderr))

    def _rows(self) -> list[tuple[str, str, str]]:
        """A label, the value with its error, and the interval, for each number shown."""
        rows = []
        for index in list(np.ndindex(np.shape(self.value)))[:_SHOWN]:
            label = str(list(index)) if index else ""
            parts = [("", np.real)] if np.isrealobj(self.value) else [(" real", np.real), (" imag", np.imag)]
            numbers = [self.value, self.stderr, *self.interval]
            if np.asarray(self._out_of_range())[index]:
                parts, numbers = (
                    [(f" sign {np.asarray(self.sign)[index]:.4g}, log", np.real)],
                    [self.log_value, self.log_stderr, *self.log_interval],
                )
            for name, part in parts:
                value, stderr, low, high = (float(part(np.asarray(x)[index])) for x in numbers)
                rows.append(
                    ((label + name).strip(), with_error(value, stderr), f"[{', '.join(to_error([low, high], stderr))}]")
                )
        return rows

    def _interval_name(self) -> str:
        return f"{100 * self.confidence:g}% interval" if self._statistical else "range (no confidence interval)"

    def _summary(self) -> str:
        return f"{self.n_evals:,} evaluations by {self.method}, {self.engine} on {self.device}, in {self.seconds:.2g} s"

    def __repr__(self) -> str:
        lines = [
            f"{label} {value}   {self._interval_name()} {interval}".strip() for label, value, interval in self._rows()
        ]
        if np.size(self.value) > _SHOWN:
            lines.append(f"... and {np.size(self.value) - _SHOWN:,} more")
        return "\n".join([*lines, self._summary(), *(f"Warning: {message}" for message in self.warnings)])

    def _repr_html_(self) -> str:
        def row(tag: str, *cells: str) -> str:
            return (
                "<tr>"
                + "".join(f"<{tag}>{html.escape(cell).replace('+/-', '&plusmn;')}</{tag}>" for cell in cells)
                + "</tr>"
            )

        rows = [row("th", "", "value", self._interval_name()), *(row("td", *cells) for cells in self._rows())]
        notes = repr(self).splitlines()[len(rows) - 1 :]
        return f"<table>{''.join(rows)}</table>" + "".join(f"<div>{html.escape(note)}</div>" for note in notes)

    def _content(self) -> dict[str, Any]:
        content = vars(self) | {"grid": self.grid and vars(self.grid), "histograms": [vars(h) for h in self.histograms]}
        for name, depth in _DERIVATIVES.items():
            content[name] = _by_position(Result._content, getattr(self, name), depth)
        items = None if self._items is None else vars(self._items)
        return content | {"adapted": self.adapted and self.adapted.__getstate__(), "_items": items}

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
    _check(content)
    derivatives = {name: _by_position(_built, content.pop(name), depth) for name, depth in _DERIVATIVES.items()}
    adapted, items = content.pop("adapted"), content.pop("_items")
    stored = _restored(content) | {"_items": items and restored_items(items)}
    stored["history"] = tuple(Round(*entry) for entry in stored["history"])
    stored["histograms"] = tuple(FilledHistogram(**entry) for entry in stored["histograms"])
    stored["grid"] = stored["grid"] and restored_grid(stored["grid"])
    return Result(**stored, **derivatives, adapted=adapted and restored_adapted(adapted))
