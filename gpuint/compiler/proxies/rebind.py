"""Copies of a user's function, and of its helpers, that see stand-ins for NumPy and SciPy.

No module is patched, so other threads notice nothing.
"""

import builtins
import copy
import warnings
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from gpuint import backend
from gpuint.compiler.proxies.branches.heap import names_in
from gpuint.compiler.proxies.branches.origins import is_library
from gpuint.compiler.proxies.branches.rewrite import FLOW, asks_if_true, rewritten
from gpuint.compiler.proxies.foreign import Captured
from gpuint.compiler.proxies.proxy import is_proxy, variable_of
from gpuint.compiler.proxies.recording import Recording
from gpuint.compiler.proxies.standins import BUILTINS, Module, stand_in

MAX_ITEMS = 1024  # in a container that is looked into: a longer one is data, and would slow each trace


def _if_reached(real: Any, recording: Recording, /, *args: Any, **kwargs: Any) -> Any:
    """For a call that is seen from outside. In a branch, it is NumPy's to make, if a point ever gets there."""
    return recording.leave_to_numpy() if recording.is_conditional else real(*args, **kwargs)


class Rebinder:
    """Makes the copies for one call on `points`."""

    def __init__(self, points: Any) -> None:
        self.points = points
        self.recording = variable_of(points).recording if is_proxy(points) else None
        self.flow = self.recording and self.recording.flow
        self.depth = 0
        self.copies: dict[int, tuple[Any, Any]] = {}
        # Functions that share a module or a cell go on sharing it, so that each sees what the others assign.
        self.scopes: dict[int, dict[str, Any]] = {}
        self.cells: dict[int, CellType] = {}
        self.subclasses: dict[type, Any] = {}

    def __call__(self, value: Any) -> Any:
        if type(value) in (int, float, str, bool, type(None)):
            return value
        if id(value) not in self.copies:
            self.copies[id(value)] = (value, value)  # ends a cycle
            self.depth += 1
            self.copies[id(value)] = (value, copied := self._copy(value))
            self.depth -= 1
            if not self.depth and self.recording and self.recording.protect:
                self.recording.protect(copied)
        return self.copies[id(value)][1]

    def _copy(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return value.view(Captured)
        if isinstance(value, ModuleType):
            return Module(value, self)
        if self.recording and (value is print or value is warnings.warn):
            return partial(_if_reached, value, self.recording)
        if value is backend.namespace:
            return lambda x: self(np)
        if isinstance(value, partial):
            return partial(self(value.func), *map(self, value.args), **{k: self(v) for k, v in value.keywords.items()})
        if isinstance(value, MethodType):
            owner, function = self(value.__self__), self(value.__func__)
            if function is not value.__func__:
                return MethodType(function, owner)
            return value if owner is value.__self__ else getattr(owner, value.__name__, value)
        if type(value) in (staticmethod, classmethod):
            return type(value)(self(value.__func__))
        if type(value) is property:
            return property(self(value.fget), self(value.fset), self(value.fdel))
        if type(value) in (tuple, list, dict, set, frozenset) and len(value) <= MAX_ITEMS:
            return self._container(value)
        if isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__")):
            return self._function(value)
        if not isinstance(value, type) and not is_library(type(value).__module__) and hasattr(value, "__dict__"):
            return self._instance(value)
        return stand_in(value, self.points)

    def _container(self, container: Any) -> Any:
        """With the copies in it, so that an object is the same one by whichever way it is reached."""
        mapping = type(container) is dict
        old = [item for pair in container.items() for item in pair] if mapping else list(container)
        new = [self(item) for item in old]
        if all(a is b for a, b in zip(old, new, strict=True)):
            return container
        return dict(zip(new[::2], new[1::2], strict=True)) if mapping else type(container)(new)

    def _function(self, function: FunctionType) -> FunctionType:
        module, code = function.__globals__, function.__code__
        closure = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        code = rewritten(code, module) if self.flow else code
        if (
            self.recording
            and variable_of(self.points).axis is None
            and code is function.__code__
            and asks_if_true(code)
        ):
            if not self.recording.protect:
                self.recording.restart()
            self.recording.refuse(f"{code.co_name} tests with `is True` or `case True`, and has no source: write ==")
        start = {key: module.get(key) for key in ("__name__", "__package__", "__spec__")} | {FLOW: self.flow}
        scope = self.scopes.setdefault(id(module), start | {"__builtins__": module.get("__builtins__", builtins)})
        unseen = [cell for cell in closure.values() if id(cell) not in self.cells]
        cells = {name: self.cells.setdefault(id(cell), CellType()) for name, cell in closure.items()}
        twin = FunctionType(code, scope, function.__name__, None, tuple(cells[name] for name in code.co_freevars))
        self.copies[id(function)] = (function, twin)
        for name in names_in(code):
            if name not in scope and (name in module or name in (*BUILTINS, "print", "int", "complex", "round")):
                scope[name] = self(module[name] if name in module else getattr(builtins, name))
            if type(member := scope.get(name)) is Module and not is_library(member._real.__name__):
                for attribute in names_in(code):  # now, so that a branch sees all that it can change
                    getattr(member, attribute, None)
        for cell in unseen:
            if cell != CellType():  # not empty
                self.cells[id(cell)].cell_contents = self(cell.cell_contents)
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = {name: self(value) for name, value in (function.__kwdefaults__ or {}).items()}
        vars(twin).update({name: self(value) for name, value in vars(function).items() if name != "__wrapped__"})
        return twin

    def _subclass(self, kind: Any) -> Any:
        """One for all objects of a user's class. It passes for that class, and has its members rebound."""
        if kind not in self.subclasses:
            own = {"__class__": kind, "__module__": kind.__module__}
            self.subclasses[kind] = subclass = type(kind)(kind.__name__, (kind,), own)
            members = {name: member for base in reversed(kind.__mro__) for name, member in vars(base).items()}
            for name, member in members.items():
                if (name == "__call__" or not name.startswith("__")) and (rebound := self(member)) is not member:
                    setattr(subclass, name, rebound)
        return self.subclasses[kind]

    def _instance(self, instance: Any) -> Any:
        kind: Any = type(instance)
        if hasattr(kind, "__del__"):  # a copy would release what the original still holds
            return instance
        try:
            if (twin := copy.copy(instance)) is instance:
                return instance
            self.copies[id(instance)] = (instance, twin)
            vars(object)["__class__"].__set__(twin, self._subclass(kind))
        except Exception:  # a class may forbid any of these, in its own way
            return instance
        vars(twin).update({name: self(value) for name, value in vars(instance).items()})
        return twin
