"""Two versions' silent misses and false alarms on the same calls."""

import math
from collections.abc import Sequence

from bench.fresh.coverage import METHOD, SHARES, by_family, goal_of, per_cent
from bench.fresh.trials import Trial
from bench.harness import Table, cell


def _more_silent(baseline: Sequence[Trial], candidate: Sequence[Trial]) -> str:
    """The candidate's excess in per cent, with a 95% interval from the runs on which the sides differ (McNemar)."""
    changes = [new.silent_miss - old.silent_miss for old, new in zip(baseline, candidate, strict=True)]
    excess, noise = sum(changes), 1.96 * math.sqrt(sum(map(abs, changes)))
    return f"{100 * excess / len(changes):+.1f} +/- {100 * noise / len(changes):.1f}"


def _describe(trial: Trial) -> str:
    verdict = "silent miss" if trial.silent_miss else "false alarm" if trial.false_alarm else "sound"
    return trial.failure or f"{trial.method}, {verdict}: off by {trial.error:.1e}, stderr {trial.stderr:.1e}"


def _by_run(baseline: Sequence[Trial], candidate: Sequence[Trial]) -> Table:
    about = "The runs with a silent miss, a false alarm or an exception on either side."
    table = Table("By problem", about, ["Problem", "Seed", "Goal", "baseline", "candidate"])
    for old, new in zip(baseline, candidate, strict=True):
        if any(trial.silent_miss or trial.false_alarm or trial.failure for trial in (old, new)):
            table.rows.append([old.call.problem, old.call.seed, goal_of(old.call), _describe(old), _describe(new)])
    return table


def tables(baseline: Sequence[Trial], candidate: Sequence[Trial], rows: bool) -> list[Table]:
    method = f"{METHOD} Each cell has the baseline, then the candidate."
    table = Table("Coverage", method, ["Family", "runs", *SHARES, "more silent misses"])
    old, new = (by_family(side) | {"all": side} for side in (baseline, candidate))
    for family in old:
        sides = old[family], new[family]
        shares = [", ".join(cell(per_cent(side, share)) for side in sides) for share in SHARES.values()]
        table.rows.append([family, len(old[family]), *shares, _more_silent(*sides)])
    return [_by_run(baseline, candidate), table] if rows else [table]
