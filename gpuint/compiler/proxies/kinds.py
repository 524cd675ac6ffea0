"""Stand-ins for `type`, `isinstance`, `round` and the types of numbers, to which a proxy is what its twin is."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.proxies import scalars
from gpuint.compiler.proxies.composites import CONVERSIONS
from gpuint.compiler.proxies.foreign import Captured, by_formula, on_gpu
from gpuint.compiler.proxies.proxy import is_proxy, proxies_in, refuse, traced, variable_of
from gpuint.compiler.proxies.variable import UNCERTAIN


def _kinds(x: Any) -> set[type]:
    """The types that an object has, at one point or another."""
    if not is_proxy(x):
        return {np.ndarray if type(x) is Captured else x.__class__}
    return {type(twin) for twin in variable_of(x).alternatives.values()} or {type(variable_of(x).twin)}


def _certain(x: Any, answers: set[Any]) -> Any:
    return answers.pop() if len(answers) == 1 else refuse(x, UNCERTAIN)


def _isinstance(x: Any, kinds: Any, /) -> Any:
    return _certain(x, {issubclass(kind, kinds) for kind in _kinds(x)}) if is_proxy(x) else isinstance(x, kinds)


class _Type(type):
    """A stand-in for a type: the same in every respect, but for what a call of it does."""

    real: Any
    call: Callable[..., Any]

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        ours = len(args) == 1 or (len(args) == 2 and cls.real is complex)
        return cls.call(*args) if ours and not kwargs else cls.real(*args, **kwargs)

    def __instancecheck__(cls, x: Any) -> bool:
        return isinstance(x, cls.real)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(kind.real if isinstance(kind, _Type) else kind, cls.real)

    def __eq__(cls, other: object) -> bool:
        return other is cls or bool(cls.real == other)

    def __hash__(cls) -> int:
        return hash(cls.real)

    def __getattr__(cls, name: str) -> Any:
        return np.dtype(cls.real) if name == "dtype" else getattr(cls.real, name)


def _type(x: Any) -> Any:
    kind = _certain(x, _kinds(x))
    return _TYPES.get(kind, kind)


def _python_number(kind: type, *args: Any) -> Any:
    return traced(scalars.CONSTRUCTORS[kind], *args) if any(map(is_proxy, args)) else kind(*args)


def _numpy_number(kind: type, x: Any) -> Any:
    if not proxies_in(x) and on_gpu(x) is None:
        return kind(x)
    array = by_formula("asarray", np.asarray, CONVERSIONS[np.asarray], x, kind)
    return array if array.ndim else array[()]


def _round(number: Any, ndigits: Any = None) -> Any:
    if not is_proxy(number):
        return round(number, ndigits)
    if ndigits is not None:
        refuse(number, "round to some digits is not traced: use np.round")
    return traced(scalars.to_nearest, number)


def _stand_in(real: type, call: Callable[..., Any]) -> _Type:
    base = next((kind for kind in scalars.CONSTRUCTORS if issubclass(real, kind)), object)
    return _Type(real.__name__, (base,), {"real": real, "call": staticmethod(call)})


_TYPES: dict[Any, _Type] = {
    type: _stand_in(type, _type),
    np.float64: _stand_in(np.float64, partial(_numpy_number, np.float64)),
    **{kind: _stand_in(kind, partial(_python_number, kind)) for kind in scalars.CONSTRUCTORS},
}
STAND_INS: dict[Any, Any] = {isinstance: _isinstance, round: _round, **_TYPES}
