"""A library's function that has no formula here, but is written in Python: its own code is traced, like the user's."""

import builtins
from collections.abc import Callable
from types import CellType, FunctionType
from typing import Any

import numpy as np

from gpuint.compiler.proxies.proxy import proxies_in, variable_of
from gpuint.errors import Untraceable

_REWRITES: dict[Any, str] = {
    np.argwhere: "write np.nonzero",
    np.bincount: "write (k[..., None] == np.arange(m)).sum(-2)",
    np.compress: "write x[mask]",
    np.extract: "write x[mask]",
    np.fft.fft: "multiply by np.fft.fft(np.eye(m))",
    np.unique: "the shape of its result depends on the point",
}


class _Globals(dict[str, Any]):
    """A module's names, each replaced when it is first read."""

    def __init__(self, module: dict[str, Any], replace: Callable[[Any], Any]) -> None:
        super().__init__(__name__=module["__name__"], __package__=module.get("__package__"), __builtins__=builtins)
        self._module, self._replace = module, replace

    def __missing__(self, name: str) -> Any:
        value = self[name] = self._replace(self._module[name] if name in self._module else vars(builtins)[name])
        return value


def _copy(function: FunctionType, replace: Callable[[Any], Any]) -> FunctionType:
    cells = [
        cell if cell == CellType() else CellType(replace(cell.cell_contents)) for cell in function.__closure__ or ()
    ]
    scope = _Globals(function.__globals__, replace)
    copy = FunctionType(function.__code__, scope, function.__name__, function.__defaults__, tuple(cells))
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _name(function: Any) -> str:
    public = [part for part in (function.__module__ or "numpy").split(".") if not part.startswith("_")]
    return ".".join([*public, function.__name__])


def from_source(real: Any, replace: Callable[[Any], Any], /, *args: Any, **kwargs: Any) -> Any:
    """`real(*args, **kwargs)`, with its globals replaced. A refusal names it, and not what it called."""
    if not (proxies := proxies_in((args, kwargs))):
        return real(*args, **kwargs)
    function = getattr(real, "_implementation", real)  # behind NumPy's dispatch
    recording, cause = variable_of(proxies[0]).recording, None
    earlier = recording.refusal
    if type(function) is FunctionType:
        try:
            result = _copy(function, replace)(*args, **kwargs)
            if recording.refusal is earlier:
                return result
        except Exception as error:
            cause = error
    refusal = Untraceable(f"{_name(real)} has no kernel" + (f": {_REWRITES[real]}" if real in _REWRITES else ""))
    recording.refusal = earlier or refusal
    raise refusal from cause
