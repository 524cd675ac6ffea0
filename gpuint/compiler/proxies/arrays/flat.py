"""A batch that is flattened, goes through functions of each element, and gets its rows back.

In between it passes for the elements that a mask has picked, and a kernel holds it with one row a point.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.proxies.recording import Selection
from gpuint.compiler.proxies.variable import Variable
from gpuint.compiler.trace.duck import BATCH
from gpuint.compiler.trace.shapes import two_rows


def _reshaped(array: Variable, shape: tuple[int, ...], ragged: bool, is_view: bool) -> Variable:
    rows = array.memory.selection and array.memory.selection.mask
    twin, value = np.ones(two_rows(shape), array.dtype), array.value.reshape(shape)
    result = Variable.new(array.recording, twin, value, Selection(rows, ragged))
    if is_view:
        array.memory.frozen = result.memory.frozen = True
    return result


def flattened(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Variable | None:
    """The result of a ravel or a reshape that is the first or the last of those steps."""
    if kwargs or len(args) > 2 or type(array := args[0]) is not Variable:
        return None
    selection, size = array.memory.selection, math.prod(array.shape)
    if selection is None or array.axis != 0 or size <= BATCH:
        return None
    wanted = np.ravel(args[1] if args[1:] else -1)
    if wanted.dtype.kind != "i":
        return None
    shape = np.broadcast_to(False, size).reshape(wanted).shape
    if not array.ragged and shape == (size,):
        is_view = np.may_share_memory(function(array.twin, *[-1] * len(args[1:])), array.twin)
        return _reshaped(array, (BATCH, size // BATCH), True, is_view)
    by_whole_rows = selection.mask is None or not selection.mask.shape
    return _reshaped(array, shape, False, True) if array.ragged and by_whole_rows and shape[0] == BATCH else None
