"""Stand-ins for `type`, `isinstance`, `float` and `np.float64`, to which a proxy is what its twin is."""

from collections.abc import Callable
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
        return cls.call(*args) if len(args) == 1 and not kwargs else cls.real(*args, **kwargs)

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


def _float(x: Any) -> Any:
    return traced(scalars.to_float, x) if is_proxy(x) else float(x)


def _float64(x: Any) -> Any:
    if is_proxy(x) and not variable_of(x).shape:
        return traced(scalars.to_float64, x)
    if not proxies_in(x) and on_gpu(x) is None:
        return np.float64(x)
    return by_formula("asarray", np.asarray, CONVERSIONS[np.asarray], x, float)


_TYPES: dict[Any, _Type] = {
    real: _Type(real.__name__, () if real is type else (float,), {"real": real, "call": staticmethod(call)})
    for real, call in ((type, _type), (float, _float), (np.float64, _float64))
}
STAND_INS: dict[Any, Any] = {isinstance: _isinstance, **_TYPES}
