"""The statements of one point, as CUDA C++."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpuint.compiler.ir.loops import Function, Position
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.math.value import Value
from gpuint.compiler.writer import Pointer, Writer
from gpuint.errors import Untraceable

MAX_LOCAL = 32 << 10  # bytes a thread; the driver reserves this much for every thread that could run
MAX_UNROLLED = 16  # loops this short are unrolled, which keeps their arrays in registers
INT32 = np.dtype(np.int32)

_TYPES = {
    "b1": "bool",
    "i4": "int",
    "u4": "unsigned",
    "i8": "long long",
    "u8": "unsigned long long",
    "f4": "float",
    "f8": "double",
}
_WRAPPING = ("add", "subtract", "multiply", "negative")  # in NumPy; C++ promises that of unsigned numbers only
_BITCASTS = {"f8": "__double_as_longlong", "f4": "__float_as_int", "i8": "__longlong_as_double", "i4": "__int_as_float"}


def type_of(dtype: np.dtype[Any]) -> str:
    return _TYPES[dtype.str[1:]]


def text_of(position: Position) -> str:
    return str(position) if isinstance(position, int) else position.text


def _integer(number: Any, dtype: np.dtype[Any]) -> str:
    return str(number) if dtype == INT32 and number >= 0 else f"(({type_of(dtype)}){int(number) % 2**64}ull)"


class CudaWriter(Writer):
    def __init__(self) -> None:
        super().__init__()
        self.depth, self.local_bytes = 1, 0
        self.declarations: list[str] = []
        self.numbers: dict[float, int] = {}  # float64 literals, and their places in constant memory
        self._functions: dict[Function, str] = {}

    def line(self, *lines: str) -> None:
        self.lines += ["  " * self.depth + line for line in lines]

    def emit(self, expression: str, dtype: np.dtype[Any]) -> Value:
        name = self.name("v")
        self.line(f"const {type_of(dtype)} {name} = {expression};")
        return self.value(name, dtype)

    def op(self, name: str, *args: Value) -> Value:
        op, dtype = OPS[name], args[-1].dtype
        if dtype == np.int64 and name in _WRAPPING:
            return self.op(name, *(arg.astype(np.uint64) for arg in args)).astype(np.int64)
        template = op.rule("cuda", dtype.kind)
        assert isinstance(template, str), "the loop level has its formulas written out"
        text = template.format(*(arg.text for arg in args), f="f" * (dtype == np.float32))
        return self.emit(text, np.dtype(bool) if op.boolean else dtype)

    def literal(self, number: Any, dtype: np.dtype[Any]) -> Value:
        return self.value(self._float(dtype.type(number)) if dtype.kind == "f" else _integer(number, dtype), dtype)

    def _float(self, number: np.floating[Any]) -> str:
        bits = number.view(f"i{number.itemsize}")
        if not math.isfinite(number):
            return f"{_BITCASTS[bits.dtype.str[1:]]}({bits})"
        if number.itemsize == 4:
            return f"({float(number)!r}f)"
        if int(bits) & 0xFFFFFFFF:  # an instruction has room for the upper half only
            return f"numbers[{self.numbers.setdefault(float(number), len(self.numbers))}]"
        return f"({float(number)!r})"

    def call(self, function: Function | str, *args: Value) -> Value:
        """A string names one of CUDA's functions, in its float64 form."""
        dtype = args[0].dtype
        name = function + "f" * (dtype == np.float32) if isinstance(function, str) else self._defined(function)
        return self.emit(f"{name}({', '.join(arg.text for arg in args)})", dtype)

    def _defined(self, function: Function) -> str:
        """Its name. It is not inlined, so that a rare case stays out of the loop, and a long kernel compiles sooner."""
        if function not in self._functions:
            name = self._functions[function] = self.name("function")
            outer = self.lines, self.declarations, self.depth
            self.lines, self.declarations, self.depth = [], [], 1
            parameters = [self.value(self.name("x"), x.dtype) for x in function.parameters]
            result = self.write_function(function, parameters)
            self.line(f"return {result.text};")
            listed = ", ".join(f"{type_of(x.dtype)} {x.text}" for x in parameters)
            head = f"__device__ __noinline__ {type_of(result.dtype)} {name}({listed}) {{"
            self.globals += [head, *self.declarations, *self.lines, "}"]
            self.lines, self.declarations, self.depth = outer
        return self._functions[function]

    def cast(self, value: Value, dtype: Any) -> Value:
        return (
            value if value.dtype == dtype else self.emit(f"({type_of(np.dtype(dtype))}){value.text}", np.dtype(dtype))
        )

    def bitcast(self, value: Value, dtype: Any) -> Value:
        if (value.dtype.kind == "f") == (np.dtype(dtype).kind == "f"):
            return self.cast(value, dtype)
        return self.emit(f"{_BITCASTS[value.dtype.str[1:].replace('u', 'i')]}({value.text})", np.dtype(dtype))

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(head + " {")
        self.depth += 1
        yield
        self.depth -= 1
        self.line("}")

    @contextmanager
    def loop(self, count: Position, unroll: int = 1) -> Iterator[Value]:
        i = self.name("i")
        self.line("#pragma unroll" + ("" if isinstance(count, int) and count <= MAX_UNROLLED else f" {unroll}"))
        with self.block(f"for (int {i} = 0; {i} < {text_of(count)}; {i}++)"):
            yield self.value(i, INT32)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.block(f"if ({condition.text})"):
            yield

    def leave_unless(self, condition: Value) -> None:
        self.line(f"if (!{condition.text}) break;")

    def buffer(self, dtype: np.dtype[Any], size: int) -> Pointer:
        name = self.name("m")
        self.declarations.append(f"  {type_of(dtype)} {name}[{max(size, 1)}];")
        self.local_bytes += size * dtype.itemsize * (size > 1)
        if self.local_bytes > MAX_LOCAL:
            raise Untraceable(f"a point needs more than {MAX_LOCAL >> 10} KiB of a GPU thread's memory")
        return Pointer(name, dtype, lanes=1)

    def part(self, memory: Pointer, start: Position) -> Pointer:
        return Pointer(f"({memory.text} + {text_of(start)})", memory.dtype, memory.lanes)

    def argument(self, area: str, offset: Position, dtype: np.dtype[Any]) -> Pointer:
        return Pointer(f"((const {type_of(dtype)}*)({area} + {text_of(offset)}))", dtype)

    def table(self, positions: Any) -> Pointer:
        name = self.name("table")
        self.globals.append(f"__device__ const int {name}[] = {{{', '.join(map(str, positions.tolist()))}}};")
        return Pointer(name, INT32)

    def load(self, memory: Pointer, position: Position, moved: Value | None = None) -> Value:
        return self.emit(
            f"{memory.text}[{text_of(position)}{'' if moved is None else ' + ' + moved.text}]", memory.dtype
        )

    def load_two(self, memory: Pointer, position: Position, moved: Value) -> tuple[Value, Value]:
        return self.load(memory, position, moved), self.load(self.part(memory, 1), position, moved)

    def store(self, memory: Pointer, position: Position, value: Value) -> None:
        self.line(f"{memory.text}[{text_of(position)}] = {value.text};")
