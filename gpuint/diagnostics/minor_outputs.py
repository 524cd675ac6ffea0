"""Outputs that should not hold up a run for the others: those far below `atol`, and those that are zero."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.tails import FEW_POINTS, TailStats, in_doubt, which
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import scaled
from gpuint.estimation.job import Task
from gpuint.estimation.reading import Form
from gpuint.estimation.state import Goal

MARGIN = 10  # on an error that is in doubt
FAINT = 1e-9  # of atol, under which a few hits are more like the foot of a peak than a rare event


def minor_outputs(goal: Goal, form: Form, estimates: Sequence[Estimate]) -> Array:
    """For each component: whether it is one in all these estimates."""
    minor = np.zeros(form.components, bool)
    if goal.atol is not None and not form.anchors:
        m = form.components
        with np.errstate(over="ignore"):
            sizes = [scaled(np.abs(e.mean[:m]) + MARGIN * np.sqrt(e.variance[:m]), e.exponent[:m]) for e in estimates]
        minor = 3 * np.max(sizes, axis=0) < goal.absolute
    return minor & ~minor.all()


def with_known_zeros(task: Task, stats: TailStats, n: int) -> TailStats:
    """Beside other outputs, one that f's graph shows to be zero everywhere was not missed."""
    outputs = task.integrand.form.outputs
    if stats.nonzero[:outputs].all() or not stats.nonzero[:outputs].any():
        return stats
    return replace(stats, nonzero=np.where(task.zero_components, n, stats.nonzero))


def set_aside(
    estimate: Estimate, stats: TailStats, form: Form, minor: Array, atol: Array
) -> tuple[Estimate, TailStats, list[str]]:
    """Those that are in doubt get a wide error instead. A few like hits leave no other doubt, but a lone peak does."""
    if not (minor.any() and (doubted := minor & in_doubt(estimate, stats)).any()):
        return estimate, stats, []
    variance = estimate.variance.copy()
    variance[: len(minor)][doubted] *= MARGIN**2
    nonzero = np.where(doubted, np.maximum(stats.nonzero, FEW_POINTS), stats.nonzero)
    faint = scaled(np.abs(estimate.mean), estimate.exponent)[: len(minor)] < FAINT * atol
    peaked = doubted & ((stats.effective < stats.nonzero / 8) | faint)
    doubt = f"{which(peaked, form)}a few points hold all of the value. It is far below atol unless a peak was missed."
    calmed = replace(stats, nonzero=nonzero, noisy=stats.noisy & ~doubted)
    return estimate.but(variance=variance), calmed, [doubt] * bool(peaked.any())
