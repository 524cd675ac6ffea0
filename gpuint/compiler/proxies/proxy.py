"""The objects that a user's function holds. They answer as the twin would, and record every refusal."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gpuint import deadline
from gpuint.compiler.proxies import calls, indexing, operators
from gpuint.compiler.proxies.branches.doubt import WHOLE_BATCH
from gpuint.compiler.proxies.variable import PYTHON, UNCERTAIN, Labelled, Variable, leaves, nested, unlabelled
from gpuint.compiler.trace.casts import convert
from gpuint.compiler.trace.duck import METHODS
from gpuint.compiler.trace.tracer import BOOL, Tracer
from gpuint.errors import Untraceable

# NumPy's functions and the ufuncs' methods that are written on proxies, and not on tracers.
COMPOSITES: dict[Any, Callable[..., Any]] = {}
_EXTREMES = (np.max, np.amax, np.min, np.amin, np.linalg.norm)
_TO_PLAIN = "a traced array goes to code that needs its numbers (C, Numba, JAX, a library's class): write that in NumPy"
_TO_NUMBER = (
    "a point's value goes where Python needs a plain number (an element of a plain array, or a function that is not "
    "traced): make arrays with np.zeros in f, and import math and NumPy at the top of the file"
)
_TO_INDEX = "a point's value is an index into a list, or a length: look it up in a NumPy array of a fixed length"
_TO_KEY = (
    "a point's value is the key of a dict, a set or a cache: look it up in a NumPy array, or call without the cache"
)
_NO_SOURCE = (
    "this branch is in a generator, a library, a method of an object that f makes, or a function whose source is not "
    "in a file: move it into a plain function, or use np.where"
)


class Proxy:
    __slots__ = ("_variable",)

    def __getattribute__(self, name: str) -> Any:
        twin = variable_of(self).twin
        if name == "__class__":  # which `isinstance` consults
            return type(twin)
        if name in ("__array_interface__", "__array_struct__"):  # by which NumPy starts to convert anything
            refuse(self, _TO_PLAIN)
        getattr(twin, name)
        if name in _ATTRIBUTES:
            return _ATTRIBUTES[name](self)
        if name in _METHODS:
            return partial(guarded, _METHODS[name], self)
        if not hasattr(type(self), name):
            refuse(self, f".{name} is not traced: use one of NumPy's functions that are")
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("real", "imag"):
            refuse(self, f"setting .{name} is not traced: make a new array, as with x = x.reshape(...)")
        getattr(self, name)[...] = value

    def __repr__(self) -> str:
        return f"<traced {variable_of(self).dtype} of shape {variable_of(self).shape} at {id(self):#x}>"

    def __format__(self, spec: str) -> str:
        """A plain one is taken for a log's. One with digits may be read back."""
        return refuse(self, "a point's value is formatted as text: take that line out of f") if spec else repr(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(issubclass(type(x), Labelled) for x in inputs):
            return NotImplemented
        if method == "__call__" and not ufunc.signature:
            return traced(operators.apply, ufunc, *inputs, **kwargs)
        kwargs |= {"out": kwargs["out"][0]} if "out" in kwargs else {}
        if method == "__call__":
            return _function(ufunc.__name__, ufunc, ufunc, inputs, kwargs)
        return _function(method, lambda u, *a, **k: getattr(u, method)(*a, **k), method, (ufunc, *inputs), kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if any(issubclass(kind, Labelled) for kind in types):
            return NotImplemented
        return _function(function.__name__, function, function, args, kwargs)

    def __bool__(self) -> bool:
        return variable_of(self).recording.decide(truth_of(self), _NO_SOURCE)

    def __index__(self) -> int:
        if not (recording := variable_of(self).recording).protect:  # `range` takes it once the code is rewritten
            recording.restart()
        refuse(self, _TO_INDEX)

    def __contains__(self, item: Any) -> bool:
        return bool(np.any(self == item))

    def __getitem__(self, key: Any) -> Any:
        return traced(indexing.getitem, self, key)

    def __divmod__(self, other: Any) -> Any:
        return operator.floordiv(self, other), operator.mod(self, other)

    def __rdivmod__(self, other: Any) -> Any:
        return operator.floordiv(other, self), operator.mod(other, self)

    def __copy__(self, memo: Any = None) -> Any:
        return self if variable_of(self).scalar else self.copy("K")

    __deepcopy__ = __copy__


class Scalar(Proxy):
    """It has no operator in place, so `s *= 2` rebinds."""

    __slots__ = ()
    __iter__ = None


class Array(Proxy):
    __slots__ = ()

    def __len__(self) -> int:
        return shape_of(self)[0] if variable_of(self).shape else len(variable_of(self).twin)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __setitem__(self, key: Any, value: Any) -> None:
        traced(indexing.setitem, self, key, value)


_slot: Any = vars(Proxy)["_variable"]
variable_of: Callable[[Any], Variable] = _slot.__get__
_KINDS = (Scalar, Array)


def proxy_of(variable: Variable) -> Any:
    proxy = Scalar() if variable.scalar else Array()
    _slot.__set__(proxy, variable)
    return proxy


def is_proxy(x: Any) -> bool:
    return type(x) in _KINDS


def proxies_in(x: Any) -> list[Any]:
    return [leaf for leaf in map(unlabelled, leaves(x)) if type(leaf) in _KINDS]


def guarded(action: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A call with proxies among its arguments. If it fails, so does the trace, whatever the user's code catches."""
    try:
        return action(*args, **kwargs)
    except Exception as error:
        for proxy in proxies_in((args, kwargs)):
            recording = variable_of(proxy).recording
            if type(error) is OverflowError and recording.is_conditional:  # as 1 / 171! does, where no point may get
                recording.leave_to_numpy()
            else:
                recording.refusal = recording.refusal or error
        raise


def refuse(proxy: Any, reason: str) -> NoReturn:
    variable_of(proxy).recording.refuse(reason)


def truth_of(proxy: Any) -> Any:
    """The traced condition that `if proxy:` tests."""
    variable = variable_of(proxy)
    if math.prod(shape_of(proxy)) != 1:
        refuse(proxy, "Python branches on a whole array: use np.where, or write f for one point with vectorized=False")
    value = variable.value.reshape(()) if variable.shape else variable.value
    return convert(variable.recording.graph, value, BOOL)


def _of_batch(function: Any, variable: Variable) -> Variable:
    """`np.any` or `np.all`, over all points."""
    recording, selection = variable.recording, variable.memory.selection
    holds = convert(recording.graph, variable.value, BOOL)
    holds = recording.of_point((holds if function is np.any else ~holds).node)
    if selection and selection.mask:
        holds = holds & recording.of_point(selection.mask)
    found = recording.doubts.any(np.any(holds) if holds.shape else holds)
    return Variable.new(recording, np.True_, found if function is np.any else ~found)


def _is_of_batch(args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a reduction runs over all of an array that has a row for each point."""
    if not is_proxy(args[0]) or (variable := variable_of(args[0])).axis is None or args[2:] or set(kwargs) - {"axis"}:
        return False
    axis = args[1] if args[1:] else kwargs.get("axis")
    return axis is None or (len(variable.shape) == 1 and type(axis) is int and axis in (0, -1))


def _on_variables(action: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    deadline.check()
    proxies: dict[Variable, Any] = {}

    def unwrap(x: Any) -> Any:
        if type(x := unlabelled(x)) not in _KINDS:
            return x
        proxies[variable := variable_of(x)] = x
        return variable

    def wrap(x: Any) -> Any:
        return x if type(x) is not Variable else proxies[x] if x in proxies else proxy_of(x)

    args, kwargs = nested(unwrap, args), kwargs and nested(unwrap, kwargs)
    if len({variable.recording for variable in proxies}) > 1:
        raise Untraceable("a traced array was kept from an earlier call")
    if not {"raise", "call"}.isdisjoint(np.geterr().values()):
        raise Untraceable("NumPy is set to raise floating-point errors: leave out np.seterr or np.errstate")
    return nested(wrap, action(*args, **kwargs))


def traced(action: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A `guarded` call of a function of variables."""
    return guarded(_on_variables, action, args, kwargs)


def _function(name: str, function: Callable[..., Any], key: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if (key is np.any or key is np.all) and args and _is_of_batch(args, kwargs):
        return traced(_of_batch, key, args[0])
    if key in _EXTREMES and args and _is_of_batch(args, kwargs):
        refuse(args[0], f"{name} is taken over the whole batch: give it axis=1. Or else {WHOLE_BATCH}")
    if key in COMPOSITES:
        return guarded(composed, name, COMPOSITES[key], args, kwargs)
    if key not in Tracer.handlers:
        refuse(proxies_in((args, kwargs))[0], f"{name} is not traced: write it with functions that are")
    return traced(calls.call, name, function, calls.formula_for(key), args, kwargs)


def composed(name: str, formula: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
    """A call of a formula that is written on proxies."""
    calls.implemented(name, formula, args, kwargs)
    return formula(*args, **kwargs)


def shape_of(proxy: Any) -> tuple[int, ...]:
    if variable_of(proxy).ragged:
        refuse(proxy, "the shape of x[mask] is used, which depends on the point: use np.where(mask, x, 0)")
    return variable_of(proxy).shape


# Operators


def _operator(ufunc: np.ufunc, function: Callable[..., Any], swap: bool = False) -> Callable[..., Any]:
    def method(self: Any, *others: Any) -> Any:
        for other in others:
            if issubclass(type(other), Labelled) or (other is None and ufunc not in _EQUALITY.values()):
                return NotImplemented
            ours = type(other) in (*_KINDS, *PYTHON, list, tuple) or isinstance(other, np.ndarray | np.generic)
            if not ours and (type(variable_of(self).twin) in PYTHON or getattr(other, "__array_ufunc__", 0) is None):
                return NotImplemented
        operands = (*others, self) if swap else (self, *others)
        return np.matmul(*operands) if ufunc.signature else traced(operators.operate, ufunc, function, *operands)

    return method


def _in_place(ufunc: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda self, other: ufunc(self, other, out=self)


def _refusal(reason: str) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: refuse(self, reason)


_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "lshift": np.left_shift,
    "rshift": np.right_shift,
}
_ORDER = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_EQUALITY = {"eq": np.equal, "ne": np.not_equal}
_UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_OPERATORS: dict[str, Any] = {**_ARITHMETIC, **_ORDER, **_EQUALITY, **_UNARY}
for _name, _ufunc in _OPERATORS.items():
    _python = getattr(operator, f"__{_name}__")
    setattr(Proxy, f"__{_name}__", _operator(_ufunc, _python))
    if _name in _ARITHMETIC:
        setattr(Proxy, f"__r{_name}__", _operator(_ufunc, _python, swap=True))
        setattr(Array, f"__i{_name}__", _in_place(_ufunc))
for _names, _reason in {
    "float int complex round floor ceil trunc": _TO_NUMBER,
    "hash": _TO_KEY,
    "array reduce_ex": _TO_PLAIN,
}.items():
    for _name in _names.split():
        setattr(Proxy, f"__{_name}__", _refusal(_reason))


# Attributes and methods


def _unchanged(x: Any, order: str = "C") -> Any:
    return x


def _retyped(
    x: Any, dtype: Any, order: str = "K", casting: str = "unsafe", subok: bool = True, copy: bool = True
) -> Any:
    """`calls.call` converts, and the twin has minded the rest."""
    return x


def _own(name: str, formula: Callable[..., Any]) -> Callable[..., Any]:
    """A method that no function of NumPy's does exactly."""

    def method(twin: Any, /, *args: Any, **kwargs: Any) -> Any:
        return getattr(twin, name)(*args, **kwargs)

    return lambda *args, **kwargs: traced(calls.call, name, method, formula, args, kwargs)


def _sort(x: Any, *args: Any, **kwargs: Any) -> None:
    x[...] = np.sort(x, *args, **kwargs)


def _conjugate(x: Any) -> Any:
    return np.conjugate(x) if variable_of(x).dtype.kind == "c" else x


def _alone(items: tuple[Any, ...]) -> Any:
    """A shape or axes, given as one argument or as several."""
    return items[0] if len(items) == 1 else items


_ATTRIBUTES: dict[str, Callable[[Any], Any]] = {
    "shape": np.shape,
    "ndim": lambda x: len(shape_of(x)),
    "size": np.size,
    "dtype": lambda x: refuse(x, UNCERTAIN) if variable_of(x).alternatives else variable_of(x).dtype,
    "real": np.real,
    "imag": np.imag,
    "T": np.transpose,
    "mT": lambda x: np.swapaxes(x, -1, -2),
}
_METHODS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in METHODS} | {
    "astype": _own("astype", _retyped),
    "clip": lambda x, min=None, max=None, **kwargs: np.clip(x, min, max, **kwargs),
    "conj": _conjugate,
    "conjugate": _conjugate,
    "copy": _own("copy", _unchanged),
    "fill": lambda x, value: operator.setitem(x, ..., value),
    "flatten": _own("flatten", lambda x, order="C": np.ravel(x, order)),
    "item": _own("item", lambda x: x.reshape(())),
    "reshape": lambda x, *shape, **kwargs: np.reshape(x, _alone(shape), **kwargs),
    "sort": _sort,
    "transpose": lambda x, *axes: np.transpose(x, _alone(axes) if axes else None),
}
