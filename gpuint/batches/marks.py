"""`Batch`, and the items of a call that has some."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Batch:
    """Marks one of `args`, or a limit, whose first axis runs over independent integrals.

    f is written for one item, and gets `values[i]`. Each item has its own points, adaptation, error and stop, and `n`
    is the budget of each. `result.value` has shape (len(values), ...), and `result[i]` is item i's own `Result`.

    >>> import gpuint
    >>> r = gpuint.integrate(lambda x, k: x**k, (0, Batch([1, 2, 3])), args=(Batch([1.0, 2.0, 3.0]),), seed=1)
    >>> r.value.round(3), round(r.sum().value, 3)
    (array([ 0.5  ,  2.667, 20.25 ]), 23.417)
    """

    values: Any
    _plain: bool = field(default=False, init=False, repr=False)  # its entries came as Python's own numbers

    def __post_init__(self) -> None:
        values = self.values
        if isinstance(values, str | dict | set) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise TypeError(
                f"Batch is given {values!r:.60}: pass an array or a list, with one entry for each integral."
            )
        if not len(values):
            raise ValueError("Batch is given no values: pass at least one.")
        if isinstance(values, list | tuple | range):
            shapes = {np.shape(item) if np.isscalar(item) or type(item) is np.ndarray else None for item in values}
            if len(shapes) == 1 and None not in shapes and (array := np.asarray(values)).dtype.kind in "biufc":
                object.__setattr__(self, "_plain", all(type(item) in (bool, int, float, complex) for item in values))
                object.__setattr__(self, "values", array)
        elif not hasattr(values, "__array_function__"):  # or else it has units, a mask, or is an array already
            object.__setattr__(self, "values", np.asarray(values))

    def _misplaced(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "a Batch must itself be one of args, or a limit in a list or dict of pairs: take it out of the dict, list, "
            "Box or distribution, and have f use it."
        )

    __array__ = __array_ufunc__ = __float__ = _misplaced

    def _entry(self, i: int) -> Any:
        return self.values[i].item() if self._plain else self.values[i]

    @property
    def fits_a_table(self) -> bool:
        """Whether a kernel can hold it, as floats."""
        values = self.values
        if type(values) is not np.ndarray or not values.size:
            return False
        return values.dtype.kind in "bf" or (values.dtype.kind in "iu" and bool(np.abs(values).max() <= 2**53))


def _limits(domain: Any) -> list[Any]:
    if isinstance(domain, Mapping):
        domain = list(domain.values())
    if not (isinstance(domain, list | tuple) or (type(domain) is np.ndarray and domain.ndim)):
        return [domain]
    return [end for part in domain for end in _limits(part)]


def length_of(domain: Any, args: Any) -> int | None:
    """Of the call's batches. None if it has none."""
    named = {f"args[{k}]": arg for k, arg in enumerate(args)} if isinstance(args, list | tuple) else {}
    lengths = {name: len(arg.values) for name, arg in named.items() if isinstance(arg, Batch)}
    for k, end in enumerate(_limits(domain)):
        if isinstance(end, Batch):
            lengths[f"the {('lower', 'upper')[k % 2]} limit of axis {k // 2}"] = len(end.values)
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{length:,} in {name}" for name, length in lengths.items())
        raise ValueError(f"the batches have unequal lengths ({found}): give each one entry for each integral.")
    return next(iter(lengths.values()), None)


def item_of(marked: Any, i: int) -> Any:
    """Limits, with each batch's entry in its place."""
    if isinstance(marked, Batch):
        return marked._entry(i)
    if isinstance(marked, Mapping):
        return {name: item_of(part, i) for name, part in marked.items()}
    if type(marked) in (list, tuple):
        return type(marked)(item_of(part, i) for part in marked)
    return marked


def args_of(args: Sequence[Any], i: int) -> tuple[Any, ...]:
    return tuple(arg._entry(i) if isinstance(arg, Batch) else arg for arg in args)


def limits_of(domain: Any, count: int) -> Any:
    """(count, axes, 2), if some limits are batches of finite numbers, and none is a function or has a unit. Or None."""
    ends = [end.values if isinstance(end, Batch) else end for end in _limits(domain)]
    plain = all(isinstance(end, int | float | np.number) or (type(end) is np.ndarray and end.ndim == 1) for end in ends)
    if not (plain and all(np.isfinite(end).all() for end in ends if np.ndim(end))):
        return None
    return np.stack([np.broadcast_to(end, count) for end in ends], axis=1).astype(float).reshape(count, -1, 2)


def has_batch(domain: Any) -> bool:
    return any(isinstance(end, Batch) for end in _limits(domain))
