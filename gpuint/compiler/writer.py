"""What `lower` needs from a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Node
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.math.value import Value, apply

Position = Value | int
Group = Callable[..., Callable[[Value], Sequence[Value]]]  # as `primitives.grouped` takes, less its table
FLOAT64 = np.dtype(float)
NOTHING = {"add": 0.0, "count": 0.0, "at_least": -np.inf, "trough": np.inf}  # what leaves a total or peak as it is


@dataclass(frozen=True)
class Memory:
    """An array in a kernel: one for each point, or one `shared` by all."""

    text: str
    dtype: np.dtype[Any]
    shared: bool = False


class Writer(ABC):
    """Collects the statements that a kernel runs for each point."""

    target: str
    position_dtype: np.dtype[Any]
    accumulators: int  # how many sums of a matrix product fit in registers
    breaks_after: tuple[str, ...] = ()  # operations whose results go to memory, for a later loop to read
    groups_apart = False  # a "grouped" node gets a loop of its own, and is not computed where it is used
    totals: Memory
    peaks: Memory

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.globals: list[str] = []
        self._names = 0

    def name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def op(self, name: str, *args: Value) -> Value:
        op, dtype = OPS[name], args[-1].dtype
        rule = op.rule(self.target, dtype.kind)
        if callable(rule):
            return self.expand(name, rule, args)
        return self.instruction(rule, args, np.dtype(bool) if op.boolean else dtype)

    def expand(self, name: str, rule: Callable[..., Value], args: Sequence[Value]) -> Value:
        return rule(*args)

    def fill(self, memory: Memory, calls: int, function: Group, args: Sequence[Value], step: int = 1) -> None:
        """Store the values of `function(*args)` at 0, 1 and so on, `step` apart."""
        group = function(*args)
        with self.loop(calls) as call:
            values = group(call.astype(np.uint32))
            for k, value in enumerate(values):
                self.store(memory, (call * len(values) + k) * step, value)

    def phased_loop(self, count: int, unroll: int = 1) -> AbstractContextManager[Value]:
        """A loop in which the statements before a pause may run some trips ahead of those after it."""
        return self.loop(count, unroll)

    def masked(self, value: Value, otherwise: float) -> Value:
        return apply("where", self.active(), value.astype(FLOAT64), otherwise)

    def gather(self, memory: Memory, position: Position, operation: str, value: Value) -> None:
        """Take a point's value into `totals` or `peaks`, if the point is active."""
        value = self.masked(value, NOTHING[operation])
        self.store(memory, position, self.op(operation, value, self.load(memory, position)))

    def load_two(self, memory: Memory, position: Position, moved: Value) -> Sequence[Value]:
        """As `load`, and the element after that one, of a shared array of floats."""
        return self.load(memory, position, moved), self.load(memory, position + 1, moved)

    @abstractmethod
    def active(self) -> Value:
        """False for a point outside its block."""

    @abstractmethod
    def instruction(self, template: str, args: Sequence[Value], dtype: np.dtype[Any]) -> Value: ...

    @abstractmethod
    def literal(self, number: Any, dtype: np.dtype[Any]) -> Value: ...

    @abstractmethod
    def input(self, node: Node) -> Value: ...

    @abstractmethod
    def cast(self, value: Value, dtype: Any) -> Value: ...

    @abstractmethod
    def bitcast(self, value: Value, dtype: Any) -> Value: ...

    @abstractmethod
    def loop(self, count: Position, unroll: int = 1) -> AbstractContextManager[Value]:
        """The statements written inside run `count` times."""

    @abstractmethod
    def when(self, condition: Value) -> AbstractContextManager[None]:
        """The statements written inside run if the condition holds. On the CPU: in any lane."""

    @abstractmethod
    def buffer(self, dtype: np.dtype[Any], size: int) -> Memory: ...

    @abstractmethod
    def part(self, memory: Memory, start: Position) -> Memory:
        """The elements of a buffer from `start` on."""

    @abstractmethod
    def argument(self, area: str, offset: Position, dtype: np.dtype[Any]) -> Memory:
        """The array at a byte offset in the "captured" or the "given" arguments."""

    @abstractmethod
    def table(self, positions: Any) -> Memory:
        """A constant array of int32."""

    @abstractmethod
    def load(self, memory: Memory, position: Position, moved: Value | None = None) -> Value:
        """`memory[position + moved]`. Only `moved` may differ between points."""

    @abstractmethod
    def store(self, memory: Memory, position: Position, value: Value) -> None: ...

    @abstractmethod
    def keep(self, offset: int, size: int, position: Position, value: Value) -> None:
        """Write one of the point's `size` elements of the kept array at `offset`."""

    @abstractmethod
    def binner(self, values: Sequence[Value]) -> Callable[[Position, Value], None]:
        """A function of (column, bin) that adds the values to the block's row, from column + bin * len(values)."""
