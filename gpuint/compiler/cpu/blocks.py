"""The frame of a CPU kernel: its loops over blocks and their points, and the sums and values that it leaves."""

from contextlib import AbstractContextManager

import numpy as np

from gpuint.compiler.cpu.llvm import BOOL, INT32, INT64, UINT64, LLVMWriter, constant_bytes, scalar_type
from gpuint.compiler.ir.loops import Position, Routine
from gpuint.compiler.math.elementary import format_of
from gpuint.compiler.math.value import Value, apply
from gpuint.compiler.outputs import Layout
from gpuint.compiler.writer import FLOAT64, NOTHING, TOTALLED, Pointer

_SIGNATURE = """define void @kernel(ptr noalias %captured, ptr noalias %given, ptr noalias %blocks, i64 %count,
    ptr noalias %rows, ptr noalias %kept, i64 %capacity, ptr noalias %scratch, ptr %stop) #0"""
_FOOTER = """attributes #0 = { nounwind alignstack=64 "min-legal-vector-width"="512" }
!0 = !{!"branch_weights", i32 1, i32 1000}"""


class BlockWriter(LLVMWriter):
    def keep(self, offset: int, size: int, position: Position, value: Value) -> None:
        value = value.astype("i1") if value.dtype == BOOL else value
        if (offset, size) not in self._kept:
            self._kept[offset, size] = self.buffer(value.dtype, size)
        self.store(self._kept[offset, size], position, value)

    def _write_kept(self, offset: int, size: int, staged: Pointer) -> None:
        """Point after point, as NumPy wants them. Square tiles are transposed, and the last may overlap the others."""
        kind, start = scalar_type(staged.dtype), self._address("%kept", "i8", self.inputs["capacity"] * offset)
        side = min(1 << size.bit_length() - 1, self.vector_bytes // 8)
        if size == 1:
            address = self._address(start, kind, self.inputs["slot"])
            self.lines.append(f"store {self.typed(self.load(staged, 0))}, ptr {address}, align 1")
            return
        parts = self.lanes // side
        with self._narrowed(parts), self.loop(parts) as part, self.loop(-(-size // side)) as tile:
            first = apply("minimum", tile * side, size - side)
            corner = self._address(start, kind, (self.inputs["slot"] + part * side) * size + first)
            columns = [self.load(self._slice(staged, part), first + k) for k in range(side)]
            for k, row in enumerate(self._transposed(columns)):
                self.lines.append(f"store {self.typed(row)}, ptr {self._address(corner, kind, k * size)}, align 1")

    def _transposed(self, rows: list[Value]) -> list[Value]:
        """Each step swaps one bit of the row's number with that bit of the lane's."""
        side, dtype = len(rows), rows[0].dtype
        for bit in (1 << k for k in range(side.bit_length() - 1)):
            orders = [[side * bool(j & bit) + (j & ~bit | i & bit) for j in range(side)] for i in range(side)]
            rows = [
                self.value(self.shuffle(rows[i & ~bit].text, rows[i | bit].text, self.type(dtype), order), dtype)
                for i, order in enumerate(orders)
            ]
        return rows

    def stage(self, staged: Pointer, *values: Value) -> None:
        """Lane by lane, so that one addition serves all the values."""
        count, masked = len(values), [self._masked(value, 0) for value in values]
        for lane in range(self.lanes):
            vector = self._vector([self._lane(value, lane) for value in masked], "double")
            address = self._address(staged.text, "double", lane * count)
            self.lines.append(f"store <{count} x double> {vector}, ptr {address}, align 8")

    def bin(self, staged: Pointer, count: int, column: Position, offsets: Value) -> None:
        kind, start = f"<{count} x double>", self._address(self.inputs["row"].text, "double", column)
        for lane, offset in enumerate(self._offsets(offsets)):
            address = self._address(start, "double", offset)
            old = self.emit(f"load {kind}, ptr {address}, align 8")
            more = self.emit(f"load {kind}, ptr {self._address(staged.text, 'double', lane * count)}, align 8")
            total = self.emit(f"fadd {kind} {old.text}, {more.text}")
            self.lines.append(f"store {kind} {total.text}, ptr {address}, align 8")

    def _masked(self, value: Value, otherwise: float) -> Value:
        """For the points inside the block."""
        active = (self.ramp + self.inputs["place"]).astype(np.uint32) < self.inputs["length"]
        return apply("where", active, value.astype(FLOAT64), otherwise)

    def _registers(self) -> AbstractContextManager[None]:
        """Inside, a vector is one register of float64, which is the width of each total and peak."""
        return self._narrowed(self.lanes * 8 // self.vector_bytes)

    def accumulate(self, operation: str, position: Position, value: Value) -> None:
        """Only the ends of a block have inactive lanes, so only they are masked."""
        memory = self.totals if operation in TOTALLED else self.peaks
        cell, kind, lanes = self.buffer(FLOAT64, 1), self.type(FLOAT64), self.lanes
        self.store(cell, 0, value.astype(FLOAT64))
        with self.when(self.inputs["ragged"], rare=True):
            self.store(cell, 0, self._masked(value, NOTHING[operation]))
        whole = self.load(cell, 0).text
        with self._registers():
            parts = [
                self.value(self.shuffle(whole, "poison", kind, range(k, k + self.lanes)), FLOAT64)
                for k in range(0, lanes, self.lanes)
            ]
            so_far = self._taken(operation, parts, self.load(memory, position))
            # Or LLVM makes a masked store of a maximum, which AMD does slowly.
            self.store(memory, position, so_far, volatile=operation != "add")

    def _taken(self, operation: str, parts: list[Value], so_far: Value) -> Value:
        """In as few instructions as can be. A peak goes one by one, so as to pass over NaN."""
        if operation == "add":
            return self._paired(operation, parts) + so_far
        if operation == "count":
            return self._counted(parts, so_far)
        if operation == "trough":
            return -self._one_by_one("at_most", parts, -so_far)
        return self._one_by_one(operation, parts, so_far)

    def _counted(self, parts: list[Value], so_far: Value) -> Value:
        """A comparison gives -1 where it holds, and from 2^52 on a float's last bit counts ones."""
        minus_count = self._paired("add", [self._convert("sext", apply("not_equal", x, 0), INT64) for x in parts])
        return ((format_of(FLOAT64).pattern(2.0**52) - minus_count).view(FLOAT64) - 2.0**52) + so_far

    def _one_by_one(self, operation: str, parts: list[Value], so_far: Value) -> Value:
        for part in parts:
            so_far = self.op(operation, part, so_far)
        return so_far

    def _paired(self, operation: str, values: list[Value]) -> Value:
        while len(values) > 1:
            values = [self.op(operation, a, b) for a, b in zip(values[::2], values[1::2], strict=True)]
        return values[0]

    def _fold(self, memory: Pointer, count: int, operation: str, first_column: int) -> None:
        """Combine the lanes of each accumulator, into the block's row."""
        with self._registers(), self.loop(count) as i:
            vector = self.load(memory, i)
            result = self._paired(operation, [self._lane(vector, lane) for lane in range(self.lanes)])
            address = self._address(self.inputs["row"].text, "double", i + first_column)
            self.lines.append(f"store {self.typed(result)}, ptr {address}")

    def kernel(self, routine: Routine, layout: Layout) -> str:
        """Each of `blocks` is (stream, start, stop, slot): some indices, and where their kept values go."""
        inputs, peaks = self.inputs, layout.width - layout.added
        self._kept: dict[tuple[int, int], Pointer] = {}  # by offset and size, with the points side by side
        with self._registers():
            self.totals, self.peaks = self.buffer(FLOAT64, layout.totals + 2), self.buffer(FLOAT64, peaks + 2)
        inputs["capacity"] = self.value("%capacity", INT64, True)
        with self.loop(self.value("%count", INT64, True)) as block:
            stream, start, stop, slot = (self.load(Pointer("%blocks", UINT64), block * 4 + k) for k in range(4))
            inputs["row"] = self.value(self._address("%rows", "double", block * layout.width), None)
            inputs["stream"] = stream.astype(np.uint32)
            for memory, count, operation in ((self.totals, layout.totals, "add"), (self.peaks, peaks, "at_least")):
                with self._registers(), self.loop(count) as i:
                    self.store(memory, i, self.literal(NOTHING[operation], FLOAT64))
            origin, skipped, length = start & -32, (start & 31).astype(INT32), (stop - start).astype(np.uint32)
            with self.loop(((stop - origin + (self.lanes - 1)) >> (self.lanes.bit_length() - 1)).astype(INT64)) as i:
                with self.when(apply("not_equal", self.emit("load volatile i32, ptr %stop", INT32, True), 0)):
                    self.lines += ["ret void", self.name("b") + ":"]
                done = (i * self.lanes).astype(UINT64)
                first = origin + done
                inputs["slot"], inputs["group"] = (slot + done).astype(INT64), first >> 5
                inputs["index"] = first + self.ramp.astype(UINT64)
                inputs["first lane"] = (first & (32 - self.lanes)).astype(INT32)
                inputs["lane"] = inputs["first lane"] + self.ramp if self.lanes < 32 else self.ramp
                inputs["place"], inputs["length"] = done.astype(INT32) - skipped, length
                inputs["ragged"] = (first < start) | (first + self.lanes > stop)
                self.printed |= {value: inputs[name] for name, value in routine.inputs.items()}
                self.write(routine.body)
                for place, staged in self._kept.items():
                    self._write_kept(*place, staged)
            self._fold(self.totals, layout.totals, "add", 0)
            self._fold(self.peaks, peaks, "at_least", layout.added)
        self.lines.append("ret void")
        self.define(_SIGNATURE)
        self.globals += [constant_bytes("@pool", self.pool), "@pool.address = global ptr @pool"]
        return "\n".join([*self.globals, _FOOTER, ""])
