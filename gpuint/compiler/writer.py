"""Printing the loop level. A back end has one method for each kind of statement and instruction."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.ir.loops import Argument, Body, Buffer, Constants, Function, If, Instruction, Loop, Position
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.math.value import Value

FLOAT64 = np.dtype(float)
NOTHING = {"add": 0.0, "count": 0.0, "at_least": -np.inf, "trough": np.inf}  # what leaves a total or peak as it is
TOTALLED = ("add", "count")


@dataclass(frozen=True)
class Pointer:
    """An array in a kernel's text. Each element has `lanes` numbers, or one that all points share."""

    text: str
    dtype: np.dtype[Any]
    lanes: int | None = None

    @property
    def shared(self) -> bool:
        return self.lanes is None


class Writer(ABC):
    """An instruction is printed by the method of its name, which gets its values and memories as they were printed."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.globals: list[str] = []
        self.printed: dict[Value | Buffer, Any] = {}
        self._names = 0

    def name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def value(self, text: str, dtype: Any, uniform: bool = False) -> Value:
        return Value(self, dtype, uniform, text)

    def write(self, body: Body) -> None:
        for statement in body:
            if isinstance(statement, Instruction):
                self._instruction(statement)
            elif isinstance(statement, Loop):
                with self.loop(self.operand(statement.count), statement.unroll) as counter:
                    self.printed[statement.counter] = counter
                    self.write(statement.body)
            elif isinstance(statement, If):
                with self.when(self.operand(statement.condition)):
                    self.write(statement.body)
            else:
                self.crowded(statement.body)

    def write_function(self, function: Function, parameters: Sequence[Value]) -> Value:
        """Its statements, for the back end to put a head on. Returns its result."""
        self.printed.update(zip(function.parameters, parameters, strict=True))
        self.write(function.body)
        result: Value = self.operand(function.result)
        return result

    def _instruction(self, instruction: Instruction) -> None:
        op, results, args = instruction.op, instruction.results, map(self.operand, instruction.args)
        printed: Any = self.op(op, *args) if op in OPS else getattr(self, op)(*args)
        if len(results) == 1:
            self.printed[results[0]] = printed
        elif results:
            self.printed.update(zip(results, printed, strict=True))

    def operand(self, arg: Any) -> Any:
        """As the text has it. A buffer is declared when it is first named."""
        if isinstance(arg, Value):
            return self.printed[arg]
        if isinstance(arg, Buffer):
            if arg in self.printed:
                return self.printed[arg]
            if arg.whole is not None:
                return self.part(self.operand(arg.whole), arg.start)
            return self.printed.setdefault(arg, self.buffer(arg.dtype, arg.size))
        if isinstance(arg, Argument):
            return self.argument(arg.area, self.operand(arg.offset), arg.dtype)
        return self.table(arg.values) if isinstance(arg, Constants) else arg

    def crowded(self, body: Body) -> None:
        self.write(body)

    def pause(self) -> None:  # noqa: B027
        """It has no text."""

    @abstractmethod
    def op(self, name: str, *args: Value) -> Value:
        """A row of the operation table."""

    @abstractmethod
    def loop(self, count: Position, unroll: int = 1) -> AbstractContextManager[Value]: ...

    @abstractmethod
    def when(self, condition: Value) -> AbstractContextManager[None]: ...

    @abstractmethod
    def buffer(self, dtype: np.dtype[Any], size: int) -> Pointer: ...

    @abstractmethod
    def part(self, memory: Pointer, start: Position) -> Pointer: ...

    @abstractmethod
    def argument(self, area: str, offset: Position, dtype: np.dtype[Any]) -> Pointer: ...

    @abstractmethod
    def table(self, positions: Any) -> Pointer: ...
