"""A library's object, function or class, which does all that it did, and whose results are wrapped in turn."""

import copy
import operator
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any, ClassVar

from gpuint.compiler.proxies.variable import nested


class Wrapped:
    """A subclass serves the things of one package, and takes over the calls that have traced arguments."""

    __slots__ = ("_real",)
    package: ClassVar[str]
    _real: Any

    def __init__(self, real: Any) -> None:
        object.__setattr__(self, "_real", real)

    @classmethod
    def serves(cls, value: Any) -> bool:
        owner = value.__self__ if type(value) is MethodType else value
        module = getattr(owner, "__module__", None)
        return type(module) is str and (module + ".").startswith(cls.package + ".")

    @classmethod
    def wrap(cls, value: Any) -> Any:
        return cls(value) if cls.serves(value) else value

    def _forward(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        return self.wrap(function(*unwrapped(args), **unwrapped(kwargs)))

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._real)

    def __getattr__(self, name: str) -> Any:
        return self.wrap(getattr(self._real, name))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._forward(self._real, *args, **kwargs)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        """A method that a user's class inherits is still one."""
        return MethodType(self, instance) if instance is not None and type(self._real) is FunctionType else self

    def __iter__(self) -> Any:
        return map(self.wrap, self._real)

    def __instancecheck__(self, x: Any) -> bool:
        return isinstance(x, self._real)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A deep copy, or a pickle, is of the real thing."""
        return operator.getitem, ([self._real], 0)


def unwrapped(x: Any) -> Any:
    """Also within lists, tuples and dicts. One that holds nothing wrapped stays the object that it is."""
    if issubclass(type(x), Wrapped):
        return x._real
    found: list[bool] = []
    nested(lambda leaf: found.append(issubclass(type(leaf), Wrapped)), x)
    return nested(unwrapped, x) if any(found) else x


def _forwarded(function: Callable[..., Any], swap: bool = False) -> Callable[..., Any]:
    return lambda self, *others: self._forward(function, *((*others, self) if swap else (self, *others)))


ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor".split()
_OTHER_OPERATORS = "lt le gt ge eq ne neg pos abs invert getitem setitem delitem contains".split()


def define_operators(kind: type) -> None:
    """Send Python's operators to the class's `_forward`."""
    for name in (*ARITHMETIC, *(f"i{name}" for name in ARITHMETIC), *_OTHER_OPERATORS):
        setattr(kind, f"__{name}__", _forwarded(getattr(operator, f"__{name}__")))
    for name in ARITHMETIC:
        setattr(kind, f"__r{name}__", _forwarded(getattr(operator, f"__{name}__"), swap=True))


define_operators(Wrapped)
for _function in (bool, len, hash, repr, str, format, setattr, copy.copy):
    setattr(Wrapped, f"__{_function.__name__}__", _forwarded(_function))
