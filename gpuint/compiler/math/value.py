"""Values in a kernel that is being written. Arithmetic on them writes more of the kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def _operator(name: str, swap: bool = False) -> Callable[["Value", Any], "Value"]:
    return lambda a, b: apply(name, b, a) if swap else apply(name, a, b)


@dataclass(slots=True, eq=False)
class Value:
    """One number for each point. On the CPU that is a vector, unless it is `uniform`: the same for a group of points.

    Its `writer` is the loop level's builder, or a back end that has printed it as `text`.
    """

    writer: Any
    dtype: Any
    uniform: bool = False
    text: str = ""

    __array_ufunc__ = None

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swap=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swap=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swap=True)
    __and__, __or__, __xor__ = _operator("bitwise_and"), _operator("bitwise_or"), _operator("bitwise_xor")
    __lshift__, __rshift__ = _operator("left_shift"), _operator("right_shift")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")

    def __neg__(self) -> "Value":
        return apply("negative", self)

    def __abs__(self) -> "Value":
        return apply("absolute", self)

    def __invert__(self) -> "Value":
        return apply("invert", self)

    def astype(self, dtype: Any) -> "Value":
        converted: Value = self.writer.cast(self, dtype)
        return converted

    def view(self, dtype: Any) -> "Value":
        converted: Value = self.writer.bitcast(self, dtype)
        return converted


def apply(name: str, *operands: Any) -> Value:
    """Write the table's operation `name`. Python numbers take the dtype of the last value."""
    like = next(v for v in reversed(operands) if isinstance(v, Value))
    values = [v if isinstance(v, Value) else like.writer.literal(v, like.dtype) for v in operands]
    result: Value = like.writer.op(name, *values)
    return result
