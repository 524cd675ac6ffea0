"""The CPU back end: LLVM text in which every value is a vector of points."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from gpuint.compiler.ir.loops import Body, Buffer, Function, Position, needs
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.math.value import Value, apply
from gpuint.compiler.writer import FLOAT64, Pointer, Writer
from gpuint.errors import Untraceable

MAX_SCRATCH = 128 << 20  # bytes a thread
BOOL, INT32, INT64, UINT64 = map(np.dtype, (bool, np.int32, np.int64, np.uint64))


def scalar_type(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def _stored(memory: Pointer) -> np.dtype[Any]:
    """The dtype of an array's numbers in memory."""
    return np.dtype("i1" if memory.shared else "i4") if memory.dtype == BOOL else memory.dtype


def constant_bytes(name: str, data: bytes) -> str:
    text = "\\" + data.hex("\\") if data else ""
    return f'{name} = private constant [{len(data)} x i8] c"{text}", align 64'


class LLVMWriter(Writer):
    """Its values have arithmetic too, in which the kernel's frame is written."""

    def __init__(self, real: np.dtype[Any], lanes: int, vector_bytes: int, registers: int) -> None:
        super().__init__()
        self.real, self.lanes, self.register_lanes = real, lanes, vector_bytes // real.itemsize
        self.vector_bytes, self.few_lanes = vector_bytes, vector_bytes * registers // 32
        self.scratch_bytes = 0
        self.allocas: list[str] = []
        self.exits: list[str] = []  # the label after each open loop
        self.pool = b""
        self.places: dict[bytes, int] = {}
        self.functions: dict[Any, str] = {}
        self.inputs: dict[str, Value] = {}
        self.homes: dict[Value, str] = {}  # the address of each vector that `reload` gave
        self.ramp = self.value("<" + ", ".join(f"i32 {i}" for i in range(lanes)) + ">", INT32)

    def type(self, dtype: np.dtype[Any], uniform: bool = False) -> str:
        return scalar_type(dtype) if uniform else f"<{self.lanes} x {scalar_type(dtype)}>"

    def typed(self, value: Position) -> str:
        return f"i64 {value}" if isinstance(value, int) else f"{self.type(value.dtype, value.uniform)} {value.text}"

    def emit(self, text: str, dtype: Any = None, uniform: bool = False) -> Value:
        name = self.name("%v")
        self.lines.append(f"{name} = {text}")
        return self.value(name, dtype, uniform)

    def spread(self, value: Value) -> Value:
        """The value as a vector."""
        if not value.uniform:
            return value
        if not value.text.startswith("%"):
            return self.value(f"splat ({self.typed(value)})", value.dtype)
        vector = self.type(value.dtype)
        one = self.emit(f"insertelement {vector} poison, {self.typed(value)}, i32 0")
        return self.value(self.shuffle(one.text, "poison", vector, [0] * self.lanes), value.dtype)

    def declare(self, name: str, result: str, args: Sequence[str]) -> None:
        if name not in self.functions:
            self.functions[name] = name
            self.globals.append(f"declare {result} {name}({', '.join(args)})")

    def op(self, name: str, *args: Value) -> Value:
        uniform, operand = all(arg.uniform for arg in args), args[-1].dtype
        template, dtype = OPS[name].rule("llvm", operand.kind), BOOL if OPS[name].boolean else operand
        if callable(template):  # in the frame: the loop level has its formulas written out
            return template(*args)
        args = args if uniform else tuple(map(self.spread, args))
        kind = self.type(operand, uniform)
        if template.startswith("@"):
            bits = f"f{8 * operand.itemsize}" if operand.kind == "f" else scalar_type(operand)
            name = f"{template}.{bits}" if uniform else f"{template}.v{self.lanes}{bits}"
            self.declare(name, kind, [kind] * len(args))
            return self.emit(f"call {kind} {name}({', '.join(map(self.typed, args))})", dtype, uniform)
        return self.emit(
            template.format(*(arg.text for arg in args), t=kind, c=self.type(BOOL, uniform)), dtype, uniform
        )

    def call(self, function: Function | str, *args: Value) -> Value:
        """A string names one of libm's functions, which is called for each lane."""
        dtype = args[0].dtype
        if (function, dtype) not in self.functions:
            name = self.functions[function, dtype] = self.name("@function")
            outer, self.lines, self.allocas = (self.lines, self.allocas), [], []
            params = [self.value(f"%x{i}", dtype) for i in range(len(args))]
            if isinstance(function, str):
                result = self._by_lane(function, params)
            else:
                result = self.write_function(function, params)
            self.lines.append(f"ret {self.typed(result)}")
            self.define(f"define internal fastcc {self.type(dtype)} {name}({', '.join(map(self.typed, params))}) #0")
            self.lines, self.allocas = outer
        operands = ", ".join(self.typed(self.spread(arg)) for arg in args)
        return self.emit(f"call fastcc {self.type(dtype)} {self.functions[function, dtype]}({operands})", dtype)

    def dealt(self, x: Value) -> Value:
        order = (4 * four + k for four in range(self.lanes // 4) for k in (0, 2, 1, 3))
        return self.value(self.shuffle(x.text, "poison", self.type(x.dtype), order), x.dtype)

    def dealt_product(self, x: Value, factor: int) -> list[Value]:
        lanes, kind = self.lanes, self.type(x.dtype)
        with self._narrowed(2):
            pairs = self.emit(f"bitcast {kind} {x.text} to {self.type(UINT64)}", UINT64)
            even, odd = (
                self.emit(f"bitcast {self.typed(half * factor)} to {kind}").text
                for half in (pairs & 0xFFFFFFFF, pairs >> 32)
            )
        lows = [4 * four + k for four in range(lanes // 4) for k in (0, 2, lanes, lanes + 2)]
        return [self.value(self.shuffle(even, odd, kind, (i + k for i in lows)), x.dtype) for k in (1, 0)]

    @contextmanager
    def _narrowed(self, parts: int) -> Iterator[None]:
        self.lanes //= parts
        yield
        self.lanes *= parts

    def _slice(self, memory: Pointer, part: Value) -> Pointer:
        """While vectors are narrowed: one part of each of a buffer's elements."""
        return replace(memory, text=self._address(memory.text, self.type(_stored(memory)), part))

    def crowded(self, body: Body) -> None:
        """A few lanes at a time, so that its values stay in registers."""
        if (parts := self.lanes // self.few_lanes) <= 1:
            self.write(body)
            return
        outer = {x: self.operand(x) for x in needs(body)}
        buffers = {x: memory for x, memory in outer.items() if isinstance(x, Buffer)}
        spilled = {x: self.buffer(x.dtype, 2) for x in outer if isinstance(x, Value) and not x.uniform}
        for x, memory in spilled.items():
            self.store(memory, 0, outer[x])
        before = self.printed.copy()
        with self._narrowed(parts), self.loop(parts) as part:
            self.printed |= {x: self._slice(memory, part) for x, memory in buffers.items()}
            self.printed |= {x: self.load(self._slice(memory, part), 0) for x, memory in spilled.items()}
            self.write(body)
        self.printed = before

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
        return self.value(self._vector([self.emit(f"call {kind} {name}({each})") for each in operands], kind), dtype)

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
            return self.value("0x" + struct.pack(">d", dtype.type(number)).hex(), dtype, True)
        if dtype.kind == "b":
            return self.value("true" if number else "false", dtype, True)
        half = 1 << (8 * dtype.itemsize - 1)
        return self.value(str((int(number) + half) % (2 * half) - half), dtype, True)

    def _convert(self, how: str, value: Value, dtype: np.dtype[Any]) -> Value:
        return self.emit(f"{how} {self.typed(value)} to {self.type(dtype, value.uniform)}", dtype, value.uniform)

    def cast(self, value: Value, dtype: Any) -> Value:
        old, new = value.dtype, np.dtype(dtype)
        if scalar_type(old) == scalar_type(new):
            return value if old == new else self.value(value.text, new, value.uniform)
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
        self.exits.append(after)
        yield self.value(i, INT64, True)
        self.exits.pop()
        self.lines += [f"br label %{again}", f"{again}:", f"{following} = add nuw nsw i64 {i}, 1"]
        more = self.emit(f"icmp slt i64 {following}, {end}").text
        self.lines += [f"br i1 {more}, label %{body}, label %{after}", f"{after}:"]

    def leave_unless(self, condition: Value) -> None:
        stays, onward = self.in_any_lane(condition), self.name("b")
        self.lines += [f"br i1 {stays.text}, label %{onward}, label %{self.exits[-1]}", f"{onward}:"]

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

    def buffer(self, dtype: np.dtype[Any], size: int) -> Pointer:
        name = self.name("%m")
        if size == 1:  # becomes a register
            self.allocas.append(f"{name} = alloca {self.type(INT32 if dtype == BOOL else dtype)}")
            return Pointer(name, dtype, self.lanes)
        self.allocas.append(f"{name} = getelementptr inbounds i8, ptr %scratch, i64 {self.scratch_bytes}")
        self.scratch_bytes += size * self.lanes * max(dtype.itemsize, 4)
        if self.scratch_bytes > MAX_SCRATCH:
            raise Untraceable(f"a point needs more than {MAX_SCRATCH // self.lanes >> 20} MiB of memory")
        return Pointer(name, dtype, self.lanes)

    def part(self, memory: Pointer, start: Position) -> Pointer:
        return replace(memory, text=self._element(memory, start))

    def _element(self, memory: Pointer, position: Position) -> str:
        kind = scalar_type(_stored(memory))
        return self._address(memory.text, kind if memory.shared else f"<{memory.lanes} x {kind}>", position)

    def _address(self, base: str, kind: str, position: Position) -> str:
        if isinstance(position, int) and position == 0:
            return base
        return self.emit(f"getelementptr inbounds {kind}, ptr {base}, {self.typed(position)}").text

    def argument(self, area: str, offset: Position, dtype: np.dtype[Any]) -> Pointer:
        return Pointer(self._address(f"%{area}", "i8", offset), dtype)

    def table(self, positions: Any) -> Pointer:
        if (key := positions.tobytes()) not in self.functions:
            name = self.functions[key] = self.name("@table")
            self.globals.append(constant_bytes(name, key))
        return Pointer(self.functions[key], INT32)

    def load(self, memory: Pointer, position: Position, moved: Value | None = None) -> Value:
        dtype, address = _stored(memory), self._element(memory, position)
        kind, step = scalar_type(dtype), self.type(dtype, memory.shared)
        if moved is None or moved.uniform:
            address = self._address(address, step, 0 if moved is None else moved)
            value = self.emit(f"load {step}, ptr {address}, align {dtype.itemsize}", dtype, memory.shared)
        elif moved is self.inputs["lane"] and memory.shared:
            address = self._address(address, kind, self.inputs["first lane"])
            value = self.emit(f"load {self.type(dtype)}, ptr {address}, align {dtype.itemsize}", dtype)
        else:  # plain loads beat the gather instruction on most processors
            moved = moved if memory.shared else moved * self.lanes + self.ramp
            lanes = [self.emit(f"load {kind}, ptr {self._address(address, kind, i)}") for i in self._offsets(moved)]
            value = self.value(self._vector(lanes, kind), dtype)
        return self.cast(value, memory.dtype)

    def reload(self, memory: Pointer, position: Position) -> Value:
        """The value's lanes can be read from where it lies, with no store of their own."""
        value = self.load(memory, position)
        self.homes[value] = self._element(memory, position)
        return value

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
            self.value(self.shuffle(left, right, self.type(dtype), (i + k for i in firsts)), dtype) for k in range(2)
        ]

    def load_two(self, memory: Pointer, position: Position, moved: Value) -> Sequence[Value]:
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
        dtype, home = np.dtype(kind), self.homes.get(vector)
        if home is None:
            home = self.buffer(vector.dtype, 1).text
            self.lines.append(f"store volatile {self.typed(self.spread(vector))}, ptr {home}")
        for lane in range(self.lanes):
            address = self._address(home, "i8", lane * vector.dtype.itemsize + byte)
            yield self.emit(f"load volatile {scalar_type(dtype)}, ptr {address}, align 1", dtype, True).astype(INT64)

    def store(self, memory: Pointer, position: Position, value: Value, volatile: bool = False) -> None:
        value = self.spread(value.astype(INT32) if memory.dtype == BOOL else value)
        address, how = self._element(memory, position), "volatile " * volatile
        self.lines.append(f"store {how}{self.typed(value)}, ptr {address}, align {value.dtype.itemsize}")
