"""The integrand of the derivatives: each is a row of a source, or a difference of such rows on common points.

A difference is Richardson's extrapolation from central ones of steps h and 2h. Their gap is a column too: it is the
bias of the finer one, which bounds that of the extrapolation once h is small enough.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.compiler.user import Formula, UserFunction
from gpuint.derivatives.sources import Source
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import scaled
from gpuint.estimation.integrand import Integrand
from gpuint.estimation.job import Task
from gpuint.estimation.probe import MAX_OUTPUTS
from gpuint.estimation.reading import MAX_COVARIANCE, Form

MAX_SHIFTS = 1 << 12
UNSEEN = 1.5  # points, as a standard error: a count that comes out as 0 has a mean under 3, at 95%

Shift = tuple[tuple[int, int], ...]  # of some parameters, each by a number of its steps
Stencil = dict[Shift, float]


def _central(by: tuple[int, ...], steps: Array, stride: int) -> Stencil:
    """For the first derivative by one parameter, or the second by two."""
    if len(set(by)) < len(by):
        return {((by[0], side * stride),): (stride * steps[by[0]]) ** -2.0 for side in (1, -1)}
    return {
        tuple(zip(by, [side * stride for side in sides], strict=True)): np.prod(sides / (2 * stride * steps[[*by]]))
        for sides in product((1, -1), repeat=len(by))
    }


def _combined(by: tuple[int, ...], steps: Array, fine: float, coarse: float) -> Stencil:
    weights: Stencil = defaultdict(float)
    for stride, factor in ((1, fine), (2, coarse)):
        for shift, weight in _central(by, steps, stride).items():
            weights[shift] += factor * float(weight)
    return dict(weights)


def entries_of(*places: Array) -> list[tuple[int, ...]]:
    """The derivatives by the parameters at one array of places, or at two, in the order of a result's numbers."""
    return [tuple(sorted(by)) for by in product(*(at.ravel().tolist() for at in places))]


class Row(NamedTuple):
    """A row of the source; or, with a stencil, the weighted sum of its departures from that row at the parameters."""

    of: int
    stencil: Stencil | None = None


class Derivative(NamedTuple):
    row: int
    by_differences: tuple[int, ...] = ()  # the parameters
    checks: tuple[int, ...] = ()  # rows that tend to zero with the steps. The first is the bias.


class Columns(Formula):
    """Gives (n, rows, m), with the value as the last row. Under `log`, it gives such factors and their logarithms."""

    def __init__(self, source: Source, steps: Array, width: int, log: bool) -> None:
        self.source, self.steps, self.width, self.log = source, steps, width, log
        self.count = count = len(steps)
        self.rows: list[Row] = []
        pairs = combinations_with_replacement(range(count), 2) if source.parameters.hessian else ()
        self.derivatives = {by: self._derivative(by) for by in [*((p,) for p in range(count)), *pairs]}
        self.rows.append(Row(0))
        self.shifts = list(dict.fromkeys([(), *(shift for row in self.rows for shift in row.stencil or ())]))

    def _add(self, of: int, stencil: Stencil | None = None) -> int:
        self.rows.append(Row(of, stencil))
        return len(self.rows) - 1

    def _derivative(self, by: tuple[int, ...]) -> Derivative:
        exact, rest = by[: self.source.order], by[self.source.order :]
        of = 0 if not exact else 1 + exact[0] if len(exact) == 1 else 1 + self.count * (1 + exact[0]) + exact[1]
        if not rest:
            return Derivative(self._add(of))
        row, *checks = (
            self._add(of, _combined(rest, self.steps, *pair)) for pair in ((4 / 3, -1 / 3), (1 / 3, -1 / 3))
        )
        if len(rest) == 1:  # odd differences are blind to a bump that is narrower than the step
            third = float(self.steps[rest[0]]) / 3
            checks.append(self._add(of, _combined(rest * 2, self.steps, third, -third)))
        return Derivative(row, rest, tuple(checks))

    def _at(self, x: Array, shift: Shift) -> Array:
        values = self.source.parameters.values.copy()
        for p, multiple in shift:
            values[p] += multiple * self.steps[p]
        return self.source(x, values)

    def _of_exponential(self, rows: Array) -> Array:
        """From the rows of a logarithm, those of the function, over its value."""
        slopes, parts = rows[:, 1 : 1 + self.count], [np.ones_like(rows[:, :1])]
        parts += [slopes] * (self.source.order > 0)
        if self.source.order > 1:
            products = (slopes[:, :, None] * slopes[:, None]).reshape(len(rows), -1, rows.shape[2])
            parts.append(rows[:, 1 + self.count :] + products)
        return np.where(rows[:, :1] == -np.inf, 0.0, np.concatenate(parts, axis=1))

    def __call__(self, x: Array) -> Array:
        found, top = {shift: self._at(x, shift) for shift in self.shifts}, None
        if self.log:
            top = np.max(np.stack([rows[:, :1] for rows in found.values()], axis=1), axis=1)
            base = np.where(top == -np.inf, 0.0, top)
            found = {shift: self._of_exponential(rows) * np.exp(rows[:, :1] - base) for shift, rows in found.items()}

        def column(row: Row) -> Array:
            here = found[()][:, row.of]
            if row.stencil is None:
                return here
            return sum(weight * (found[shift][:, row.of] - here) for shift, weight in row.stencil.items())

        columns = np.stack(list(map(column, self.rows)), axis=1)
        return columns if top is None else np.stack([columns, np.broadcast_to(top, columns.shape)], axis=1)

    def unseen(self, estimate: Estimate, dim: int) -> Array:
        """For each component, an error that no spread shows: the rounding that differences magnify, and one point.

        That point is as large as any that was seen. A step may have carried none across a jump, or Sobol's replicates
        may all have as many on each side of one, as they do on a line. A rule may have a whole plane of nodes there.
        """
        found = np.zeros(estimate.components)
        plain = {row.of: k for k, row in enumerate(self.rows) if row.stencil is None}
        sizes = estimate.rounding * np.abs(estimate.mean) + estimate.statistical * estimate.peaks[0]
        for k, (of, stencil) in enumerate(self.rows):
            if stencil:
                own, under = self.components(k), self.components(plain[of])
                weight = max(map(abs, stencil.values()))
                found[own] = scaled(UNSEEN * weight * sizes[under], estimate.exponent[under] - estimate.exponent[own])
            elif of and self.source.has_kinks:  # beyond which the slope may be zero
                own, n = self.components(k), max(estimate.n, 1)
                points = UNSEEN if estimate.statistical else n ** (1 - 1 / dim)
                found[own] = points * (estimate.peaks[0, own] + np.abs(estimate.mean[own]) / n)
        return found

    def components(self, rows: Any) -> Array:
        """Of the kernel, for these rows: by f's numbers first, and then by the rows."""
        return np.add.outer(np.arange(self.width), self.width * np.asarray(rows)).ravel()

    def components_of(self, entries: Sequence[tuple[int, ...]]) -> Array:
        return self.components([self.derivatives[by].row for by in entries])

    def is_zero(self, by: tuple[int, ...]) -> Array:
        """For each of f's real numbers: whether the graph shows that this derivative is zero."""
        if (zeros := self.source.zeros) is None:
            return False
        unused = np.any([zeros[1 + p] for p in by], axis=0)
        return unused if self.log else unused | zeros[self.rows[self.derivatives[by].row].of]


@dataclass(frozen=True)
class Derived:
    columns: Columns
    task: Task

    @classmethod
    def of(cls, task: Task, source: Source, steps: Array) -> "Derived":
        integrand, m = task.integrand, task.integrand.form.outputs
        columns = Columns(source, steps, m, integrand.log)
        if len(columns.shifts) > MAX_SHIFTS or len(columns.rows) * m > MAX_OUTPUTS:
            raise ValueError(
                f"these derivatives take {len(columns.rows) * m:,} sums and {len(columns.shifts):,} values of f a "
                f"point, and the limits are {MAX_OUTPUTS:,} and {MAX_SHIFTS:,}: name fewer positions in grad."
            )
        linked = m if m <= MAX_COVARIANCE else 0
        form = Form((len(columns.rows), m), normalized=integrand.form.normalized, linked=linked)
        f = UserFunction(columns, "f or its derivative")
        own = Integrand(
            f, form, integrand.log, density=integrand.density, random=integrand.random, factored=integrand.log
        )
        return cls(columns, replace(task, integrand=own))
