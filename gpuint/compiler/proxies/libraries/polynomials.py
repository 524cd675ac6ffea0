"""`numpy.polynomial`, whose own code runs on proxies, once it makes its arrays with functions that take them."""

import inspect
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from gpuint.compiler.proxies.composites import CONVERSIONS
from gpuint.compiler.proxies.foreign import by_formula
from gpuint.compiler.proxies.libraries.wrapped import Wrapped, unwrapped
from gpuint.compiler.proxies.proxy import guarded, proxies_in
from gpuint.errors import Untraceable


class _Namespace(SimpleNamespace):
    """A module, with each member passed through `replace`."""

    def __getattr__(self, name: str) -> Any:
        return self.replace(getattr(self.module, name))


def _run(like: Any, function: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A copy of the function, whose globals take proxies."""
    scope = {name: _for_proxies(like, member) for name, member in function.__globals__.items()}
    twin = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, function.__closure__)
    return twin(*args, **kwargs)


def _for_proxies(like: Any, member: Any) -> Any:
    """A member of the package, or of NumPy. New arrays join the trace of the proxy `like`."""
    if isinstance(member, ModuleType):
        return _Namespace(module=member, replace=partial(_for_proxies, like))
    if type(function := inspect.unwrap(member)) is FunctionType and Polynomial.serves(function):
        return partial(_run, like, function)
    if member is np.empty:
        return lambda shape, dtype=float: np.empty_like(like, dtype, "C", shape=shape)
    for conversion, formula in CONVERSIONS.items():
        if member is conversion:
            return partial(by_formula, member.__name__, member, formula)
    return member


def _series(series: Any, arg: Any) -> Any:
    """`series(arg)`, with no question about the shape of `arg`, which a mask may have picked."""
    replace = partial(_for_proxies, proxies_in(arg)[0])
    x = replace(np.polynomial.polyutils.mapdomain)(arg, series.domain, series.window)
    return replace(series._val)(x, series.coef, tensor=False)


def _traced_call(real: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    if type(inspect.unwrap(real)) is FunctionType and "." not in real.__qualname__:
        return _for_proxies(proxies_in((args, kwargs))[0], real)(*args, **kwargs)
    if hasattr(real, "coef"):
        return _series(real, *args, **kwargs)
    raise Untraceable("a polynomial object is traced for plain coefficients: polyval(x, c) and its kin take any")


class Polynomial(Wrapped):
    __slots__ = ()
    package = "numpy.polynomial"

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if not proxies_in((args, kwargs)):
            return super().__call__(*args, **kwargs)
        return guarded(_traced_call, self._real, *unwrapped(args), **unwrapped(kwargs))
