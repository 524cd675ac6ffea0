"""Silent misses and false alarms of method="auto", with every run on a problem of its own."""

import argparse
import zlib
from collections.abc import Sequence
from itertools import cycle

from bench import fresh
from bench.fresh import selection
from bench.fresh.trials import Call, Trial, attempt
from bench.harness import Table, grouped, in_parallel

RUNS = 200  # a family
BUDGETS, TOLERANCES, CAP = (1 << 12, 1 << 14, 1 << 16, 1 << 18, 1 << 20), (1e-2, 1e-3, 1e-4), 1 << 22
GOALS = [(n, None) for n in BUDGETS] + [(CAP, rtol) for rtol in TOLERANCES]
METHOD = (
    'Per cent of runs by method="auto". They take in turn budgets of 2^12 to 2^20, and tolerances of 1e-2 to 1e-4 '
    "with at most 2^22 evaluations. A silent miss is a 95% interval that misses the truth with no warning. A false "
    "alarm is a warning on an interval that holds it."
)
SHARES = {"covered": "covered", "silent misses": "silent_miss", "false alarms": "false_alarm", "raised": "failure"}


def calls_for(names: Sequence[str]) -> list[Call]:
    """A name may be repeated, and each call has a seed of its own."""
    return [
        Call(name, zlib.crc32(f"{name} {turn}".encode()), *goal)
        for family in grouped(names, fresh.family_of).values()
        for turn, (name, goal) in enumerate(zip(family, cycle(GOALS)))
    ]


def per_cent(trials: Sequence[Trial], attribute: str) -> float:
    return 100 * sum(bool(getattr(trial, attribute)) for trial in trials) / len(trials)


def by_family(trials: Sequence[Trial]) -> dict[str, list[Trial]]:
    return grouped(trials, lambda trial: fresh.family_of(trial.call.problem))


def goal_of(call: Call) -> str:
    return f"rtol={call.rtol:.0e}" if call.rtol else f"n=2^{call.n.bit_length() - 1}"


def _table(title: str, method: str, column: str, groups: dict[str, list[Trial]]) -> Table:
    rows = [[name, len(some), *(per_cent(some, share) for share in SHARES.values())] for name, some in groups.items()]
    return Table(title, method, [column, "runs", *SHARES], rows)


def run(options: argparse.Namespace) -> list[Table]:
    count = 2 if options.quick else RUNS
    trials = in_parallel(attempt, [(call,) for call in calls_for(selection.names(options, count))])
    families, method = by_family(trials), f"{METHOD} {selection.describe(options, count)}"
    table = _table("Coverage on fresh problems", method, "Family", families | {"all": trials})
    worst = max(per_cent(family, "silent_miss") for family in families.values())
    table.target("silent misses, %", per_cent(trials, "silent_miss"), 6, at_least=False)
    table.target("silent misses, worst family, %", worst, 10, at_least=False)
    table.target("false alarms, %", per_cent(trials, "false_alarm"), 3, at_least=False)
    table.data = [trial for trial in trials if trial.silent_miss or trial.false_alarm or trial.failure]
    return [table, _table("By goal", "The same runs.", "Goal", grouped(trials, lambda trial: goal_of(trial.call)))]
