"""The steps of differences: as long as their bias allows, since a jump's variance grows as they shrink."""

from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.derivatives.columns import Columns
from gpuint.derivatives.sources import Source, checked_points
from gpuint.errors import UNDEFINED
from gpuint.estimation.floats import scaled
from gpuint.estimation.job import Task
from gpuint.estimation.reading import Reading


@dataclass(frozen=True)
class StepRules:
    first: float = 1 / 16  # of the parameter, which keeps its sign
    significant: float = 3.0  # standard errors of a bias
    bearable: float = 0.5  # bias, in standard errors of the derivative
    cuts: tuple[float, float] = (1 / 8, 1 / 2)  # of a step, in one try
    tries: int = 8


RULES = StepRules()


def least_steps(task: Task, source: Source) -> Array:
    """Below these, rounding outweighs the bias of a second difference."""
    return source.parameters.scales * float(np.finfo(task.dtype).eps) ** 0.25 / 8


@np.errstate(all="ignore")
def first_steps(task: Task, source: Source) -> Array:
    """Short enough that f is defined on both sides, at a few points."""
    parameters, least = source.parameters, least_steps(task, source)
    steps = RULES.first * parameters.scales
    if source.order > parameters.hessian:
        return steps
    x = checked_points(task)

    def defined(values: Array) -> Array:
        try:
            return source(x, values)[:, 0] < np.inf
        except UNDEFINED:
            return np.False_

    here = defined(parameters.values)
    for p, value in enumerate(parameters.values):
        along = np.arange(len(steps)) == p
        while not all((defined(parameters.values + side * steps * along) >= here).all() for side in (2, -2)):
            steps[p] /= 4
            if steps[p] < least[p]:
                raise ValueError(
                    f"f is not defined on both sides of {parameters.name(p)} = {value:g}, as a derivative by "
                    "differences needs: move it off that limit, or leave it out of grad."
                )
    return steps


def rows_of(reading: Reading, rows: int) -> tuple[Array, Array]:
    """The means and the errors, (rows, m), with one unit for each of f's numbers."""
    exponent, mean, stderr = (x[0].reshape(rows, -1) for x in (reading.exponent, reading.mean, reading.stderr))
    common = np.where(mean != 0, exponent, exponent.min()).max(axis=0)
    return scaled(mean, np.minimum(exponent - common, 0)), scaled(stderr, np.minimum(exponent - common, 0))


@np.errstate(all="ignore")
def cuts(columns: Columns, reading: Reading, gain: float) -> Array:
    """A factor for each step, which is 1 if its bias would not count in a run whose errors are `gain` times these."""
    (mean, stderr), found = rows_of(reading, len(columns.rows)), np.ones(len(columns.steps))
    for row, by, checks in sorted(columns.derivatives.values(), key=lambda each: len(set(each.by_differences))):
        if len(set(by)) > 1 and (found[[*by]] < 1).any():  # a mixed bias may be that of the one step
            continue
        bias, bearable = np.abs(mean[[*checks]]), RULES.bearable * gain * stderr[row]
        if (counts := (bias > RULES.significant * stderr[[*checks]]) & (bias > bearable)).any():
            cut = np.clip(np.sqrt(bearable / bias)[counts].min(), *RULES.cuts)
            found[[*by]] = np.minimum(found[[*by]], cut)
    return found
