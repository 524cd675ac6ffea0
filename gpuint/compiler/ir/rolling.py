"""Loop rerolling: a Python loop is recorded trip by trip, and becomes a loop again.

The operations are listed in the order in which they were recorded. Where the list repeats itself, `trips` tries to make
one body of the repeats. The longest go first, so an outer loop comes before the inner ones, which the next pass finds
in its body. No constant's value is looked at, so graphs of one structure roll alike.
"""

import heapq
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuint import deadline
from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import Arguments, Graph, Node, needed
from gpuint.compiler.ir.periods import LEAST_SAVED, Repeat, repeats, stretches
from gpuint.compiler.ir.references import NODE, POSITION, Origins, gather, only_moves
from gpuint.compiler.ir.trips import Body, Irregular

Array = Any
MOST_FAILURES = 100  # of repeats that turn out irregular, in one pass
_LEAVES = ("input", "captured", "given", "literal")
_REMEMBERED: dict[Hashable, tuple[Graph, Sequence[Node], int]] = {}  # with the number of nodes that were recorded
_MOST_REMEMBERED = 200_000  # of those in all, unless one graph has more


def _is_computed(node: Node) -> bool:
    return node.op not in _LEAVES and not only_moves(node)


def _likeness(node: Node) -> Hashable:
    """What must be the same in every trip. Lengths and positions need not."""
    if node.op in ("view", "state"):
        return node.op, node.dtype, len(node.args), node.shape
    if node.op == "positions":
        return node.op, len(node.args), node.attr[0]
    if node.op in ("table", "grouped"):
        return node
    if node.op == "loop":
        return node.attr, control.LoopParts.of(node).trips
    return node.op, node.dtype, len(node.shape), node.attr


def _spanning(starts: Array, stops: Array, length: int) -> Array:
    """For the gap before each item, and after the last: how many of the spans lie across it."""
    steps = np.bincount(starts + 1, minlength=length + 2) - np.bincount(stops + 1, minlength=length + 2)
    return np.cumsum(steps)[: length + 1]


class _Listing:
    """The nodes that compute something, in order, and who reads them. A node's place is its number in this list."""

    def __init__(self, graph: Graph, roots: Sequence[Node], nodes: list[Node]) -> None:
        self.graph, self.nodes, self.origins = graph.extended(), nodes, Origins()
        self.places = np.full(len(graph.nodes), -1)
        self.places[[node.id for node in nodes]] = np.arange(len(nodes))
        readers = {arg: place for place, node in enumerate(nodes) for arg in control.own_args(node)}
        readers |= dict.fromkeys(roots, len(nodes))
        self._last_whole = np.arange(len(nodes))  # the last reader of each node as it is
        whole = [(arg.id, place) for arg, place in readers.items() if _is_computed(arg)]
        self._last_whole[self.places[[i for i, _ in whole]]] = [place for _, place in whole]
        moved = [(self.origins[arg].ravel(), place) for arg, place in readers.items() if only_moves(arg)]
        elements = np.concatenate([np.zeros(0, np.int64), *(found for found, _ in moved)])
        last = np.repeat([place for _, place in moved], [len(found) for found, _ in moved]).astype(int)
        computed = self.places[elements >> NODE] >= 0
        self._elements, self._last_of_element = elements[computed], last[computed]
        self.last_read = self._last_whole.copy()
        np.maximum.at(self.last_read, self.places[self._elements >> NODE], self._last_of_element)
        self._alive = _spanning(np.arange(len(nodes)), self.last_read, len(nodes))
        self._loops = self.places[[node.id for node in nodes if node.op == "loop"]]
        self._openings = self.places[[control.LoopParts.of(nodes[place]).number.id for place in self._loops]]
        self._depth = _spanning(self._openings, self.last_read[self._loops], len(nodes))

    def repeats(self) -> Iterator[Repeat]:
        numbers: dict[Hashable, int] = {}
        return repeats(np.array([numbers.setdefault(_likeness(node), len(numbers)) for node in self.nodes]))

    def whole_trips(self, repeat: Repeat) -> Repeat:
        """With trips that end where the fewest values are alive, and outside any loop that they hold."""
        start, stop, period = repeat
        gaps = start + repeat.trips // 2 * period + np.arange(period)
        start += int(np.lexsort((self._alive[gaps], self._depth[gaps]))[0])
        return Repeat(start, stop - (stop - start) % period, period)

    def _read_later(self, start: int, stop: int) -> Array:
        """Sorted references to the elements that are made in a stretch, and read after it."""
        whole = [
            self.origins[self.nodes[start + k]].ravel() for k in np.flatnonzero(self._last_whole[start:stop] >= stop)
        ]
        made = self.places[self._elements >> NODE]
        picked = self._elements[(start <= made) & (made < stop) & (self._last_of_element >= stop)]
        return np.unique(np.concatenate([picked, *whole]))

    def _check_scopes(self, repeat: Repeat) -> None:
        """A trip holds whole loops only, and what is made in the body of a loop stays there."""
        start, stop, period = repeat
        split = self._depth[start : stop + 1 : period] > self._depth[start : stop + 1].min()
        around = self._loops[(self._openings < start) & (stop <= self._loops)]
        escapes = self.last_read[start:stop] > around.min(initial=len(self.nodes))
        if len(odd := np.flatnonzero(split[:-1] | split[1:] | escapes.reshape(-1, period).any(axis=1))):
            raise Irregular(odd)

    def rolled(self, repeat: Repeat) -> tuple[Array, Array]:
        """References to the elements that are read after a repeat, and to the results of a loop that makes them."""
        start, stop, period = repeat
        self._check_scopes(repeat)
        read_later = self._read_later(start, stop)
        body = Body(self.graph, self.origins, self.places - start, self.nodes[start:stop], period)
        return read_later, body.close(read_later)


def _other_tries(repeat: Repeat, failure: Irregular) -> Iterator[Repeat]:
    """The trips between the odd ones, and several trips as one."""
    start, stop, period = repeat
    regular = np.ones(repeat.trips, bool)
    regular[failure.trips] = False
    between = stretches(regular)
    yield from (Repeat(start + first * period, start + last * period, period) for first, last in between)
    gaps = np.diff([first for first, _ in between])
    together = int(np.median(gaps)) if len(gaps) > 1 else int(failure.together)
    if together > 1:
        yield Repeat(start, stop, period * together)


def _loops(listing: _Listing) -> dict[Repeat, tuple[Array, Array]]:
    """Repeats that do not overlap, each as `rolled` gives it."""
    queue = sorted((-repeat.saved, repeat) for repeat in listing.repeats())
    free, found, failed = np.ones(len(listing.nodes), bool), {}, set[Repeat]()
    while queue and len(failed) < MOST_FAILURES:
        deadline.check()
        start, stop, period = repeat = heapq.heappop(queue)[1]
        others: list[Repeat] = []
        if not free[start:stop].all():
            others = [Repeat(start + first, start + last, period) for first, last in stretches(free[start:stop])]
        elif (repeat := listing.whole_trips(repeat)).pays and repeat not in failed:
            try:
                found[repeat] = listing.rolled(repeat)
                free[repeat.start : repeat.stop] = False
            except Irregular as failure:
                failed.add(repeat)
                others = list(_other_tries(repeat, failure))
        for other in others:
            if other.pays:
                heapq.heappush(queue, (-other.saved, other))
    return found


class _Copy:
    """A new graph, in which loops stand for the repeats."""

    def __init__(self, listing: _Listing, loops: dict[Repeat, tuple[Array, Array]]) -> None:
        self.old, self.origins = listing.graph, listing.origins
        self.graph = Graph(self.old.real, self.old.captured)
        self.copies: dict[Node, Node] = {}
        self.replaced, self.results = map(np.concatenate, zip(*(loops[key] for key in sorted(loops)), strict=True))
        self.of(self.old.nodes[0])  # the input stays first
        recorded, done = len(listing.places), 0
        for repeat in sorted(loops):
            results = [self.old.nodes[i] for i in np.unique(loops[repeat][1] >> NODE)]
            added = needed(results, lambda node: control.own_args(node) if node.id >= recorded else ())
            self._add(listing.nodes[done : repeat.start])
            self._add([node for node in added if node.id >= recorded and _is_computed(node)])
            done = repeat.stop
        self._add(listing.nodes[done:])

    def _add(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node not in self.copies:
                self.copies[node] = control.copied(self.graph, node, list(map(self.of, control.own_args(node))))

    def of(self, node: Node) -> Node:
        if node.op in _LEAVES:
            self._add([node])
        if node in self.copies:
            return self.copies[node]
        references = self.origins[node]
        if len(self.replaced):
            at = np.minimum(np.searchsorted(self.replaced, references), len(self.replaced) - 1)
            references = np.where(self.replaced[at] == references, self.results[at], references)
        ids, which = np.unique(references >> NODE, return_inverse=True)
        self._add([source for i in ids if (source := self.old.nodes[i]).op in _LEAVES])
        starts = np.array([self.copies[self.old.nodes[i]].id << NODE for i in ids], np.int64)
        return gather(self.graph, starts[which.reshape(node.shape)] + (references & POSITION), node.dtype)


def _roll(graph: Graph, roots: Sequence[Node]) -> tuple[Graph, Sequence[Node]]:
    while True:
        nodes = [node for node in needed(roots) if _is_computed(node)]
        if len(nodes) <= LEAST_SAVED or any(node.op == "unfold" for node in nodes):
            return graph, roots
        if not (loops := _loops(listing := _Listing(graph, roots, nodes))):
            return graph, roots
        rewritten = _Copy(listing, loops)
        graph, roots = rewritten.graph, [rewritten.of(root) for root in roots]


def roll(graph: Graph, roots: Sequence[Node]) -> tuple[Graph, Sequence[Node]]:
    """A graph with the same first node and captured arrays, and its roots, which have the same values."""
    if len(graph.nodes) <= LEAST_SAVED:
        return graph, roots
    key = graph.real, len(graph.captured.data), graph.structure(), tuple(root.id for root in roots)
    if (found := _REMEMBERED.get(key)) is None:
        rolled, roots = _roll(graph, roots)
        found = rolled.with_captured(Arguments()), roots, len(graph.nodes)
        if sum(size for *_, size in list(_REMEMBERED.values())) + len(graph.nodes) > _MOST_REMEMBERED:
            _REMEMBERED.clear()
        _REMEMBERED[key] = found
    return found[0].with_captured(graph.captured), found[1]
