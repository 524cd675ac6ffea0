"""The loop level: one point's computation as statements on single numbers, between the graph and a kernel's text.

A `Value` is read by the statements after the one that sets it, in the same body or nested in it. A pass may set it
again elsewhere, to the same number. All that changes, or that outlives a body, lies in a `Buffer`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.math.value import Value

Position = Value | int


@dataclass(frozen=True, eq=False)
class Buffer:
    """An array for each point. It may be a part of another, which is then read only after its parts are written."""

    dtype: np.dtype[Any]
    size: int
    whole: "Buffer | None" = None
    start: int = 0


@dataclass(frozen=True, eq=False)
class Argument:
    """An array that all points share, at a byte offset in the "captured" or the "given" arguments."""

    dtype: np.dtype[Any]
    area: str
    offset: Position


@dataclass(frozen=True, eq=False)
class Constants:
    """An array of int32 that is part of the kernel."""

    values: Any

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int32)


Memory = Buffer | Argument | Constants


@dataclass(slots=True, eq=False)
class Instruction:
    """`op` is a row of the operation table that the target has as text, one of the target's own, or one of these.

    | op | args | meaning |
    |---|---|---|
    | literal | number, dtype | |
    | cast, bitcast | value, dtype | |
    | load | memory, position, moved | `memory[position + moved]`; only `moved` may differ between points |
    | reload | buffer, position | a load of an element that stays as it is while the value is in use |
    | load_two | as load | that element and the next |
    | store | buffer, position, value | |
    | call | function, values | a `Function`, or the name of one in the target's library |
    | accumulate | operation, position, value | takes the value into a total or a peak of the point's block |
    | stage | buffer, values | sets the values aside for `bin` |
    | bin | buffer, count, column, offset | adds the staged values to the block's row, from column + offset on |
    | keep | offset, size, position, value | one of the point's `size` elements of the kept array at `offset` |
    | leave_unless | condition | ends the loop around it, once the condition is false for all points of a vector |
    | pause | | nothing; a pass may cut the loop around it here |
    """

    op: str
    args: tuple[Any, ...]
    results: tuple[Value, ...] = ()


@dataclass(slots=True, eq=False)
class Loop:
    """Runs its body `count` times. The count is the same for all points."""

    counter: Value
    count: Position
    body: "Body"
    unroll: int = 1  # trips that are best written out together


@dataclass(slots=True, eq=False)
class If:
    """Runs its body where the condition holds. Points that share a vector run it together, if any of them has to."""

    condition: Value
    body: "Body"


@dataclass(slots=True, eq=False)
class Crowded:
    """Runs its body, which has so many live values that a vector should hold few points. It sets buffers only."""

    body: "Body"


Statement = Instruction | Loop | If | Crowded
Body = list[Statement]


@dataclass(frozen=True, eq=False)
class Function:
    """Statements that are written once, and called."""

    parameters: tuple[Value, ...]
    body: Body
    result: Value


@dataclass(frozen=True, eq=False)
class Routine:
    """All that a kernel does for one point. The kernel's frame sets the inputs, which are those of the graph."""

    inputs: dict[str, Value]
    body: Body


def walk(body: Body) -> Iterator[Statement]:
    """Every statement, however deep, in order."""
    for statement in body:
        yield statement
        if not isinstance(statement, Instruction):
            yield from walk(statement.body)


def operands(statement: Statement) -> list[Value | Buffer]:
    """The values and buffers that a statement names, apart from those in its body."""
    args: tuple[Any, ...] = ()
    if isinstance(statement, Instruction):
        args = tuple(arg.offset if isinstance(arg, Argument) else arg for arg in statement.args)
    elif isinstance(statement, Loop):
        args = (statement.count,)
    elif isinstance(statement, If):
        args = (statement.condition,)
    return [arg for arg in args if isinstance(arg, Value | Buffer)]


def results(statement: Statement) -> tuple[Value, ...]:
    """The values that a statement sets for those after it."""
    return statement.results if isinstance(statement, Instruction) else ()


def needs(body: Body) -> list[Value | Buffer]:
    """The buffers that a body names, and the values that it reads and does not set."""
    statements = list(walk(body))
    own = {value for statement in statements for value in results(statement)}
    own |= {statement.counter for statement in statements if isinstance(statement, Loop)}
    return list(dict.fromkeys(x for statement in statements for x in operands(statement) if x not in own))
