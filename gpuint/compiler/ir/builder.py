"""Building the loop level. Arithmetic on a builder's values appends statements to its open body."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuint.compiler.ir.loops import Body, Buffer, Crowded, Function, If, Instruction, Loop, Memory, Position
from gpuint.compiler.ir.ops import OPS, is_long
from gpuint.compiler.math.value import Value

BOOL = np.dtype(bool)
UNIFORM_INPUTS = ("stream", "group")

Formula = Callable[..., Value]


@dataclass(frozen=True)
class Target:
    """What a back end asks of the loops that it prints."""

    name: str  # its column of the operation table
    position_dtype: np.dtype[Any]
    accumulators: int  # how many sums of a matrix product fit in registers
    # By operation and `dtype.char`, formulas that replace the table's where the operands differ between points.
    formulas: Mapping[tuple[str, str], Formula] = field(default_factory=dict)
    called: Collection[str] = ()  # operations that are written once, as a function
    breaks_after: tuple[str, ...] = ()  # operations whose results go to memory, for a later loop to read
    groups_apart: bool = False  # a "grouped" node gets a loop of its own, and is not computed where it is used


class Builder:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.body: Body = []
        self.inputs: dict[str, Value] = {}
        self._functions: dict[tuple[Formula, np.dtype[Any]], Function] = {}

    def value(self, dtype: Any, uniform: bool = False) -> Value:
        """One that no statement sets yet."""
        return Value(self, np.dtype(dtype), uniform)

    def input(self, name: str, dtype: np.dtype[Any]) -> Value:
        return self.inputs.setdefault(name, self.value(dtype, name in UNIFORM_INPUTS))

    # Instructions

    def do(self, op: str, *args: Any) -> None:
        self.body.append(Instruction(op, args))

    def compute(self, op: str, *args: Any, dtype: Any, uniform: bool = False) -> Value:
        result = self.value(dtype, uniform)
        self.body.append(Instruction(op, args, (result,)))
        return result

    def compute_two(self, op: str, *args: Any, dtype: Any) -> tuple[Value, Value]:
        results = self.value(dtype), self.value(dtype)
        self.body.append(Instruction(op, args, results))
        return results

    def pause(self) -> None:
        self.do("pause")

    def literal(self, number: Any, dtype: np.dtype[Any]) -> Value:
        return self.compute("literal", number, dtype, dtype=dtype, uniform=True)

    def cast(self, value: Value, dtype: Any) -> Value:
        if value.dtype == dtype:
            return value
        return self.compute("cast", value, np.dtype(dtype), dtype=dtype, uniform=value.uniform)

    def bitcast(self, value: Value, dtype: Any) -> Value:
        return self.compute("bitcast", value, np.dtype(dtype), dtype=dtype, uniform=value.uniform)

    def op(self, name: str, *args: Value) -> Value:
        """A row of the operation table: one instruction, or those of its formula."""
        op, dtype, uniform = OPS[name], args[-1].dtype, all(arg.uniform for arg in args)
        rule = op.rule(self.target.name, dtype.kind)
        if not uniform:
            rule = self.target.formulas.get((name, dtype.char), rule)
        if isinstance(rule, str):
            return self.compute(name, *args, dtype=BOOL if op.boolean else dtype, uniform=uniform)
        if name in self.target.called:
            return self.call(rule, *args)
        result = rule(*args)
        if is_long(name):
            self.pause()
        return result

    def call(self, formula: Formula | str, *args: Value) -> Value:
        """A formula that is written once for the kernel. A string names a function of the target's library."""
        dtype = args[0].dtype
        if isinstance(formula, str):
            return self.compute("call", formula, *args, dtype=dtype)
        if (formula, dtype) not in self._functions:
            parameters = tuple(self.value(dtype) for _ in args)
            with self.nested() as body:
                self._functions[formula, dtype] = Function(parameters, body, formula(*parameters))
        return self.compute("call", self._functions[formula, dtype], *args, dtype=dtype)

    # Memory

    def cell(self, value: Value) -> Buffer:
        """A buffer of one element, which starts as this value."""
        cell = Buffer(value.dtype, 1)
        self.store(cell, 0, value)
        return cell

    def store(self, buffer: Buffer, position: Position, value: Value) -> None:
        self.do("store", buffer, position, value)

    def load(self, memory: Memory, position: Position, moved: Value | None = None) -> Value:
        shared, together = not isinstance(memory, Buffer), moved is None or moved.uniform
        if not together and not (shared and moved is self.inputs.get("lane")):
            self.pause()  # scattered positions are read from memory, which is slow if they have only just been stored
        return self.compute("load", memory, position, moved, dtype=memory.dtype, uniform=shared and together)

    def load_two(self, memory: Memory, position: Position, moved: Value) -> tuple[Value, Value]:
        """As `load`, and the element after that one, of a shared array of floats."""
        if moved.uniform:
            return self.load(memory, position, moved), self.load(memory, position + 1, moved)
        self.pause()
        return self.compute_two("load_two", memory, position, moved, dtype=memory.dtype)

    # Bodies

    @contextmanager
    def nested(self) -> Iterator[Body]:
        """The statements built inside go to a new body."""
        outer, self.body = self.body, []
        yield self.body
        self.body = outer

    @contextmanager
    def loop(self, count: Position, unroll: int = 1) -> Iterator[Value]:
        counter = self.value(self.target.position_dtype, uniform=True)
        with self.nested() as body:
            yield counter
        self.body.append(Loop(counter, count, body, unroll))

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.nested() as body:
            yield
        self.body.append(If(condition, body))

    @contextmanager
    def crowded(self) -> Iterator[None]:
        with self.nested() as body:
            yield
        self.body.append(Crowded(body))
