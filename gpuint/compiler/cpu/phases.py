"""Cutting a long loop into short ones, which take turns on a few trips at a time.

A processor looks only some tens of instructions ahead. In a long trip it sees one chain of them, each waiting for the
last. In a short loop it sees several trips, and works on them all. The operations, and so the bits, stay the same.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import pairwise

from gpuint.compiler.cpu.llvm import INT64, PAUSE, LLVMWriter
from gpuint.compiler.math.value import Value, apply
from gpuint.compiler.writer import Memory

TILE = 8  # trips that a phase makes before the next follows it: what it hands over must stay in the cache
SHORTEST = 6  # a phase of fewer vector operations would not pay for its loads and stores
_NAME = re.compile(r"%\w+")


class PhasedWriter(LLVMWriter):
    @contextmanager
    def phased_loop(self, count: int, unroll: int = 1) -> Iterator[Value]:
        outer, self.lines = self.lines, []
        counter = Value(self, self.name("%i"), INT64, True)
        yield counter
        lines, self.lines = self.lines, outer
        _Trip(self, lines, counter.text).write(count)


class _Trip:
    """The statements of one trip. No memory is written on one side of a pause and touched on the other."""

    def __init__(self, writer: LLVMWriter, lines: list[str], counter: str) -> None:
        self.writer, self.lines, self.counter = writer, lines, counter
        self.made = {line.split()[0]: k for k, line in enumerate(lines) if line.startswith("%")}
        self.last_used = {name: k for k, line in enumerate(lines) for name in _NAME.findall(line)}
        for cell in self.last_used.keys() & writer.spills.keys():
            self.last_used[writer.spills[cell]] = max(self.last_used.get(writer.spills[cell], 0), self.last_used[cell])
        for name, k in reversed(self.made.items()):
            for operand in () if self._is_handed_over(name) else _NAME.findall(lines[k]):
                self.last_used[operand] = max(self.last_used[operand], self.last_used[name])

    def write(self, count: int) -> None:
        writer, phases = self.writer, self._phases()
        size = min(count, TILE) if len(phases) > 1 else count
        memories = self._memories(phases, size)
        with writer.loop(-(-count // size)) if size < count else nullcontext() as tile:
            trips = size if tile is None or count % size == 0 else apply("minimum", count - tile * size, size)
            for phase in phases:
                with writer.loop(trips) as trip:
                    self._write_phase(phase, memories, trip, trip if tile is None else tile * size + trip)

    def _phases(self) -> list[range]:
        """The lines of each. A pause counts if it lies outside every branch, with work enough on both sides."""
        cuts, work, ahead = [0], 0, set[str]()
        left = len(self.made.keys() & self.writer.vectors.keys())
        for k, line in enumerate(self.lines):
            if line.startswith("br "):
                ahead.update(re.findall(r"label %(\w+)", line))
            ahead.discard(line.removesuffix(":"))
            work += line.split()[0] in self.writer.vectors
            if line == PAUSE and not ahead and min(work, left - work) >= SHORTEST:
                cuts, work, left = [*cuts, k], 0, left - work
        return [range(*ends) for ends in pairwise([*cuts, len(self.lines)])]

    def _is_handed_over(self, name: str) -> bool:
        """If not, a later phase makes it again: an address, a scalar, or an element of an array."""
        line = self.lines[self.made[name]]
        return name in self.writer.vectors and not (" = load " in line and _NAME.findall(line)[1] in self.made)

    def _memories(self, phases: list[range], size: int) -> dict[str, Memory]:
        """For each vector that outlives its phase. One that is used no more leaves its memory to another."""
        memories: dict[str, Memory] = {}
        free_from: dict[Memory, int] = {}
        for phase in phases:
            for name, k in self.made.items():
                if k in phase and self.last_used[name] >= phase.stop and self._is_handed_over(name):
                    dtype = self.writer.vectors[name].dtype
                    free = (memory for memory, line in free_from.items() if memory.dtype == dtype and line <= k)
                    memories[name] = next(free, None) or self.writer.buffer(dtype, size)
                    free_from[memories[name]] = self.last_used[name]
        return memories

    def _needs(self, phase: range) -> list[str]:
        """The values of earlier phases that this one reads, or needs to make those again, in order."""
        wanted = {name for k in phase for name in _NAME.findall(self.lines[k])}
        for name, k in reversed(self.made.items()):
            if name in wanted and k < phase.start and not self._is_handed_over(name):
                wanted.update(_NAME.findall(self.lines[k]))
        return [name for name, k in self.made.items() if name in wanted and k < phase.start]

    def _write_phase(self, phase: range, memories: dict[str, Memory], trip: Value, index: Value) -> None:
        writer, renamed, needs = self.writer, {self.counter: index.text}, self._needs(phase)
        handed = {name: memories[name] for name in needs if name in memories}

        def here(match: re.Match[str]) -> str:
            """A vector is loaded at each use, so that it holds no register in between."""
            return writer.load(handed[match[0]], trip).text if match[0] in handed else renamed.get(match[0], match[0])

        for name in needs:
            if name not in handed:
                renamed[name] = writer.emit(_NAME.sub(here, self.lines[self.made[name]].partition(" = ")[2])).text
        for k in phase:
            line = self.lines[k]
            cell = _NAME.findall(line)[-1] if line.startswith("store ") else ""
            if (spilled := writer.spills.get(cell, "")) in handed:  # it is in memory already
                renamed[cell] = writer.part(handed[spilled], trip).text
                continue
            writer.lines.append(_NAME.sub(here, line))
            if (name := line.split()[0]) in memories:
                writer.store(memories[name], trip, writer.vectors[name])
