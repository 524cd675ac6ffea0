"""Copies of a user's function, and of its helpers, that see stand-ins for NumPy and SciPy.

No module is patched, so other threads notice nothing.
"""

import builtins
import copy
import sys
from collections.abc import Iterator
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from gpuint import backend
from gpuint.compiler.proxies.foreign import Captured
from gpuint.compiler.proxies.standins import BUILTINS, Module, stand_in

_LIBRARIES = {"numpy", "scipy", "cupy", "cupyx", "vegas", "numba", "jax", "torch", "pandas", *sys.stdlib_module_names}


def _is_library(module: str | None) -> bool:
    name = module or ""
    return name.partition(".")[0] in _LIBRARIES or (
        name.startswith("gpuint") and not name.startswith("gpuint.problems")
    )


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


class Rebinder:
    """Makes the copies for one call on `points`."""

    def __init__(self, points: Any) -> None:
        self.points = points
        self.copies: dict[int, tuple[Any, Any]] = {}
        # Functions that share a module or a cell go on sharing it, so that each sees what the others assign.
        self.scopes: dict[int, dict[str, Any]] = {}
        self.cells: dict[int, CellType] = {}

    def __call__(self, value: Any) -> Any:
        if type(value) in (int, float, str, bool, type(None)):
            return value
        if id(value) not in self.copies:
            self.copies[id(value)] = (value, value)  # ends a cycle
            self.copies[id(value)] = (value, self._copy(value))
        return self.copies[id(value)][1]

    def _copy(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return value.view(Captured)
        if isinstance(value, ModuleType):
            return Module(value, self)
        if value is backend.namespace:
            return lambda x: self(np)
        if isinstance(value, partial):
            return partial(self(value.func), *map(self, value.args), **{k: self(v) for k, v in value.keywords.items()})
        if isinstance(value, MethodType):
            owner = self(value.__self__)
            return value if owner is value.__self__ else getattr(owner, value.__name__, value)
        if type(value) in (tuple, list) and len(value) <= 64:
            items = [self(item) for item in value]
            return type(value)(items) if any(a is not b for a, b in zip(items, value, strict=True)) else value
        if isinstance(value, FunctionType) and not _is_library(value.__globals__.get("__name__")):
            return self._function(value)
        if not isinstance(value, type) and not _is_library(type(value).__module__) and hasattr(value, "__dict__"):
            return self._instance(value)
        return stand_in(value, self.points)

    def _function(self, function: FunctionType) -> FunctionType:
        module, closure = function.__globals__, function.__closure__ or ()
        start = {key: module.get(key) for key in ("__name__", "__package__", "__spec__")}
        scope = self.scopes.setdefault(id(module), start | {"__builtins__": module.get("__builtins__", builtins)})
        unseen = [cell for cell in closure if id(cell) not in self.cells]
        cells = tuple(self.cells.setdefault(id(cell), CellType()) for cell in closure)
        twin = FunctionType(function.__code__, scope, function.__name__, None, cells)
        self.copies[id(function)] = (function, twin)
        for name in _names(function.__code__):
            if name not in scope and (name in module or name in BUILTINS):
                scope[name] = self(module[name] if name in module else getattr(builtins, name))
        for cell in unseen:
            if cell != CellType():  # not empty
                self.cells[id(cell)].cell_contents = self(cell.cell_contents)
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = {name: self(value) for name, value in (function.__kwdefaults__ or {}).items()}
        return twin

    def _instance(self, instance: Any) -> Any:
        """An object of a user's class, as one of a subclass with rebound methods."""
        kind: Any = type(instance)
        if hasattr(kind, "__del__"):  # a copy would release what the original still holds
            return instance
        try:
            twin, subclass = copy.copy(instance), type(kind)(kind.__name__, (kind,), {})
            if twin is instance:
                return instance
            object.__setattr__(twin, "__class__", subclass)
        except Exception:  # a class may forbid any of these, in its own way
            return instance
        self.copies[id(instance)] = (instance, twin)
        for base in reversed(kind.__mro__):
            for name, member in vars(base).items():
                if isinstance(member, FunctionType) and (name == "__call__" or not name.startswith("__")):
                    setattr(subclass, name, self(member))
        vars(twin).update({name: self(value) for name, value in vars(instance).items()})
        return twin
