"""A call of a NumPy or SciPy function on variables: first on their twins, then by formula."""

import inspect
import operator
from collections.abc import Callable
from functools import cache, lru_cache, partial, wraps
from typing import Any

import numpy as np

from gpuint.compiler.proxies.arrays.flat import flattened
from gpuint.compiler.proxies.recording import Recording, Selection
from gpuint.compiler.proxies.variable import (
    UNCERTAIN,
    Variable,
    leaves,
    nested,
    twin_of,
    value_as,
    value_of,
    variables_in,
)
from gpuint.compiler.trace import shapes
from gpuint.compiler.trace.casts import convert, joined, parts
from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.duck import BATCH, Length
from gpuint.compiler.trace.tracer import MIXES_ROWS, Tracer
from gpuint.errors import Untraceable

RAGGED = "elements picked by a mask are used other than one by one: write np.where(mask, x, 0), which keeps the shape"
# Names of calls that treat each element by itself, to which other modules add. The plain arguments of the first are
# tables, and those of the second broadcast.
LOOK_UP = {"interp", "polyval", "searchsorted", "digitize"}
POINTWISE = set(
    """where clip round around sinc angle real imag conj conjugate copy astype array asarray asanyarray
    pdf logpdf pmf logpmf cdf logcdf sf logsf ppf isf""".split()
)
# These give whole numbers the same values, whether they come as integers or as floats.
_ANY_KIND = {"array", "asarray", "stack", "concatenate", "clip", "sum", "cumsum", "max", "min", "sort"}
_RUNNING = ("cumsum", "cumprod", "accumulate")
_RESHAPING = ("ravel", "flatten", "reshape")
_SHAPED = ("reshape", "broadcast_to")  # their second argument is the result's shape
_NO_VALUE = inspect.signature(np.sum).parameters["keepdims"].default  # which NumPy's own code passes on

_signature = lru_cache(256)(inspect.signature)


@cache
def formula_for(key: Any) -> Callable[..., Any]:
    """The tracers' handler of a NumPy function, or of a ufunc's method: the one for real or for complex numbers."""

    @wraps(Tracer.handlers[key])  # for its signature
    def formula(*args: Any, **kwargs: Any) -> Any:
        complex_ = next((leaf for leaf in leaves((args, kwargs)) if type(leaf) is Complex), None)
        return (Tracer.handlers[key] if complex_ is None else complex_.handler(key))(*args, **kwargs)

    return formula


def implemented(name: str, formula: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """The arguments by name. A formula's parameters are those of the real function that it implements, and no more."""
    try:
        return _signature(formula).bind(*args, **kwargs).arguments
    except TypeError:
        unknown = [key for key in kwargs if key not in _signature(formula).parameters]
        what = f"the argument {unknown[0]}=" if unknown else f"a call with {len(args)} positional arguments"
        raise Untraceable(f"{what} of {name} is not traced: write the call without it") from None


def alternatives(function: Callable[..., Any], variables: list[Variable], args: Any, kwargs: Any) -> dict[type, Any]:
    """NumPy's result for each type that some of the variables may have."""

    def twin_if(kind: type, x: Any) -> Any:
        return x.alternatives.get(kind, x.twin) if type(x) is Variable else twin_of(x)

    kinds = {kind for variable in variables for kind in variable.alternatives}
    pairs = {kind: nested(partial(twin_if, kind), (args, kwargs)) for kind in kinds}
    return {kind: function(*twins, **named) for kind, (twins, named) in pairs.items()}


def _alike(twin: Any, others: dict[type, Any]) -> bool:
    return len({(type(each), getattr(each, "dtype", None)) for each in (twin, *others.values())}) == 1


def rehearse(function: Callable[..., Any], variables: list[Variable], args: Any, kwargs: dict[str, Any]) -> Any:
    """NumPy's result for the twins."""
    result = function(*nested(twin_of, args), **nested(twin_of, kwargs))
    if not _alike(result, alternatives(function, variables, args, kwargs)):
        raise Untraceable(UNCERTAIN)
    return result


def ask(question: Callable[..., Any], args: Any) -> Any:
    """NumPy's answer to a question about dtypes."""
    if any(variable.alternatives for variable in variables_in(args)):
        raise Untraceable(UNCERTAIN)
    return question(*nested(twin_of, args))


def one_by_one(args: Any) -> None:
    """Beside elements that a mask has picked, whose number is not known, only a single number broadcasts."""
    for x in args:
        if not (type(x) is Variable and x.ragged) and np.size(nested(twin_of, x)) > 1:
            raise Untraceable(RAGGED)


def selection_of(variables: list[Variable], args: Any, pointwise: bool = True) -> Selection | None:
    """What the arguments of a call share."""
    selection = variables[0].recording.common(variable.memory.selection for variable in variables)
    if selection and selection.ragged:
        if not pointwise:
            raise Untraceable(RAGGED)
        one_by_one(args)
    return selection


def store(target: Variable, key: Any, value: Any, selection: Selection | None) -> Variable:
    """Write a traced value into an array, which from then on holds that value's rows."""
    recording = target.recording
    target.write(key, value)
    recording.collect(selection and selection.mask)
    target.memory.selection = recording.common([target.memory.selection, selection])
    return target


def _shared(variables: list[Variable], twin: Any) -> Variable | None:
    """The result, if NumPy made it a view."""
    for variable in variables if type(twin) is np.ndarray else ():
        if not variable.scalar and np.may_share_memory(twin, variable.twin):
            if len(variables) > 1:
                raise Untraceable("a view's shape depends on the point: keep the shape, and mask with np.where")
            return variable.view(twin)
    return None


def _computed(recording: Recording, twin: Any, value: Any, selection: Selection | None) -> Variable:
    dtype = np.result_type(twin)
    if dtype.kind in "iu" and value.dtype.kind == "f":
        raise Untraceable("integers would pass through floats, which round: convert with .astype(float) first")
    return Variable.new(recording, twin, convert(recording.graph, value, dtype), selection)


def _formula_values(recording: Recording, formula: Callable[..., Any], args: Any, kwargs: Any, dtype: Any) -> Any:
    """A function that takes a dtype converts its operands to that first."""

    def given(x: Any) -> Any:
        if dtype is None or type(x) is not Variable:
            return value_of(x)
        return convert(recording.graph, x.value, np.dtype(dtype))

    return formula(*nested(given, args), **nested(given, kwargs))


def plain_lengths(shapes: Any) -> Any:
    """With the batch's length for that of the rows which a mask has picked."""
    return nested(lambda x: operator.index(x) if issubclass(type(x), Length) else x, shapes)


def _two_rows(x: Any) -> Any:
    return 2 if isinstance(x, int | np.integer) and x == BATCH else x


def _check_rows(result: Variable, variables: list[Variable], shape: Any) -> None:
    """The batch is still there, and is not where an axis of two was asked for."""
    lost = result.axis is None and any(variable.axis is not None for variable in variables)
    if lost or any(0 <= n != found for n, found in zip(np.atleast_1d(shape), result.shape, strict=True)):
        raise Untraceable(MIXES_ROWS)


def _several(variables: list[Variable], twins: Any, values: Any, selection: Selection | None) -> Any:
    """The results of a call that gives a list, a tuple or a named tuple."""
    recording, pairs = variables[0].recording, zip(twins, values, strict=True)
    results = [_shared(variables, twin) or _computed(recording, twin, value, selection) for twin, value in pairs]
    recording.collect(selection and selection.mask)
    for result in results:
        _check_rows(result, variables, result.shape)
    return getattr(twins, "_make", type(twins))(results)


def _given(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Those for the formula."""
    left_out = {"out"} | {key for key in ("keepdims", "initial", "where") if kwargs.get(key) is _NO_VALUE}
    return {key: item for key, item in kwargs.items() if key not in left_out}


def call(
    name: str, function: Callable[..., Any], formula: Callable[..., Any], args: Any, kwargs: dict[str, Any]
) -> Any:
    """`function(*args, **kwargs)`, whose values `formula` computes from tracers."""
    args, kwargs = plain_lengths((args, kwargs)) if name in _SHAPED else (args, kwargs)
    if any(item is _NO_VALUE for item in args):
        raise Untraceable(f"a default of {name} is passed by position: name the arguments after it")
    if name in _RESHAPING and (flat := flattened(function, args, kwargs)):
        return flat
    out, kwargs = kwargs.get("out"), _given(kwargs)
    arguments, variables = implemented(name, formula, args, kwargs), variables_in((args, kwargs))
    if not variables:
        raise Untraceable(f"{name} is given traced arrays in a container other than a list or a tuple")
    if arguments.get("out") is not None or not (out is None or type(out) is Variable):
        raise Untraceable(f"out of {name} is traced as a keyword, with traced arrays")
    recording, given = variables[0].recording, variables if name in LOOK_UP else (*args, *kwargs.values())
    selection = selection_of(variables, given, name in LOOK_UP or name in POINTWISE)
    others = alternatives(function, variables, args, kwargs) if name in _ANY_KIND else {}
    whole_or_not = bool(others) and all(np.result_type(other).kind in "if" for other in others.values())
    rehearsed = nested(_two_rows, (args, kwargs)) if name in _SHAPED else (args, kwargs)
    twin = rehearse(function, [] if whole_or_not else variables, *rehearsed)
    if name.endswith(_RUNNING) and twin.dtype.char in "fF" and recording.graph.real.itemsize == 8:
        raise Untraceable(f"{name} rounds each step to float32, which a float64 kernel does not: use float64")
    if isinstance(twin, list | tuple):
        return _several(variables, twin, _formula_values(recording, formula, args, kwargs, None), selection)
    if (result := _shared(variables, twin)) is None:
        value = _formula_values(recording, formula, args, kwargs, arguments.get("dtype"))
        result = _computed(recording, twin, value, selection)
        result.alternatives = {} if _alike(twin, others) else others
        recording.collect(selection and selection.mask)
    _check_rows(result, variables, arguments["shape"] if name in _SHAPED else result.shape)
    if out is None:
        return result
    if (out.dtype, out.shape) != (result.dtype, result.shape):
        raise Untraceable(f"out of {name} is traced for the result's own dtype and shape")
    rehearse(function, variables, args, kwargs | {"out": out})
    return store(out, ..., result.value, selection)


def filled(recording: Recording, twin: Any, shape: Any, fill: Any, selection: Selection | None = None) -> Variable:
    """A new array like the twin, but of this shape, that holds `fill` throughout."""
    graph, shape, variables = recording.graph, tuple(np.atleast_1d(shape).tolist()), variables_in(fill)
    if variables:
        value = convert(graph, value_as(recording, fill, twin.dtype), twin.dtype)
    else:
        value = convert(graph, np.full(np.shape(fill), fill, twin.dtype), twin.dtype)
    if shape.count(BATCH) > 1 or np.broadcast_shapes(value.shape, shape) != shape:
        raise Untraceable(MIXES_ROWS)
    selection = recording.common([selection, *(variable.memory.selection for variable in variables)])
    recording.collect(selection and selection.mask)
    return Variable.new(recording, twin, joined([shapes.full(graph, shape, part) for part in parts(value)]), selection)
