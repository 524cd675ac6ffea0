"""A family in standard form, by copies of SciPy's private methods that see stand-ins. No module is patched.

Those methods are the ones that SciPy documents for subclasses to override. Nothing is assumed of their bodies.
"""

import sys
from functools import cache, partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from gpuint.compiler.trace.families.elements import STAND_INS, Elements, on_values, value_of
from gpuint.compiler.trace.families.masks import is_plain
from gpuint.compiler.trace.families.substitutes import substitute
from gpuint.errors import Untraceable

METHODS = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf")
FAILURES = Untraceable, TypeError, ValueError, AttributeError, IndexError  # of a formula that needs plain arrays


class Standard:
    """One of SciPy's own families, with no loc or scale. Its formulas hold inside the support, for valid shapes."""

    def __init__(self, real: Any) -> None:
        self.real, self.name, self.discrete = real, real.name, hasattr(real, "pmf")
        self.rebound = _Rebound(self)

    def __call__(self, method: str, x: Any, *shapes: Any) -> Any:
        """One of `METHODS`."""
        try:
            if (formula := substitute(self, method, shapes)) is not None:
                return formula(self, x, *shapes)
            return self.private(method, x, *shapes)
        except FAILURES:
            if not is_plain(x, *shapes):
                raise
            return getattr(self.real, method)(x, *shapes)

    def private(self, name: str, *values: Any) -> Any:
        """SciPy's method `_name`."""
        return on_values(partial(self.run, f"_{name}"))(*values)

    def run(self, name: str, *args: Any, **kwargs: Any) -> Any:
        return _copy(getattr(type(self.real), name))(self.rebound, *args, **kwargs)

    def support(self, *shapes: Any) -> list[Any]:
        if is_plain(*shapes):
            return list(self.real._get_support(*shapes))
        return [value_of(end) for end in self.run("_get_support", *map(Elements, shapes))]

    def allows(self, *shapes: Any) -> Any:
        allowed = self.real._argcheck(*shapes) if is_plain(*shapes) else self.private("argcheck", *shapes)
        return np.asarray(allowed, bool) if is_plain(allowed) else allowed

    def inherits(self, name: str) -> bool:
        """Whether the family has no method of this name but the one that SciPy has for all."""
        stats = sys.modules["scipy.stats"]
        return getattr(type(self.real), name) is getattr(
            stats.rv_discrete if self.discrete else stats.rv_continuous, name
        )


class _Rebound:
    """What SciPy's formulas have in place of a family, as `self` or by its name."""

    def __init__(self, family: Standard) -> None:
        self.__family = family

    def __getattr__(self, name: str) -> Any:
        family = self.__family
        if name.startswith("_") and name[1:] in METHODS:
            return lambda *args: Elements(family(name[1:], *map(value_of, args)))
        member = getattr(family.real, name)
        return partial(family.run, name) if isinstance(member, MethodType) else _replaced(name, member)


@cache
def named(name: str) -> Standard:
    return Standard(getattr(sys.modules["scipy.stats"], name))


def standard_of(distribution: Any) -> Standard | None:
    """For one of SciPy's own distributions, unfrozen. A user's subclass, or a table, may bear any name."""
    own: Any = getattr(sys.modules["scipy.stats"], distribution.name or "", None)
    if type(own) is not type(distribution) or (own.a, own.b) != (distribution.a, distribution.b):
        return None
    return named(distribution.name) if np.isnan(distribution.badvalue) else None


class _Scope(dict[str, Any]):
    """The globals of a module, each replaced as it is asked for."""

    def __init__(self, module: ModuleType) -> None:
        self.module = module

    def __missing__(self, name: str) -> Any:
        self[name] = _replaced(name, vars(self.module)[name])
        return self[name]


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        member = vars(self)[name] = _replaced(name, getattr(self.__module, name))
        return member


_scope = cache(_Scope)


@cache
def _copy(function: Any) -> Any:
    module = function.__globals__["__name__"]
    if not module.startswith("scipy.stats"):
        return function
    copy = FunctionType(
        function.__code__, _scope(sys.modules[module]), None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _replaced(name: str, member: Any) -> Any:
    """What is left as it is meets `Elements`, and so is exact or refused too."""
    stats = sys.modules["scipy.stats"]
    if name in STAND_INS:
        return STAND_INS[name]
    if isinstance(member, ModuleType):
        return _Module(member)
    if isinstance(member, stats.rv_continuous | stats.rv_discrete) and (family := standard_of(member)):
        return family.rebound
    return _copy(member) if isinstance(member, FunctionType) else member
