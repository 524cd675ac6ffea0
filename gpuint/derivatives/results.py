"""From the estimate of all columns to a `Result` for each derivative."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.derivatives.columns import Derived, entries_of
from gpuint.derivatives.steps import RULES
from gpuint.diagnostics.tails import TailStats, describe, diagnose, luck
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import scaled
from gpuint.estimation.job import Task
from gpuint.estimation.reading import Form, Reading, read
from gpuint.numbers.fields import numbers_of
from gpuint.result import Result

REMEDY = "Spend more points, or smooth f by integrating its jump or kink in one coordinate by hand."
LARGE_BIAS = 0.1  # of a derivative, from which its steps are too long to tell its bias


class Outcome(NamedTuple):
    derived: Derived
    whole: Result  # of all the columns
    estimate: Estimate


class _Reader:
    def __init__(self, value: Result, task: Task, outcome: Outcome, reason: str) -> None:
        self.value, self.form, self.whole, self.reason = value, task.integrand.form, outcome.whole, reason
        self.columns, self.estimate, self.m = outcome.derived.columns, outcome.estimate, task.integrand.form.outputs
        self.linked = outcome.derived.task.integrand.form.linked

    def _bias(self, by: tuple[int, ...]) -> Array:
        """In the units of the derivative's own components. A further check counts once it stands out of its noise."""
        estimate, (row, _, checks), found = self.estimate, self.columns.derivatives[by], np.zeros(self.m)
        for k, at in enumerate(map(self.columns.components, checks)):
            size = np.abs(estimate.mean[at])
            size *= size >= (k > 0) * RULES.significant * np.sqrt(estimate.variance[at])
            shift = estimate.exponent[at] - estimate.exponent[self.columns.components(row)]
            found = np.maximum(found, scaled(size, shift))
        return found

    def _how(self, entries: Sequence[tuple[int, ...]]) -> str:
        stepped = sorted({p for by in entries for p in self.columns.derivatives[by].by_differences})
        if not stepped:
            return "It is the integral of f's own derivative, which f's graph gives."
        of = "f's own derivative" if self.columns.source.order else "f"
        steps = ", ".join(f"{step:.2g}" for step in self.columns.steps[stepped[:6]]) + ", ..." * bool(stepped[6:])
        return f"By differences of {of} on common points, as {self.reason}. The error holds the bias of steps {steps}."

    def _result(self, reading: Reading, form: Form, doubts: list[str], notes: list[str]) -> Result:
        inherited = [] if self.value.reliable else ["the value's own interval is in doubt."]
        doubts, cut = [*doubts, *inherited], self.whole.warnings[-1:] if not self.whole.converged else ()
        return replace(
            self.whole,
            **numbers_of(reading, form),
            reliable=not doubts,
            warnings=(*doubts, *cut),
            history=(),
            grid=None,
            adapted=None,
            _spreads=None,
            _by_logarithm=False,
            _notes=tuple(notes),
        )

    def _read(self, part: Estimate, form: Form) -> tuple[Reading, TailStats]:
        stats = TailStats.of(part, form)
        return read(part, form, self.value.confidence, stats.most_df(part.n), luck(part, stats)), stats

    def _part(self, entries: Sequence[tuple[int, ...]], anchors: int) -> tuple[Estimate, Array]:
        """The estimate of these derivatives, and their bias."""
        numbers, last = self.columns.components_of(entries), self.estimate.components
        part = self.estimate.of_components(np.append(numbers, np.arange(last - anchors, last)), anchors)
        return part, np.append(np.stack(list(map(self._bias, entries)), axis=1), np.zeros(anchors))

    def derivative(self, *places: Array) -> Result:
        """By the parameters at one array of places, or at two."""
        entries = entries_of(*places)
        shape = self.form.shape + sum((at.shape for at in places), ())
        form = Form(shape, self.form.complex, normalized=self.form.normalized, linked=0)
        part, bias = self._part(entries, form.anchors)
        reading, stats = self._read(part.with_bias(bias), form)
        zero = np.stack([np.broadcast_to(self.columns.is_zero(by), self.m) for by in entries], axis=1).ravel()
        zero = np.append(zero, np.zeros(form.anchors, bool))
        # A difference has the tail of what it is taken of, though a few points across a jump look like a heavy one.
        topped = bool(self.columns.derivatives[entries[0]].checks)
        stats = replace(stats, nonzero=np.where(zero, part.n, stats.nonzero), skew=stats.skew * (not topped))
        doubts, lesser = diagnose(part, form, stats, REMEDY, topped)
        if ((bias > LARGE_BIAS * np.abs(part.mean)) & (bias**2 > RULES.significant**2 * part.variance)).any():
            doubts.append("its differences do not settle as their steps shrink, so it may not exist at these args.")
        notes = [self._how(entries), describe(part, stats)]
        return self._result(reading, form, [*part.doubts, *part.unsettled, *doubts, *lesser], notes)

    def of_logarithm(self, places: Array, derivative: Result) -> Result:
        """The derivative over the value, by the delta method. A density's own integral cancels."""
        entries, estimate = entries_of(places), self.estimate
        form, (part, bias) = Form(self.form.shape + places.shape, linked=0), self._part(entries, 0)
        top = self._read(part.with_bias(bias), form)[0]
        numbers, output = self.columns.components_of(entries), np.arange(self.m)
        values = self.columns.components(len(self.columns.rows) - 1).repeat(len(entries))
        value, spread = estimate.mean[values], np.sqrt(estimate.variance[values])
        ratio, stderr = top.mean[0] / value, top.stderr[0]
        if self.linked:
            variance = stderr**2 - 2 * ratio * estimate.cross[numbers, output.repeat(len(entries))]
            stderr = np.sqrt(np.maximum(variance + (ratio * spread) ** 2, top.floor**2 + bias**2))
        else:  # whatever their correlation
            stderr = stderr + np.abs(ratio) * spread
        exponent = top.exponent - estimate.exponent[values]
        reading = replace(top, exponent=exponent, mean=ratio[None], stderr=(stderr / np.abs(value))[None])
        return replace(derivative, **numbers_of(reading, form))


def _with_doubts_of(first: Result, second: Result) -> Result:
    if first.reliable or not second.reliable:
        return second
    return replace(second, reliable=False, warnings=(first.warnings[0], *second.warnings))


@np.errstate(all="ignore")
def with_derivatives(value: Result, task: Task, outcome: Outcome, reason: str) -> tuple[Result, list[str]]:
    """And a warning for each derivative that is in more doubt than the value."""
    reader, parameters = _Reader(value, task, outcome, reason), outcome.derived.columns.source.parameters
    places = parameters.places
    grad = {k: reader.derivative(at) for k, at in places.items()}
    changes: dict[str, Any] = {"grad": grad}
    named = {f"grad[{k}]": each for k, each in grad.items()}
    if not task.integrand.form.complex:
        changes["log_grad"] = {k: reader.of_logarithm(at, grad[k]) for k, at in places.items()}
    if parameters.hessian:
        hess = {i: {j: reader.derivative(places[i], places[j]) for j in places} for i in places}
        if outcome.derived.columns.source.order == 1:  # its tails are the gradient's
            for i, j in product(places, repeat=2):
                hess[i][j] = _with_doubts_of(grad[min(i, j)], hess[i][j])
        changes["hess"] = hess
        named |= {f"hess[{i}][{j}]": hess[i][j] for i in places for j in places if i <= j}
    doubts = [f"in {name}, {each.warnings[0]}" for name, each in named.items() if value.reliable and not each.reliable]
    notes = dict.fromkeys(f"{name.partition('[')[0]}: {each._notes[0]}" for name, each in named.items())
    return replace(value, **changes, _notes=(*value._notes, *notes)), doubts
