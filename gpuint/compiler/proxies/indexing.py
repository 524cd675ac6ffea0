"""Reading and writing elements of variables: by constant indices, by traced ones, and by masks."""

import operator
from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Node
from gpuint.compiler.proxies.calls import RAGGED, one_by_one, rehearse, selection_of, store
from gpuint.compiler.proxies.recording import Selection
from gpuint.compiler.proxies.variable import UNCERTAIN, Variable, nested, twin_of, value_as, value_of, variables_in
from gpuint.compiler.trace import indices
from gpuint.compiler.trace.casts import convert
from gpuint.compiler.trace.duck import BATCH, Length
from gpuint.compiler.trace.tracer import BOOL, INT, PICKS_ROWS, Tracer, fault_if, keeps_rows
from gpuint.errors import Untraceable

_ROWS = np.arange(BATCH)
_PICKS_ROWS = f"{PICKS_ROWS}: write x[:, j] for a coordinate, or pass vectorized=False to get one point at a time"


class Places(Tracer):
    """What `np.nonzero(mask)` gives for one of the mask's axes. As an index, it stands for the mask.

    Like all that a mask picks, it has the mask's shape. A kernel has no row numbers, so those can only index.
    """

    __slots__ = ("along", "mask")

    def __init__(self, mask: Variable, along: int) -> None:
        counts = np.indices(mask.shape, sparse=True)[along] * (along != mask.axis)
        numbers: Any = np.where(mask.value, counts, counts)
        super().__init__(numbers.graph, numbers.node, numbers.axis)
        self.mask, self.along = mask, along

    @property
    def node(self) -> Node:
        if self.along == self.axis:
            raise Untraceable("the row numbers from np.where or np.nonzero are traced only as an index, as in x[rows]")
        return super().node


def _places(x: Any) -> Places | None:
    return x.value if type(x) is Variable and type(x.value) is Places else None


def nonzero(a: Variable) -> tuple[Variable, ...]:
    """`np.nonzero`."""
    np.nonzero(a.twin)
    if a.ragged:
        raise Untraceable(RAGGED)
    recording, value = a.recording, convert(a.recording.graph, a.value, BOOL)
    mask = Variable.new(recording, np.ones(a.twin.shape, bool), value, a.memory.selection)
    picked = recording.narrowed(a.memory.selection, value, a.shape != (BATCH,))
    twin = np.ones(a.twin.shape, INT)
    return tuple([Variable.new(recording, twin.copy(), Places(mask, i), picked) for i in range(twin.ndim)])


def _end_of(places: Places, end: int) -> Variable:
    """The first or the last place, for a mask of one point."""
    mask, recording = places.mask.value, places.mask.recording
    fault_if(~np.any(mask))
    recording.collect()
    place = np.argmax(mask) if end == 0 else len(mask) - 1 - np.argmax(mask[::-1])
    return Variable.new(recording, np.int64(1), place)


def _parts(array: Any, key: Any) -> tuple[Any, ...]:
    """The parts of a key, with a mask in place of all that `np.nonzero` made of it."""
    if type(array) is Variable and (array.ragged or array.alternatives):
        raise Untraceable(RAGGED if array.ragged else UNCERTAIN)
    parts = key if type(key) is tuple else (key,)
    parts = tuple([_ROWS if type(part) is range and part == range(BATCH) else part for part in parts])
    for i, part in enumerate(parts):
        bounds = (part.start, part.stop, part.step) if type(part) is slice else ()
        if any(type(bound) is Variable for bound in bounds):
            raise Untraceable("a slice's bound depends on the point: mask with np.arange(m) < k instead")
        if any(issubclass(type(number), Length) for number in (part, *bounds)):
            raise Untraceable(_PICKS_ROWS)
        if (first := _places(part)) is None:
            continue
        mask, ndim = first.mask, len(first.shape)
        found = [(places.mask, places.along) for places in map(_places, parts[i : i + ndim]) if places is not None]
        fits = mask.shape == (BATCH,) or (i == 0 and mask.shape == array.shape[:ndim])
        if fits and found == [(mask, axis) for axis in range(ndim)]:
            return (*parts[:i], mask, *parts[i + ndim :])
    return parts


def _at_constants(array: Variable, key: Any, parts: tuple[Any, ...]) -> Variable:
    rows_first = array.axis == 0 and keeps_rows(parts)
    # Of the twin's two rows, x[:5] would pass for all.
    shape = None if array.axis is None or rows_first else np.broadcast_to(False, array.shape)[key].shape
    if shape is not None and BATCH not in shape:
        raise Untraceable(_PICKS_ROWS)
    twin = array.twin[key]
    if not array.scalar and type(twin) is np.ndarray and np.may_share_memory(twin, array.twin):
        result = array.view(twin, 0 if rows_first else None)
    else:
        result = Variable.new(array.recording, twin, array.value[key], array.memory.selection)
    if shape is not None and (result.axis is None or shape != result.shape):
        raise Untraceable(_PICKS_ROWS)
    return result


def _is_mask(part: Any) -> bool:
    return type(part) is Variable and part.dtype.kind == "b"


def _is_constant(parts: tuple[Any, ...]) -> bool:
    return not variables_in(parts) and not any(isinstance(part, np.ndarray) and BATCH in part.shape for part in parts)


def _picks_in_rows(parts: tuple[Any, ...]) -> bool:
    """Whether a key is `[mask, k]`, with an index for each row that the mask picks."""
    return _is_mask(parts[0]) and parts[0].shape == (BATCH,) and not _is_constant(parts[1:])


def _masked(array: Any, parts: tuple[Any, ...]) -> tuple[tuple[Any, ...], Variable, Any, Selection]:
    """For a key with a mask: that of all it picks from, the mask, its value shaped to match, and what it picks."""
    place = next(i for i, part in enumerate(parts) if _is_mask(part))
    before, mask, after = parts[:place], parts[place], parts[place + 1 :]
    recording, ragged = mask.recording, mask.shape != (BATCH,)
    if mask.ragged:
        raise Untraceable(RAGGED)
    if not all(indices.is_basic(part) or isinstance(part, int | np.integer) for part in (*before, *after)):
        raise Untraceable("a mask is mixed with another mask or with an index array: apply one after the other")
    key = (*before, *[slice(None)] * len(mask.shape), *after)
    shape, axis = np.broadcast_to(False, array.shape)[key].shape, 0
    if before and not ragged:
        axis = indices.place_of_indices(indices.written_out(parts, len(array.shape)))
    if (before and ragged) or shape[axis : axis + len(mask.shape)] != mask.shape:
        raise Untraceable("a mask is traced along the batch's axis, or on an array's first axes: write np.where")
    rows = recording.common(variable.memory.selection for variable in variables_in((array, mask)))
    spread = mask.value[(..., *[None] * (len(shape) - axis - len(mask.shape)))]
    return key, mask, spread, recording.narrowed(rows, spread if ragged else mask.value, ragged)


def _whole(array: Any, other: Variable) -> Any:
    return array.value if type(array) is Variable else convert(other.recording.graph, np.asarray(array), array.dtype)


def _at_mask(array: Any, parts: tuple[Any, ...]) -> Variable:
    key, mask, _, picked = _masked(array, parts)
    twin, recording = twin_of(array)[nested(twin_of, parts)], mask.recording
    if len(parts) == 1 and indices.is_rows(array) and array.ndim == 1 and array.dtype == INT:
        return nonzero(mask)[0]
    if len(parts) == 1 and (places := _places(array)) is not None:
        both = Variable.new(recording, mask.twin.copy(), mask.value & places.mask.value, places.mask.memory.selection)
        return Variable.new(recording, twin, Places(both, 0), picked)
    twin = np.array(twin_of(array)[key], order="C") if picked.ragged else twin
    return Variable.new(recording, twin, _whole(array, mask)[key], picked)


def _first_elements(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """A key for the twins, which no axis is too short for."""
    key: tuple[Any, ...] = nested(lambda part: part.twin * 0 if type(part) is Variable else twin_of(part), parts)
    return key


def _at_indices(array: Any, parts: tuple[Any, ...]) -> Variable:
    variables = variables_in((array, parts))
    recording, selection = variables[0].recording, selection_of(variables, parts)
    twin = twin_of(array)[_first_elements(parts)]
    value = indices.pick(_whole(array, variables[0]), nested(value_of, parts))
    result = Variable.new(recording, twin, value, selection)
    recording.collect(selection and selection.mask)
    if not result.scalar and np.may_share_memory(twin, twin_of(array)):
        result.memory.frozen = True
        if type(array) is Variable:
            array.memory.frozen = True
    return result


def getitem(array: Any, key: Any) -> Variable:
    """`array[key]`, for a variable, or for a plain array and a traced key."""
    places = _places(array)
    if places is not None and places.ndim == 1 and places.axis is None and type(key) is int and key in (0, -1):
        return _end_of(places, key)
    parts = _parts(array, key)
    if _is_constant(parts):
        return _at_constants(array, key, parts)
    if _picks_in_rows(parts):
        return _at_indices(_at_mask(array, parts[:1]), (_ROWS, *parts[1:]))
    return _at_mask(array, parts) if any(map(_is_mask, parts)) else _at_indices(array, parts)


def _converted(array: Variable, key: Any, value: Any) -> Any:
    """A value as `array[key] = value` stores it."""
    rehearse(operator.setitem, variables_in(value), (array, key, value), {})
    return convert(array.recording.graph, value_as(array.recording, value, array.dtype), array.dtype)


def _put(array: Variable, parts: tuple[Any, ...], value: Any) -> None:
    selection = selection_of(variables_in((array, parts, value)), (), pointwise=False)
    shapes = [np.shape(nested(value_of, part)) for part in parts if not indices.is_basic(part)]
    if sum(n not in (1, BATCH) for n in np.broadcast_shapes(*shapes)) > 1:  # NumPy's order then hangs on the layout
        raise Untraceable("an assignment is traced for indices that vary along one axis: assign a row at a time")
    new = _converted(array, _first_elements(parts), value)
    store(array, ..., indices.put(array.value, nested(value_of, parts), new), selection)


def setitem(array: Variable, key: Any, value: Any) -> None:
    parts, recording = _parts(array, key), array.recording
    selections, mask = [variable.memory.selection for variable in variables_in(value)], None
    if _is_constant(parts):
        shape, picked = _at_constants(array, key, parts).shape, recording.common(selections)
        if picked and picked.ragged:
            raise Untraceable(RAGGED)
    elif _picks_in_rows(parts):
        _put(rows := _at_mask(array, parts[:1]), (_ROWS, *parts[1:]), value)
        return setitem(array, parts[0], rows)
    elif any(map(_is_mask, parts)):
        key, mask, spread, picked = _masked(array, parts)
        shape, picked = _at_constants(array, key, key).shape, recording.common([picked, *selections])
        if picked and picked.ragged:
            one_by_one([value])
    else:
        return _put(array, parts, value)
    new = _converted(array, key, value)
    np.broadcast_shapes(new.shape, shape)  # to the twins, a batch and an axis of two look alike
    recording.collect(picked and picked.mask)
    if mask is None:
        store(array, key, new, picked)
    else:
        store(array, key, np.where(spread, new, array.value[key]), mask.memory.selection)
