"""Reading and writing elements of variables: by constant indices, by traced ones, and by masks."""

import operator
from typing import Any

import numpy as np

from gpuint.compiler.proxies.calls import RAGGED, one_by_one, rehearse, selection_of, store
from gpuint.compiler.proxies.recording import Selection
from gpuint.compiler.proxies.variable import UNCERTAIN, Variable, nested, twin_of, value_as, value_of, variables_in
from gpuint.compiler.trace.casts import convert
from gpuint.compiler.trace.duck import BATCH
from gpuint.compiler.trace.tracer import PICKS_ROWS, keeps_rows
from gpuint.errors import Untraceable


def _parts(array: Any, key: Any) -> tuple[Any, ...]:
    if type(array) is Variable and (array.ragged or array.alternatives):
        raise Untraceable(RAGGED if array.ragged else UNCERTAIN)
    return key if type(key) is tuple else (key,)


def _at_constants(array: Variable, key: Any, parts: tuple[Any, ...]) -> Variable:
    twin, rows_first = array.twin[key], array.axis == 0 and keeps_rows(parts)
    if not array.scalar and type(twin) is np.ndarray and np.may_share_memory(twin, array.twin):
        result = array.view(twin, 0 if rows_first else None)
    else:
        result = Variable.new(array.recording, twin, array.value[key], array.memory.selection)
    if array.axis is None or rows_first:
        return result
    # Of the twin's two rows, x[:5] would pass for all.
    if result.axis is None or np.broadcast_to(False, array.shape)[key].shape != result.shape:
        raise Untraceable(PICKS_ROWS)
    return result


def _is_mask(part: Any) -> bool:
    return type(part) is Variable and part.dtype.kind == "b"


def _masked(array: Any, parts: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any, Selection]:
    """For `array[mask, ...]`: the key of all that the mask picks from, the mask shaped to match, and what it picks."""
    mask, *rest = parts
    if not keeps_rows((slice(None), *rest)) or mask.ragged or mask.shape != array.shape[: len(mask.shape)]:
        raise Untraceable("a mask is traced on an array's first axes, followed by plain slices")
    key, recording = (*[slice(None)] * len(mask.shape), *rest), mask.recording
    rows = recording.common(variable.memory.selection for variable in variables_in((array, mask)))
    spread = mask.value[(..., *[None] * (np.ndim(twin_of(array)[key]) - len(mask.shape)))]
    ragged = mask.shape != (BATCH,)
    return key, spread, recording.narrowed(rows, spread if ragged else mask.value, ragged)


def getitem(array: Any, key: Any) -> Variable:
    """`array[key]`, for a variable, or for a plain array and a traced key."""
    parts = _parts(array, key)
    if not (indices := variables_in(parts)):
        return _at_constants(array, key, parts)
    recording = indices[0].recording
    whole = array.value if type(array) is Variable else convert(recording.graph, np.asarray(array), array.dtype)
    if _is_mask(parts[0]):
        rest, _, picked = _masked(array, parts)
        twin = twin_of(array)[nested(twin_of, parts)]
        twin = np.array(twin_of(array)[rest], order="C") if picked.ragged else twin
        return Variable.new(recording, twin, whole[rest], picked)
    selection = selection_of(variables_in((array, parts)), parts)
    twin = twin_of(array)[tuple([part.twin * 0 if type(part) is Variable else twin_of(part) for part in parts])]
    if whole.dtype.kind == "c":
        raise Untraceable("a traced index is used on complex numbers")
    result = Variable.new(recording, twin, whole[nested(value_of, parts)], selection)
    recording.collect(selection and selection.mask)
    if not result.scalar and np.may_share_memory(twin, twin_of(array)):
        result.memory.frozen = True
        if type(array) is Variable:
            array.memory.frozen = True
    return result


def setitem(array: Variable, key: Any, value: Any) -> None:
    parts, recording, variables = _parts(array, key), array.recording, variables_in(value)
    selections, mask = [variable.memory.selection for variable in variables], None
    if not variables_in(parts):
        shape, picked = _at_constants(array, key, parts).shape, recording.common(selections)
        if picked and picked.ragged:
            raise Untraceable(RAGGED)
    elif _is_mask(parts[0]):
        key, mask, picked = _masked(array, parts)
        shape, picked = _at_constants(array, key, key).shape, recording.common([picked, *selections])
        if picked and picked.ragged:
            one_by_one([value])
    else:
        raise Untraceable("an assignment goes through a traced index that is not a mask")
    rehearse(operator.setitem, variables, (array, key, value), {})
    new = convert(recording.graph, value_as(recording, value, array.dtype), array.dtype)
    np.broadcast_shapes(new.shape, shape)  # to the twins, a batch and an axis of two look alike
    recording.collect(picked and picked.mask)
    if mask is None:
        store(array, key, new, picked)
    else:
        store(array, key, np.where(mask, new, array.value[key]), parts[0].memory.selection)
