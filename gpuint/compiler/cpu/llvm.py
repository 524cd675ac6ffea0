"""The CPU back end: LLVM text in which every value is a vector of points."""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpuint.compiler.ir.ops import is_long
from gpuint.compiler.math.value import Value, apply
from gpuint.compiler.program import Program
from gpuint.compiler.writer import FLOAT64, Group, Memory, Position, Writer
from gpuint.errors import Untraceable

MAX_SCRATCH = 128 << 20  # bytes a thread
MAX_INLINED = 24  # with more long operations than this, a kind that recurs is compiled once and called
PAUSE = "; pause"  # where `phases` may cut a loop
BOOL, INT32, INT64, UINT64 = map(np.dtype, (bool, np.int32, np.int64, np.uint64))


def scalar_type(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def constant_bytes(name: str, data: bytes) -> str:
    text = "\\" + data.hex("\\") if data else ""
    return f'{name} = private constant [{len(data)} x i8] c"{text}", align 64'


class LLVMWriter(Writer):
    target = "llvm"
    position_dtype = INT64
    # It ends a long chain, which the rest of its loop would wait for. Whole arrays of its small words cost little.
    breaks_after: tuple[str, ...] = ("reverse_bits",)
    groups_apart = True

    def __init__(self, program: Program, lanes: int, vector_bytes: int, registers: int) -> None:
        super().__init__()
        long = Counter(node.op for node in program.graph.nodes if is_long(node.op))
        self.lanes, self.called = lanes, {op for op, uses in long.items() if uses > 1 and long.total() > MAX_INLINED}
        self.real, self.register_lanes = program.graph.real, vector_bytes // program.graph.real.itemsize
        self.vector_bytes, self.few_lanes = vector_bytes, vector_bytes * registers // 32
        spare = registers - 5  # a product's operands need the others
        self.accumulators = max(spare // max(lanes // self.register_lanes, 1), 1)
        self.scratch_bytes = 0
        self.allocas: list[str] = []
        self.pool = b""
        self.places: dict[bytes, int] = {}
        self.functions: dict[Any, str] = {}
        self.inputs: dict[str, Value] = {}
        self.vectors: dict[str, Value] = {}  # by name
        self.spills: dict[str, str] = {}  # the vector in each cell whose lanes are read one by one
        self.ramp = Value(self, "<" + ", ".join(f"i32 {i}" for i in range(lanes)) + ">", INT32)

    def type(self, dtype: np.dtype[Any], uniform: bool = False) -> str:
        return scalar_type(dtype) if uniform else f"<{self.lanes} x {scalar_type(dtype)}>"

    def typed(self, value: Position) -> str:
        return f"i64 {value}" if isinstance(value, int) else f"{self.type(value.dtype, value.uniform)} {value.text}"

    def emit(self, text: str, dtype: Any = None, uniform: bool = False) -> Value:
        name = self.name("%v")
        self.lines.append(f"{name} = {text}")
        return Value(self, name, dtype, uniform) if uniform or dtype is None else self.vector(name, dtype)

    def vector(self, name: str, dtype: np.dtype[Any]) -> Value:
        self.vectors[name] = Value(self, name, dtype)
        return self.vectors[name]

    def pause(self) -> None:
        self.lines.append(PAUSE)

    def spread(self, value: Value) -> Value:
        """The value as a vector."""
        if not value.uniform:
            return value
        if not value.text.startswith("%"):
            return Value(self, f"splat ({self.typed(value)})", value.dtype)
        vector = self.type(value.dtype)
        one = self.emit(f"insertelement {vector} poison, {self.typed(value)}, i32 0")
        return Value(self, self.shuffle(one.text, "poison", vector, [0] * self.lanes), value.dtype)

    def declare(self, name: str, result: str, args: Sequence[str]) -> None:
        if name not in self.functions:
            self.functions[name] = name
            self.globals.append(f"declare {result} {name}({', '.join(args)})")

    def instruction(self, template: str, args: Sequence[Value], dtype: np.dtype[Any]) -> Value:
        uniform, operand = all(arg.uniform for arg in args), args[-1].dtype
        args = args if uniform else [self.spread(arg) for arg in args]
        kind = self.type(operand, uniform)
        if template.startswith("@"):
            bits = f"f{8 * operand.itemsize}" if operand.kind == "f" else scalar_type(operand)
            name = f"{template}.{bits}" if uniform else f"{template}.v{self.lanes}{bits}"
            self.declare(name, kind, [kind] * len(args))
            return self.emit(f"call {kind} {name}({', '.join(map(self.typed, args))})", dtype, uniform)
        return self.emit(
            template.format(*(arg.text for arg in args), t=kind, c=self.type(BOOL, uniform)), dtype, uniform
        )

    def expand(self, name: str, rule: Callable[..., Value], args: Sequence[Value]) -> Value:
        if name in self.called:
            return self.call(rule, *args)
        result = rule(*args)
        if is_long(name):
            self.pause()
        return result

    def call(self, function: Callable[..., Value] | str, *args: Value) -> Value:
        """Call a function that is written once for the kernel. A string names one of libm's, for each lane."""
        dtype = args[0].dtype
        if (function, dtype) not in self.functions:
            name = self.functions[function, dtype] = self.name("@function")
            outer, self.lines, self.allocas = (self.lines, self.allocas), [], []
            params = [Value(self, f"%x{i}", dtype) for i in range(len(args))]
            result = self._by_lane(function, params) if isinstance(function, str) else function(*params)
            self.lines.append(f"ret {self.typed(result)}")
            self.define(f"define internal fastcc {self.type(dtype)} {name}({', '.join(map(self.typed, params))}) #0")
            self.lines, self.allocas = outer
        operands = ", ".join(self.typed(self.spread(arg)) for arg in args)
        return self.emit(f"call fastcc {self.type(dtype)} {self.functions[function, dtype]}({operands})", dtype)

    def dealt(self, x: Value) -> Value:
        order = (4 * four + k for four in range(self.lanes // 4) for k in (0, 2, 1, 3))
        return Value(self, self.shuffle(x.text, "poison", self.type(x.dtype), order), x.dtype)

    def dealt_product(self, x: Value, factor: int) -> list[Value]:
        lanes, kind = self.lanes, self.type(x.dtype)
        with self._narrowed(2):
            pairs = self.emit(f"bitcast {kind} {x.text} to {self.type(UINT64)}", UINT64)
            even, odd = (
                self.emit(f"bitcast {self.typed(half * factor)} to {kind}").text
                for half in (pairs & 0xFFFFFFFF, pairs >> 32)
            )
        lows = [4 * four + k for four in range(lanes // 4) for k in (0, 2, lanes, lanes + 2)]
        return [Value(self, self.shuffle(even, odd, kind, (i + k for i in lows)), x.dtype) for k in (1, 0)]

    @contextmanager
    def _narrowed(self, parts: int) -> Iterator[None]:
        self.lanes //= parts
        yield
        self.lanes *= parts

    def fill(self, memory: Memory, calls: int, function: Group, args: Sequence[Value], step: int = 1) -> None:
        """A few lanes at a time, so that the function's values stay in registers."""
        if (parts := self.lanes // self.few_lanes) <= 1:
            super().fill(memory, calls, function, args, step)
            return
        spilled = {arg: self.buffer(arg.dtype, 2) for arg in args if not arg.uniform}
        for arg, place in spilled.items():
            self.store(place, 0, arg)
        with self._narrowed(parts), self.loop(parts) as part:
            narrow = [self.load(spilled[arg], part) if arg in spilled else arg for arg in args]
            super().fill(self.part(memory, part), calls, function, narrow, step * parts)

    def define(self, head: str) -> None:
        body = [
            line if line.endswith(":") else "  " + line
            for line in ["%pool = load ptr, ptr @pool.address", *self.allocas, *self.lines]
        ]
        self.globals.append("\n".join([head + " {", *body, "}"]))

    def _lane(self, value: Value, lane: Position) -> Value:
        return self.emit(f"extractelement {self.typed(value)}, {self.typed(lane)}", value.dtype, True)

    def _vector(self, values: Sequence[Value], kind: str) -> str:
        vector, text = f"<{len(values)} x {kind}>", "poison"
        for lane, value in enumerate(values):
            text = self.emit(f"insertelement {vector} {text}, {kind} {value.text}, i32 {lane}").text
        return text

    def _by_lane(self, function: str, args: Sequence[Value]) -> Value:
        dtype = args[0].dtype
        kind, name = scalar_type(dtype), f"@{function}" + "f" * (dtype.itemsize == 4)
        self.declare(name, kind, [kind] * len(args))
        operands = [", ".join(self.typed(self._lane(arg, lane)) for arg in args) for lane in range(self.lanes)]
        return Value(self, self._vector([self.emit(f"call {kind} {name}({each})") for each in operands], kind), dtype)

    def pooled(self, data: bytes) -> str:
        """The aligned address of a constant, behind one register. LLVM's own pool costs an instruction an address."""
        if data not in self.places:
            self.pool += bytes(-len(self.pool) % min(len(data), 64))
            self.places[data] = len(self.pool)
            self.pool += data
        return self._address("%pool", "i8", self.places[data])

    def literal(self, number: Any, dtype: np.dtype[Any]) -> Value:
        if dtype.kind == "f" and number not in (0, 1, -1):
            return self.emit(
                f"load {scalar_type(dtype)}, ptr {self.pooled(np.array(number, dtype).tobytes())}", dtype, True
            )
        if dtype.kind == "f":
            return Value(self, "0x" + struct.pack(">d", dtype.type(number)).hex(), dtype, True)
        if dtype.kind == "b":
            return Value(self, "true" if number else "false", dtype, True)
        half = 1 << (8 * dtype.itemsize - 1)
        return Value(self, str((int(number) + half) % (2 * half) - half), dtype, True)

    def _convert(self, how: str, value: Value, dtype: np.dtype[Any]) -> Value:
        return self.emit(f"{how} {self.typed(value)} to {self.type(dtype, value.uniform)}", dtype, value.uniform)

    def cast(self, value: Value, dtype: Any) -> Value:
        old, new = value.dtype, np.dtype(dtype)
        if scalar_type(old) == scalar_type(new):
            return value if old == new else Value(self, value.text, new, value.uniform)
        if new.kind == "b":
            return apply("not_equal", value, 0)
        if old.kind == "b":
            return apply("where", value, self.literal(1, new), 0)
        if old.kind == "f" and new.kind != "f":  # out of range, this is any number, but one number
            poisoned = self._convert("fptosi" if new.kind == "i" else "fptoui", value, new)
            return self.emit(f"freeze {self.typed(poisoned)}", new, value.uniform)
        if new.kind == "f":
            return self._convert(
                {"i": "sitofp", "u": "uitofp", "f": "fpext" if new == FLOAT64 else "fptrunc"}[old.kind], value, new
            )
        return self._convert(
            "trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext", value, new
        )

    def bitcast(self, value: Value, dtype: Any) -> Value:
        return self._convert("bitcast", value, np.dtype(dtype))

    @contextmanager
    def loop(self, count: Position, unroll: int = 1) -> Iterator[Value]:
        before, body, again, after, i, following = (self.name(p) for p in ("b", "b", "b", "b", "%i", "%i"))
        end = count if isinstance(count, int) else count.text
        enters = self.emit(f"icmp sgt i64 {end}, 0").text
        self.lines += [
            f"br label %{before}",
            f"{before}:",
            f"br i1 {enters}, label %{body}, label %{after}",
            f"{body}:",
        ]
        self.lines += [f"{i} = phi i64 [0, %{before}], [{following}, %{again}]"]
        yield Value(self, i, INT64, True)
        self.lines += [f"br label %{again}", f"{again}:", f"{following} = add nuw nsw i64 {i}, 1"]
        more = self.emit(f"icmp slt i64 {following}, {end}").text
        self.lines += [f"br i1 {more}, label %{body}, label %{after}", f"{after}:"]

    def in_any_lane(self, condition: Value) -> Value:
        """The registers are joined first: gathering a bit from every lane takes several shuffles."""
        lanes, kind = self.lanes, f"i{8 * self.real.itemsize}"
        text = self.emit(f"sext {self.typed(condition)} to <{lanes} x {kind}>").text
        while lanes > self.register_lanes:
            whole, lanes = f"<{lanes} x {kind}>", lanes // 2
            low, high = (self.shuffle(text, "poison", whole, range(k, k + lanes)) for k in (0, lanes))
            text = self.emit(f"or <{lanes} x {kind}> {low}, {high}").text
        return self._any_bit(self.emit(f"icmp slt <{lanes} x {kind}> {text}, zeroinitializer").text, lanes)

    def _any_bit(self, bits: str, count: int) -> Value:
        number = self.emit(f"bitcast <{count} x i1> {bits} to i{count}").text
        return self.emit(f"icmp ne i{count} {number}, 0", BOOL, True)

    @contextmanager
    def when(self, condition: Value, rare: bool = False) -> Iterator[None]:
        inside, after, hint = self.name("b"), self.name("b"), "" if condition.uniform and not rare else ", !prof !0"
        condition = condition if condition.uniform else self.in_any_lane(condition)
        self.lines += [f"br i1 {condition.text}, label %{inside}, label %{after}{hint}", f"{inside}:"]
        yield
        self.lines += [f"br label %{after}", f"{after}:"]

    def buffer(self, dtype: np.dtype[Any], size: int) -> Memory:
        name = self.name("%m")
        if size == 1:  # becomes a register
            self.allocas.append(f"{name} = alloca {self.type(INT32 if dtype == BOOL else dtype)}")
            return Memory(name, dtype)
        self.allocas.append(f"{name} = getelementptr inbounds i8, ptr %scratch, i64 {self.scratch_bytes}")
        self.scratch_bytes += size * self.lanes * max(dtype.itemsize, 4)
        if self.scratch_bytes > MAX_SCRATCH:
            raise Untraceable(f"a point needs more than {MAX_SCRATCH // self.lanes >> 20} MiB of memory")
        return Memory(name, dtype)

    def part(self, memory: Memory, start: Position) -> Memory:
        return Memory(
            self._address(memory.text, self.type(INT32 if memory.dtype == BOOL else memory.dtype), start), memory.dtype
        )

    def _address(self, base: str, kind: str, position: Position) -> str:
        if isinstance(position, int) and position == 0:
            return base
        return self.emit(f"getelementptr inbounds {kind}, ptr {base}, {self.typed(position)}").text

    def argument(self, area: str, offset: Position, dtype: np.dtype[Any]) -> Memory:
        return Memory(self._address(f"%{area}", "i8", offset), dtype, shared=True)

    def table(self, positions: Any) -> Memory:
        if (key := positions.tobytes()) not in self.functions:
            name = self.functions[key] = self.name("@table")
            self.globals.append(constant_bytes(name, key))
        return Memory(self.functions[key], INT32, shared=True)

    def load(self, memory: Memory, position: Position, moved: Value | None = None) -> Value:
        dtype = np.dtype("i1" if memory.shared else "i4") if memory.dtype == BOOL else memory.dtype
        kind, step = scalar_type(dtype), self.type(dtype, memory.shared)
        address = self._address(memory.text, step, position)
        if moved is None or moved.uniform:
            address = self._address(address, step, 0 if moved is None else moved)
            value = self.emit(f"load {step}, ptr {address}, align {dtype.itemsize}", dtype, memory.shared)
        elif moved is self.inputs["lane"] and memory.shared:
            address = self._address(address, kind, self.inputs["first lane"])
            value = self.emit(f"load {self.type(dtype)}, ptr {address}, align {dtype.itemsize}", dtype)
        else:  # plain loads beat the gather instruction on most processors
            moved = moved if memory.shared else moved * self.lanes + self.ramp
            lanes = [self.emit(f"load {kind}, ptr {self._address(address, kind, i)}") for i in self._offsets(moved)]
            value = self.vector(self._vector(lanes, kind), dtype)
        return self.cast(value, memory.dtype)

    def shuffle(self, a: str, b: str, kind: str, order: Iterable[int]) -> str:
        mask = [f"i32 {i}" for i in order]
        return self.emit(f"shufflevector {kind} {a}, {kind} {b}, <{len(mask)} x i32> <{', '.join(mask)}>").text

    def joined(self, parts: Sequence[str], length: int, kind: str) -> str:
        """One vector from a power of two of them, each of this length."""
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts, length = (
                [self.shuffle(a, b, f"<{length} x {kind}>", range(2 * length)) for a, b in pairs],
                2 * length,
            )
        return parts[0]

    def _two_columns(self, places: Iterable[str], dtype: np.dtype[Any]) -> list[Value]:
        """The number at each lane's address, and the next one."""
        kind, lanes = scalar_type(dtype), self.lanes
        # Volatile, or LLVM would read every lane's address first, and spill them.
        pairs = [self.emit(f"load volatile <2 x {kind}>, ptr {place}, align {dtype.itemsize}").text for place in places]
        # Dealt out so that the last shuffle stays within each 16 bytes, where it is one instruction.
        run = 8 // dtype.itemsize
        sides = [[pair for lane, pair in enumerate(pairs) if lane // run % 2 == side] for side in range(2)]
        left, right = (self.joined(side, 2, kind) for side in sides)
        firsts = [lane // run % 2 * lanes + 2 * (lane // (2 * run) * run + lane % run) for lane in range(lanes)]
        return [
            self.vector(self.shuffle(left, right, self.type(dtype), (i + k for i in firsts)), dtype) for k in range(2)
        ]

    def load_two(self, memory: Memory, position: Position, moved: Value) -> Sequence[Value]:
        if moved.uniform:
            return super().load_two(memory, position, moved)
        kind = scalar_type(memory.dtype)
        start = self._address(memory.text, kind, position)
        return self._two_columns((self._address(start, kind, i) for i in self._offsets(moved)), memory.dtype)

    def rows(self, table: Any, keys: Value, byte: int) -> list[Value]:
        """The two columns of a constant table. The 16 bits of a key from this byte up tell how far down its row is."""
        if (key := id(table)) not in self.functions:
            name = self.functions[key] = self.name("@rows")
            self.globals.append(constant_bytes(name, table.tobytes()))
        places = (
            self._address(self.functions[key], f"[{table.nbytes >> 16} x i8]", offset)
            for offset in self._offsets(keys, byte, "u2")
        )
        return self._two_columns(places, table.dtype)

    def _offsets(self, vector: Value, byte: int = 0, kind: str = "u4") -> Iterator[Value]:
        """A number from each lane's bytes, by way of memory, which is quicker than extracting each."""
        spilled, dtype = self.buffer(vector.dtype, 1), np.dtype(kind)
        self.pause()  # a lane that has only just been stored is slow to load
        self.spills[spilled.text] = vector.text
        self.lines.append(f"store volatile {self.typed(self.spread(vector))}, ptr {spilled.text}")
        for lane in range(self.lanes):
            address = self._address(spilled.text, "i8", lane * vector.dtype.itemsize + byte)
            yield self.emit(f"load volatile {scalar_type(dtype)}, ptr {address}, align 1", dtype, True).astype(INT64)

    def store(self, memory: Memory, position: Position, value: Value, volatile: bool = False) -> None:
        value = self.spread(value.astype(INT32) if memory.dtype == BOOL else value)
        address, how = self._address(memory.text, self.type(value.dtype), position), "volatile " * volatile
        self.lines.append(f"store {how}{self.typed(value)}, ptr {address}, align {value.dtype.itemsize}")
