"""Running a function as often as it takes: once if it never branches, and once for each path that cannot be merged."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

from gpuint.compiler.ir.graph import Arguments, Graph, Node
from gpuint.compiler.proxies.branches import heap
from gpuint.compiler.proxies.branches.doubt import Doubts
from gpuint.compiler.proxies.branches.flow import is_fault
from gpuint.compiler.proxies.branches.loops import Flow
from gpuint.compiler.proxies.recording import Recording, Restart

MAX_PATHS = 128  # a kernel computes them all
MAX_DECISIONS = 64  # along one path


class Outcome(NamedTuple):
    condition: Any  # that a point takes this path; None if all do
    value: Any  # None if the function raises
    fault: Any


class _Repeated(Arguments):
    """Gives each run the constants of the runs before it, so that all share the nodes which they have in common."""

    def __init__(self, arguments: Arguments) -> None:
        vars(self).update(vars(arguments))
        self.offsets: dict[tuple[bytes, int], int] = {}
        self.uses: Counter[bytes] = Counter()

    def add(self, array: Any) -> int:
        if array.nbytes > 4096:
            return super().add(array)
        self.uses[data] = count = self.uses.get(data := array.tobytes(), 0) + 1
        if (offset := self.offsets.get((data, count))) is None:
            offset = self.offsets[data, count] = super().add(array)
        return offset


class _Path:
    """Follows a script of decisions, and then takes each condition as true."""

    def __init__(self, script: list[bool], last: bool) -> None:
        self.script, self.last = script, last
        self.taken: dict[Node, bool] = {}
        self.condition: Any = None
        self.recording: Recording

    def decide(self, condition: Any, reason: str) -> bool:
        if condition.node not in self.taken:
            if (depth := len(self.taken)) >= MAX_DECISIONS or self.last:
                self.recording.refuse(f"there are too many paths through f, which is traced once for each as {reason}")
            self.taken[condition.node] = answer = self.script[depth] if depth < len(self.script) else True
            self.recording.on_a_path = True
            side = condition if answer else ~condition
            self.condition = side if self.condition is None else self.condition & side
        return self.taken[condition.node]

    def following(self) -> list[bool]:
        """The script of the next path, in the order of a depth-first search; empty after the last."""
        script = list(self.taken.values())
        while script and not script[-1]:
            script.pop()
        return script and [*script[:-1], False]


class Explorer:
    def __init__(self, graph: Graph, run: Callable[[Recording], Any]) -> None:
        self.graph, self.run, self.doubts = graph, run, Doubts(graph)
        self.constants = _Repeated(graph.captured)
        self.unrolled: set[Hashable] = set()

    @contextmanager
    def _recording(self) -> Iterator[Recording]:
        recording, captured = Recording(self.graph), self.graph.captured
        recording.doubts, self.graph.captured = self.doubts, self.constants
        self.constants.uses.clear()
        try:
            yield recording
        except Exception:
            if recording.restarts:  # the function caught it
                raise Restart from None
            raise
        finally:
            self.graph.captured = captured

    def _straight(self) -> list[Outcome]:
        def decide(condition: Any, reason: str) -> NoReturn:
            recording.restart()

        with self._recording() as recording:
            recording.decide = decide
            return [Outcome(None, self.run(recording), recording.fault)]

    def _follow(self, path: _Path, rewriting: bool) -> Outcome:
        """What the function changes outside itself is put back, as no point need take this path."""
        outside: list[heap.Watch] = []
        with self._recording() as recording:
            path.recording, recording.decide = recording, path.decide
            recording.flow = Flow(recording, self.doubts, self.unrolled) if rewriting else None
            recording.protect = lambda value: outside.append(heap.Watch([value]))
            try:
                value = self.run(recording)
                return Outcome(path.condition, value, recording.fault)
            except BaseException as error:
                if recording.restarts or path.condition is None or not is_fault(error, recording):
                    raise
                return Outcome(path.condition, None, self.doubts.certain(path.condition))
            finally:
                for watch in reversed(outside):
                    heap.restore(watch.start)

    def _all_paths(self, rewriting: bool) -> list[Outcome]:
        outcomes, script = list[Outcome](), list[bool]()
        while True:
            path = _Path(script, last=len(outcomes) >= MAX_PATHS)
            outcomes.append(self._follow(path, rewriting))
            if not (script := path.following()):
                return outcomes

    def _merged(self) -> list[Outcome]:
        while True:
            try:
                return self._all_paths(rewriting=True)
            except Restart:  # with one more loop to unroll
                continue

    def outcomes(self) -> list[Outcome]:
        try:
            return self._straight()
        except Restart:
            pass
        try:
            return self._merged()
        except Exception as error:  # a merged number may be one that Python must know, such as an index into a list
            try:
                return self._all_paths(rewriting=False)
            except Exception:
                raise error from None
