"""`np.vectorize` and `np.apply_along_axis`, which call a function on each point by itself."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.proxies import calls
from gpuint.compiler.proxies.composites import as_array
from gpuint.compiler.proxies.proxy import guarded, proxies_in, traced, variable_of
from gpuint.compiler.proxies.variable import Variable, variables_in
from gpuint.compiler.trace.casts import convert, joined, parts
from gpuint.compiler.trace.duck import BATCH
from gpuint.compiler.trace.shapes import two_rows
from gpuint.compiler.trace.tracer import MIXES_ROWS, Tracer
from gpuint.errors import Untraceable


def _with_axis(value: Any, axis: int | None) -> Any:
    return joined([Tracer(part.graph, part.node, axis) for part in parts(value)])


def _of_one_point(array: Variable) -> Variable:
    """With an axis of length one for the batch. NumPy would hand over a view, so it cannot be written to."""
    value = _with_axis(array.value, None)
    value = value if array.axis is None else np.expand_dims(value, array.axis)
    result = Variable.new(array.recording, np.ones(value.shape, array.dtype), value)
    result.memory.frozen = True
    return result


def _of_all_points(results: Any, axis: int | None, arrays: Any) -> Variable:
    """The inverse of `_of_one_point`, for what was computed from some arrays."""
    variables = variables_in(arrays)
    recording, traced_ = variables[0].recording, type(results) is Variable
    value = results.value if traced_ else convert(recording.graph, results, results.dtype)
    if value.axis is not None:
        raise Untraceable(MIXES_ROWS)
    value = value if axis is None else _with_axis(np.squeeze(value, axis), axis)
    twin = np.ones(two_rows(value.shape), results.dtype)
    return Variable.new(recording, twin, value, calls.selection_of(variables, arrays))


def _as_floats(result: Any, name: str, remedy: str) -> Any:
    """NumPy casts all results to the type of the first, which is known only if it cannot be another."""
    if (array := as_array(result)).dtype != np.float64:
        raise Untraceable(f"{name} casts each result to the type of the batch's first: {remedy}")
    return array


def _batch_axis(shape: tuple[int, ...]) -> int | None:
    if shape.count(BATCH) > 1:
        raise Untraceable(MIXES_ROWS)
    return shape.index(BATCH) if BATCH in shape else None


def _elements(real: Any, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    if real.signature or real.excluded or kwargs or len(real.otypes or "d") > 1:
        raise Untraceable("np.vectorize is traced for one result, and with no signature, excluded or keywords")
    arrays = [as_array(x) for x in args]
    shapes = [variable_of(x).shape if proxies_in(x) else x.shape for x in arrays]
    if any(BATCH in shape and not proxies_in(x) for x, shape in zip(arrays, shapes, strict=True)):
        raise Untraceable("np.vectorize is given a plain array of the batch's length: pass a single number")
    axis = _batch_axis(whole := np.broadcast_shapes(*shapes))
    shape = tuple([1 if n == BATCH else n for n in whole])
    own = [np.broadcast_to(traced(_of_one_point, x) if proxies_in(x) else x, shape) for x in arrays]
    results = [function(*[x[place].item() for x in own]) for place in np.ndindex(shape)]
    if real.otypes:
        results = [as_array(result, dtype=real.otypes[0]) for result in results]
    else:
        results = [_as_floats(result, "np.vectorize", "give it otypes=[float]") for result in results]
    if any(result.ndim for result in results) or not (real.otypes or all(x.dtype.char in "dlq?" for x in arrays)):
        raise Untraceable("np.vectorize is traced for a function from float64 or int64 to one number")
    return traced(_of_all_points, as_array(results).reshape(shape), axis, arrays)


class Vectorized:
    """An `np.vectorize`, and the copy of its function that can be traced."""

    def __init__(self, real: Any, function: Callable[..., Any]) -> None:
        self._real, self._function = real, function

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._function is None:  # as in @np.vectorize(otypes=[float])
            return Vectorized(self._real(*args), *args)
        if not proxies_in((args, kwargs)):
            return self._real(*args, **kwargs)
        return guarded(_elements, self._real, self._function, args, kwargs)


def vectorize(*args: Any, **kwargs: Any) -> Vectorized:
    """`np.vectorize`, within a traced function."""
    real = np.vectorize(*args, **kwargs)
    return Vectorized(real, real.pyfunc if callable(real.pyfunc) else None)


def apply_along_axis(func1d: Callable[..., Any], axis: int, arr: Any, *args: Any, **kwargs: Any) -> Any:
    axis, batch = range(arr.ndim)[axis], variable_of(arr).axis
    if axis == batch:
        raise Untraceable(MIXES_ROWS)
    rows = np.moveaxis(traced(_of_one_point, arr), axis, -1)
    results = [func1d(rows[place], *args, **kwargs) for place in np.ndindex(rows.shape[:-1])]
    stacked = as_array([_as_floats(result, "apply_along_axis", "return floats") for result in results])
    added = stacked.ndim - 1
    if BATCH in stacked.shape:
        raise Untraceable(MIXES_ROWS)
    stacked = stacked.reshape(rows.shape[:-1] + stacked.shape[1:])
    stacked = np.moveaxis(stacked, range(-added, 0), range(axis, axis + added))
    return traced(_of_all_points, stacked, batch if batch is None or batch < axis else batch + added - 1, [arr])
