"""Ufuncs and operators on variables, by NumPy's rules, or by Python's for its own numbers."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from gpuint.compiler.proxies.calls import rehearse, selection_of, store
from gpuint.compiler.proxies.recording import ALL, Recording
from gpuint.compiler.proxies.variable import (
    PYTHON,
    UNCERTAIN,
    Variable,
    nested,
    twin_of,
    value_as,
    value_of,
    variables_in,
)
from gpuint.compiler.trace import integers
from gpuint.compiler.trace.casts import convert
from gpuint.compiler.trace.tracer import BOOL, INT, fault_if, find
from gpuint.compiler.trace.ufuncs import plain_power
from gpuint.errors import Untraceable

FLOAT = np.dtype(float)
LARGEST_INT = 2.0**53  # up to here a Python int compares and divides as its float does
_KEYWORDS = ("out", "where", "dtype", "casting", "order")
_GROWING = (np.add, np.subtract, np.multiply, np.power)
_DIVIDING = (np.divide, np.floor_divide, np.remainder)


def _kind(x: Any) -> Any:
    """What NumPy promotes by: a dtype, or the type of a Python number, which gives way to any dtype of its kind."""
    twin = x.twin if type(x) is Variable else x
    if type(twin) in (int, float, complex):
        return type(twin)
    return x.dtype if type(x) is Variable else np.asarray(nested(twin_of, x)).dtype


@lru_cache(1024)
def _loop(ufunc: np.ufunc, dtype: Any, *kinds: Any) -> tuple[np.dtype[Any], ...]:
    """The dtypes in which NumPy takes the operands and gives the result. The twins have checked the casts."""
    signature = {"signature": (*[None] * ufunc.nin, np.dtype(dtype)), "casting": "unsafe"} if dtype else {}
    loop = ufunc.resolve_dtypes((*kinds, None), **signature)  # type: ignore[arg-type]
    if loop[-1].kind == "f" and {each.kind for each in loop[:-1]} == {"i", "f"} and ufunc is not np.ldexp:
        return (loop[-1],) * len(loop)  # a special function of a whole order
    if len(set(loop[:-1])) > 1:
        raise Untraceable(f"{ufunc.__name__} of {' and '.join(map(str, loop[:-1]))} is not traced")
    return loop


def _compute(recording: Recording, ufunc: np.ufunc, operands: Sequence[Any], dtype: np.dtype[Any]) -> Any:
    values = [value_as(recording, x, dtype) for x in operands]
    if find(values) is None:
        values[0] = convert(recording.graph, values[0], dtype)
    return (integers.FORMULAS.get(ufunc, ufunc) if dtype.kind in "biu" else ufunc)(*values)


def _by_python(recording: Recording, ufunc: np.ufunc, operands: Sequence[Any], twin: Any) -> Any:
    """Python's numbers: True is 1, an int never overflows, and where NumPy gives infinity they mostly raise."""
    dtype = np.result_type(INT, type(twin), *[type(twin_of(x)) for x in operands])
    if ufunc in (np.left_shift, np.right_shift):
        raise Untraceable("a shift of a Python int is not traced")
    if ufunc is np.power and dtype == FLOAT:
        value = plain_power(*[value_as(recording, x, dtype) for x in operands])
    else:
        value = _compute(recording, ufunc, operands, dtype)
    if dtype == INT and ufunc in _GROWING:
        fault_if(~(np.abs(_compute(recording, ufunc, operands, FLOAT)) < LARGEST_INT))
    elif ufunc is np.power or (dtype.kind == "c" and ufunc in (np.divide, np.absolute)):
        fault_if(~np.isfinite(value))
    elif ufunc in _DIVIDING:
        fault_if(value_of(operands[1]) == 0)
    return value


def _plain(
    ufunc: np.ufunc, function: Callable[..., Any], operands: Sequence[Any], variables: list[Variable]
) -> Variable:
    """The result of an operation with no keywords. The caller collects its faults."""
    recording, selection = variables[0].recording, selection_of(variables, operands)
    twin = rehearse(function, variables, operands, {})
    if type(twin) in PYTHON:
        value = _by_python(recording, ufunc, operands, twin)
    else:
        dtype = _loop(ufunc, None, *map(_kind, operands))[0]
        if function is operator.pow and dtype.kind == "f" and all(np.isscalar(twin_of(x)) for x in operands):
            value = plain_power(*[value_as(recording, x, dtype) for x in operands])
        elif function is operator.pow and np.ndim(twin) and type(operands[1]) is int and operands[1] == -1:
            value = _compute(recording, np.reciprocal, operands[:1], dtype)  # as an array's operator does
        else:
            value = _compute(recording, ufunc, operands, dtype)
    return Variable.new(recording, twin, convert(recording.graph, value, np.result_type(twin)), selection)


def cases_of(x: Any) -> list[tuple[Any, Any]]:
    if type(x) is Variable and x.alternatives and not x.cases:
        raise Untraceable(UNCERTAIN)
    return x.cases if type(x) is Variable and x.cases else [(True, x)]


def _chosen(recording: Recording, cases: list[tuple[Any, Any]], twin: Any) -> Variable:
    dtype = np.result_type(twin)
    values = [(condition, value_as(recording, x, dtype)) for condition, x in cases]
    value = reduce(lambda rest, case: np.where(case[0], case[1], rest), values[:-1], values[-1][1])
    return Variable.new(recording, twin, convert(recording.graph, value, dtype))


def choice(recording: Recording, cases: list[tuple[Any, Any]]) -> Variable:
    """The scalar that is each of these where its condition holds. Exactly one does."""
    by_type: dict[type, list[tuple[Any, Any]]] = {}
    for condition, x in cases:
        by_type.setdefault(type(twin_of(x)), []).append((condition, x))
    merged = [
        (reduce(operator.or_, [condition for condition, _ in alike]), _chosen(recording, alike, kind(1)))
        for kind, alike in by_type.items()
    ]
    if len(merged) == 1:
        return merged[0][1]
    result = _chosen(recording, merged, np.result_type(*by_type).type(1))
    result.cases, result.alternatives = merged, {kind: kind(1) for kind in by_type}
    return result


def _by_sign(exponent: Variable) -> Variable:
    """Python raises an int to a negative int as it would to a float."""
    recording, negative = exponent.recording, exponent.value < 0
    as_float = Variable.new(recording, 1.0, value_as(recording, exponent, FLOAT))
    return choice(recording, [(negative, as_float), (~negative, exponent)])


def _on_plain_floats(ufunc: np.ufunc, function: Callable[..., Any], operands: Sequence[Any]) -> Variable | None:
    """For whole arrays of the kernel's floats, and numbers: nothing to convert, in half the time."""
    first, twins, values = None, [], []
    for x in operands:
        if type(x) is Variable:
            if (
                not x.shape
                or x.alternatives
                or x.dtype != x.recording.graph.real
                or x.memory.selection not in (ALL, None)
            ):
                return None
            first = x if first is None or first.memory.selection is None else first
        elif type(x) not in (int, float, np.float64):
            return None
        twins.append(x.twin if type(x) is Variable else x)
        values.append(x.value if type(x) is Variable else float(x))
    assert first is not None
    result = Variable.new(first.recording, function(*twins), ufunc(*values), first.memory.selection)
    first.recording.collect()
    return result


def operate(ufunc: np.ufunc, function: Callable[..., Any], *operands: Any) -> Variable:
    """`function(*operands)`: an operator, or the ufunc itself."""
    if result := _on_plain_floats(ufunc, function, operands):
        return result
    if function is operator.pow and all(type(twin_of(x)) is int for x in operands) and type(operands[1]) is Variable:
        operands = operands[0], _by_sign(operands[1])
    variables = variables_in(operands)
    recording = variables[0].recording
    if not (any(variable.cases for variable in variables) and all(np.isscalar(twin_of(x)) for x in operands)):
        result = _plain(ufunc, function, operands, variables)
        recording.collect(result.memory.selection and result.memory.selection.mask)
        return result
    results = []
    for combination in itertools.product(*map(cases_of, operands)):
        conditions, chosen = zip(*combination, strict=True)
        results.append((reduce(operator.and_, conditions), _plain(ufunc, function, chosen, variables_in(chosen))))
        recording.collect(results[-1][0].node)
    return choice(recording, results)


def apply(ufunc: np.ufunc, *operands: Any, **kwargs: Any) -> Variable:
    """`ufunc(*operands, **kwargs)`."""
    if unknown := [key for key in kwargs if key not in _KEYWORDS]:
        raise Untraceable(f"the argument {unknown[0]}= of {ufunc.__name__} is not traced")
    if not kwargs:
        return operate(ufunc, ufunc, *operands)
    variables, mask = variables_in((operands, kwargs)), kwargs.get("where", True)
    (out,), recording = kwargs.get("out", (None,)), variables[0].recording
    graph, selection = recording.graph, selection_of(variables, (*operands, mask, out))
    if out is None and mask is not True:
        raise Untraceable(f"{ufunc.__name__} with where= and no out= leaves elements undefined")
    if isinstance(out, np.ndarray):
        recording.replaces(out)
        out = Variable.new(recording, twin_of(out).copy("K"), convert(graph, out.copy(), out.dtype), selection)
    twin = rehearse(ufunc, variables, operands, kwargs | ({} if out is None else {"out": out}))
    loop = _loop(ufunc, kwargs.get("dtype"), *map(_kind, operands))
    value = convert(graph, _compute(recording, ufunc, operands, loop[0]), loop[-1])
    if out is None:
        recording.collect(selection and selection.mask)
        return Variable.new(recording, twin, value, selection)
    value = value if out.dtype == loop[-1] else convert(graph, value, out.dtype)
    if mask is not True or value.shape != out.shape:
        value = np.where(value_as(recording, mask, BOOL), value, out.value)
    return store(out, ..., value, selection)
