"""Programs by NumPy and by a kernel, point by point and with no audit.

A line that may round otherwise is held to what NumPy gives when that line's operands move by a few units in the last
place. NumPy then goes on from the kernel's value, so that all else must agree bit for bit.
"""

import contextlib
import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import hypothesis
import numpy as np

from gpuint.compiler.primitives import Table
from gpuint.compiler.proxies.proxy import is_proxy, variable_of
from gpuint.compiler.trace.casts import parts
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import UserFunction
from tests.differential.grammar import COLUMNS, POINTS, programs
from tests.helpers import kept_by_kernel

EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e300, -1e300, 1e-300, 750.0, 2.0**53]
ULPS = 16  # that a function which is not exact may be off by
TRIALS = 32


def drawn(count, seed, topic=None):
    """That many different programs."""
    found = {}

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=count,
        database=None,
        deadline=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(programs(topic))
    def collect(program):
        found[program] = None

    collect()
    return list(found) + (drawn(count - len(found), seed + 10**9) if len(found) < count else [])


def points(seed):
    """A third are ordinary, a third are full of ties, and a third hold some edge values."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(POINTS, COLUMNS)) * 2
    x[1::3] = np.round(2 * x[1::3]) / 2
    x[2::3] = np.where(rng.random(x[2::3].shape) < 0.3, rng.choice(EDGES, x[2::3].shape), x[2::3])
    return x


def _traced(program, x):
    """The parts of a flag that is NaN at a fault, of each variable at the end, and of each rounded line's value."""
    found = []

    def note(key, value):
        if is_proxy(value) and 0 not in variable_of(value).shape and not variable_of(value).ragged:
            found.append((key, parts(variable_of(value).value)))
        return value

    function = program.function(lambda k, line: note(k, line(lambda operand: operand)))

    def f(x):
        for name, value in zip(program.names, function(x), strict=True):
            note(name, value)
        return np.zeros_like(x[..., 0])

    return {"flag": [UserFunction(f, "f", vectorized=program.vectorized)(x)], **dict(found)}


def by_kernel(pack, x, processor):
    """For each program the reason why it was refused, or its values by name, with one row a point."""
    plans, columns = [], {float: [], int: []}

    def place(tracer):
        kind, node = float if tracer.dtype.kind == "f" else int, tracer.node
        start = sum(column.shape[1] for column in columns[kind])
        columns[kind].append(Tracer(tracer.graph, node, 0).reshape(-1, node.size).astype(kind))
        return kind.__name__, slice(start, start + node.size), node.shape, node.dtype

    def function(table, at):
        traced = table.at((at.index.astype(np.uint32) * COLUMNS)[:, None] + np.arange(COLUMNS, dtype=np.uint32))
        place(traced)
        for program in pack:
            try:
                values = _traced(program, traced)
            except Exception as error:
                plans.append(f"{type(error).__name__}: {error}")
            else:
                plans.append({key: [place(part) for part in value] for key, value in values.items()})
        return {kind.__name__: np.concatenate(found, axis=1) for kind, found in columns.items() if found}

    kept = kept_by_kernel(function, Table(x.ravel()), [0, 0, POINTS], x.dtype, processor)

    def read(places):
        found = [kept[kind][:, span].reshape(-1, *shape).astype(dtype) for kind, span, shape, dtype in places]
        return np.stack(found, -1).view(complex)[..., 0] if found[1:] else found[0]

    return [plan if isinstance(plan, str) else {key: read(places) for key, places in plan.items()} for plan in plans]


def _same(a, b):
    """Element by element. A zero has a sign, and NaN has none."""
    if "c" in (a.dtype.kind, b.dtype.kind):
        return _same(a.real, b.real) & _same(a.imag, b.imag)
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return a == b
    return ((a == b) & (np.signbit(a) == np.signbit(b))) | (np.isnan(a) & np.isnan(b))


def _jittered(rng, value):
    array = np.asarray(value)
    if array.dtype.kind not in "fc":
        return value
    info, (real, imag) = np.finfo(array.dtype), rng.uniform(-ULPS, ULPS, (2, *array.shape))
    size = np.where(np.isfinite(array) & (array != 0), np.maximum(abs(array), info.tiny), 0) * info.eps
    moved = np.where(size > 0, array + size * (real + 1j * imag if array.dtype.kind == "c" else real), array)
    return moved.astype(array.dtype) if isinstance(value, np.ndarray) else type(value)(moved)


def _within_rounding(found, expected, others):
    steady = np.all([_same(other, expected) for other in others], axis=0)
    spread = np.max([abs(other - expected) for other in others], axis=0)
    underflow = (abs(found - expected) < np.finfo(expected.dtype).tiny) & (found != expected)
    return np.where(steady, underflow, ~(abs(found - expected) > 4 * spread))


class DifferenceError(Exception):
    pass


class Replay:
    """NumPy's run of a program on some of the points, beside the kernel's values."""

    def __init__(self, program, x, found, rows):
        self.program, self.x, self.found, self.rows = program, x, found, np.array(rows)
        self.counts, self.rng = ~np.isnan(found["flag"][rows]), np.random.default_rng(0)

    def by_row(self, value):
        array = np.asarray(value)
        return np.moveaxis(array, array.shape.index(POINTS), 0) if self.program.vectorized else array[None]

    def check(self, key, value, others=None):
        found, expected = self.found[key][self.rows], self.by_row(value)
        if found.shape != expected.shape:
            raise DifferenceError(f"{key} has shape {found.shape}, and in NumPy {expected.shape}")
        fine = _same(found, expected) | ~self.counts.reshape(-1, *[1] * (found.ndim - 1))
        if others and expected.dtype.kind in "fc" and not fine.all():
            fine |= abs(found - expected) < ULPS * np.finfo(expected.dtype).eps * abs(expected)
            fine |= fine.all() or _within_rounding(found, expected, others())
        if not fine.all():
            row = np.argwhere(~fine)[0, 0]
            point, ours, theirs = (array[row].tolist() for array in (self.x[self.rows], found, expected))
            raise DifferenceError(f"At {point}, {key} is\n{ours}, and in NumPy\n{theirs}")

    def rounded(self, k, line):
        value, jitter = line(lambda operand: operand), partial(_jittered, self.rng)

        def others():
            found = [self.by_row(value)]
            for _ in range(TRIALS):
                with contextlib.suppress(ArithmeticError, ValueError):
                    found.append(self.by_row(jitter(line(jitter))))
            return found

        if k not in self.found:
            return value
        self.check(k, value, others)
        if not isinstance(value, np.ndarray):
            return type(value)(self.found[k][self.rows[0]]) if self.counts[0] else value
        self.by_row(value)[self.counts] = self.found[k][self.rows[self.counts]]
        return value

    def runs(self):
        """Whether NumPy raises nothing."""
        x = self.x[self.rows]
        try:
            values = self.program.function(self.rounded)(x if self.program.vectorized else x[0])
        except DifferenceError:
            raise
        except Exception:
            return False
        for name, value in zip(self.program.names, values, strict=True):
            if name in self.found:
                self.check(name, value)
        return True


@dataclass
class Tally:
    programs: int = 0
    compiled: int = 0
    points: int = 0  # of compiled programs
    compared: int = 0  # of those, the ones that the kernel did not leave to NumPy
    refusals: Counter = field(default_factory=Counter)
    differences: list = field(default_factory=list)

    def judge(self, program, x, found):
        counts = ~np.isnan(found["flag"])
        if not (program.vectorized and Replay(program, x, found, range(POINTS)).runs()):
            for row in np.flatnonzero(counts):
                if not Replay(program, x, found, [row] * (POINTS if program.vectorized else 1)).runs():
                    raise DifferenceError(f"At {x[row].tolist()} NumPy raises, and the kernel does not")
        self.points, self.compared = self.points + POINTS, self.compared + counts.sum()

    def add(self, program, x, found):
        self.programs += 1
        if isinstance(found, str):
            self.refusals[found] += 1
            return
        self.compiled += 1
        try:
            self.judge(program, x, found)
        except DifferenceError as error:
            self.differences.append(f"{program}\n{error}")


def compare(found, processor=None, seed=0, a_kernel=25):
    """The tally of these programs, packed many to a kernel."""
    tally = Tally()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for start in range(0, len(found), a_kernel):
            pack, x = found[start : start + a_kernel], points([seed, start])
            for program, values in zip(pack, by_kernel(pack, x, processor), strict=True):
                tally.add(program, x, values)
    return tally
