"""A pass that cuts a long loop into short ones, which take turns on a few trips at a time.

A processor looks only some tens of instructions ahead. In a long trip it sees one chain of them, each waiting for the
last. In a short loop it sees several trips, and works on them all. The operations, and so the bits, stay the same.
"""

from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise

from gpuint.compiler.ir.builder import Builder
from gpuint.compiler.ir.loops import Body, Buffer, Instruction, Loop, Statement, needs, operands, results, walk
from gpuint.compiler.math.value import Value, apply

TILE = 8  # trips that a phase makes before the next follows it: what it hands over must stay in the cache
SHORTEST = 6  # a phase of fewer vector operations would not pay for its loads and stores


def cut_into_phases(body: Body) -> Body:
    """The same computation, with each loop cut at those of its pauses that pay."""
    cut: Body = []
    for statement in body:
        if not isinstance(statement, Instruction):
            statement = replace(statement, body=cut_into_phases(statement.body))
        if isinstance(statement, Loop) and isinstance(statement.count, int) and any(map(_is_pause, statement.body)):
            cut += _Trip(statement).in_phases(statement.count)
        else:
            cut.append(statement)
    return cut


def _is_pause(statement: Statement) -> bool:
    return isinstance(statement, Instruction) and statement.op == "pause"


def _work(statement: Statement) -> int:
    """In vector operations."""
    return sum(not value.uniform for inner in walk([statement]) for value in results(inner))


def _written(body: Body) -> set[Buffer]:
    effects = (statement for statement in walk(body) if not results(statement))
    return {x for statement in effects for x in operands(statement) if isinstance(x, Buffer)}


class _Trip:
    """The statements of one trip, by number. A phase is a range of them."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self.body = loop, loop.body
        self.builder: Builder = loop.counter.writer
        self.written = _written(self.body)
        self.needs = [needs([statement]) for statement in self.body]
        self.made = {value: k for k, statement in enumerate(self.body) for value in results(statement)}
        self.last_used = {x: k for k, needed in enumerate(self.needs) for x in needed}

    def in_phases(self, count: int) -> Body:
        builder, phases, size = self.builder, self._phases(), min(count, TILE)
        if len(phases) == 1:
            return [self.loop]
        buffers = self._buffers(phases, size)
        with builder.nested() as body, builder.loop(-(-count // size)) if size < count else nullcontext() as tile:
            start = builder.literal(0, self.loop.counter.dtype) if tile is None else tile * size
            trips = size if count % size == 0 else apply("minimum", count - start, size)
            for phase in phases:
                with builder.loop(trips) as trip:
                    builder.body.append(Instruction("add", (start, trip), (self.loop.counter,)))
                    builder.body += self._phase(phase, buffers, trip)
        return body

    def _phases(self) -> list[range]:
        """A pause counts if there is work enough on both sides, and no buffer that changes is used on both."""
        cuts, work, left, busy_until = [0], 0, sum(map(_work, self.body)), 0
        for k, statement in enumerate(self.body):
            work += _work(statement)
            busy_until = max([busy_until, *(self.last_used[x] for x in self.needs[k] if x in self.written)])
            if _is_pause(statement) and k >= busy_until and min(work, left - work) >= SHORTEST:
                cuts, work, left = [*cuts, k], 0, left - work
        return [range(*ends) for ends in pairwise([*cuts, len(self.body)])]

    def _is_made_again(self, value: Value) -> bool:
        """By a later phase, as that is cheaper than handing it over: a scalar, or an element that stays as it is."""
        maker = self.body[self.made[value]]
        if isinstance(maker, Instruction) and maker.op == "load":
            memory, _, moved = maker.args
            return memory not in self.written and (moved is None or moved.uniform)
        return value.uniform

    def _buffers(self, phases: list[range], size: int) -> dict[Value, Buffer]:
        """For each vector that outlives its phase. One that is used no more leaves its buffer to another."""
        buffers: dict[Value, Buffer] = {}
        free_from: dict[Buffer, int] = {}
        phase_end = {k: phase.stop for phase in phases for k in phase}
        for value, k in self.made.items():
            if self.last_used.get(value, k) >= phase_end[k] and not self._is_made_again(value):
                free = (buffer for buffer, end in free_from.items() if buffer.dtype == value.dtype and end <= k)
                buffers[value] = next(free, None) or Buffer(value.dtype, size)
                free_from[buffers[value]] = self.last_used[value]
        return buffers

    def _repeated(self, phase: range, buffers: dict[Value, Buffer]) -> list[int]:
        """The statements of earlier phases that this one runs again."""
        found, pending = set[int](), list(phase)
        while pending:
            for x in self.needs[pending.pop()]:
                k = self.made.get(x, phase.start) if isinstance(x, Value) else phase.start
                if k < phase.start and k not in found and x not in buffers:
                    found.add(k)
                    pending.append(k)
        return sorted(found)

    def _phase(self, phase: range, buffers: dict[Value, Buffer], trip: Value) -> Body:
        handed = {value: buffer for value, buffer in buffers.items() if self.made[value] < phase.start}
        body = [self.body[k] for k in self._repeated(phase, buffers)]
        for k in phase:
            body += _reloading([self.body[k]], handed, trip)
            body += [Instruction("store", (buffers[x], trip, x)) for x in results(self.body[k]) if x in buffers]
        return body


def _reloading(body: Body, handed: dict[Value, Buffer], trip: Value) -> Body:
    """Each vector that was handed over is loaded at each use, so that it holds no register in between."""
    loaded: Body = []
    for statement in body:
        values = (x for x in operands(statement) if isinstance(x, Value) and x in handed)
        loaded += [Instruction("reload", (handed[x], trip), (x,)) for x in values]
        if not isinstance(statement, Instruction):
            statement = replace(statement, body=_reloading(statement.body, handed, trip))
        loaded.append(statement)
    return loaded
