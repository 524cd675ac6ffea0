"""From the levels' results to the call's: their sum, with the bias of the finest in its error."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from gpuint.api.multilevel.bias import CORRECTIONS, FASTEST, Bias, bias_of
from gpuint.api.multilevel.levels import Levels
from gpuint.compiler.primitives import Array
from gpuint.estimation.reading import Reading
from gpuint.numbers.fields import numbers_of
from gpuint.result import Result


def _as_bound(levels: Levels, bound: Array) -> Result:
    """Zero, with an error that is not random. It widens the interval by just that much, here and in any arithmetic."""
    form, zeros = levels[0].task.integrand.form, np.zeros((1, len(bound)))
    numbers = numbers_of(Reading(zeros.astype(int), zeros, bound[None], 0.0, None, 1.0, ()), form)
    return replace(levels[0].result, **numbers, _statistical=False, _spreads=zeros)


def _doubts(levels: Levels, bias: Bias | None) -> Iterator[str]:
    by_message: dict[str, list[int]] = {}
    for k, level in enumerate(levels):
        for message in level.result.warnings[: None if level.result.converged else -1]:
            by_message.setdefault(message, []).append(k)
    for message, places in by_message.items():
        yield f"at level{'s' * (len(places) > 1)} {', '.join(map(str, places))}, {message}"
    if bias is None:
        yield f"the run ended at level {len(levels) - 1}, too soon to estimate the bias, which the interval leaves out."
    elif bias.stalled.any():
        form = levels[0].task.integrand.form
        which = f" of output {form.label(int(np.argmax(bias.stalled)))}" if form.shape else ""
        yield (
            f"the corrections{which} are not seen to fall from level {len(levels) - CORRECTIONS} to {len(levels) - 1}, "
            "so the bias is not known. Check that f returns the fine value less the coarse one, from the same z. "
            "If they fall only at finer levels, raise min_level."
        )


def _table(levels: Levels, bias: Bias | None) -> Iterator[str]:
    form = levels[0].task.integrand.form
    which = f" The numbers are those of output {form.label(0)}." if form.outputs > 1 else ""
    yield f"The sum of levels 0 to {len(levels) - 1}, at a cost of {levels.cost:,.0f}.{which}"
    yield f"level {'evaluations':>15} {'cost of one':>12} {'mean':>13} {'stderr':>9} {'rms':>9}  engine"
    for k, level in enumerate(levels):
        mean, stderr, _, rms, _ = (each[0] for each in level.moments)
        yield f"{k:5} {level.size:15,} {level.cost:12,g} {mean:13.6g} {stderr:9.2g} {rms:9.2g}  {level.result.engine}"
    if bias is not None:
        yield (
            f"The error includes {bias.allowed[0]:.2g} for the bias of the finest level, "
            f"with each further correction taken as {max(bias.ratio[0], FASTEST):.2g} of the one before."
        )


@np.errstate(all="ignore")
def sum_of(levels: Levels, shortfall: str | None, began: float) -> Result:
    """`shortfall` says why the call did not converge. It comes last among the warnings."""
    bias = bias_of([level.moments for level in levels]) if len(levels) > CORRECTIONS else None
    bound = np.zeros_like(levels[0].moments.mean) if bias is None else bias.allowed
    total = reduce(add, [level.result for level in levels], _as_bound(levels, bound))
    busiest, doubts = max(levels, key=lambda level: level.size * level.cost).result, (*_doubts(levels, bias),)
    engine_notes = (note for level in levels for note in level.result._notes if note.startswith("Not the fastest"))
    return replace(
        total,
        converged=shortfall is None,
        reliable=not doubts,
        warnings=(*doubts, shortfall) if shortfall else doubts,
        n_evals=levels.spent,
        method=f"multilevel {busiest.method}",
        device=busiest.device,
        engine=busiest.engine,
        seconds=time.perf_counter() - began,
        n_nan=sum(level.result.n_nan for level in levels),
        _notes=(*_table(levels, bias), *dict.fromkeys(engine_notes)),
    )._named(levels[0].task.integrand.form.names)
