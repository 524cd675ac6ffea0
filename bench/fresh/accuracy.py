"""The time to a given true error on fresh problems, beside the best of vegas, qmc_quad, QMCPy and cubature."""

import argparse
import multiprocessing
import time
import warnings
from statistics import median
from typing import NamedTuple

from bench import fresh
from bench.accuracy import SEEDS, Goal, Race, Rules
from bench.fresh import selection
from bench.harness import Table, geometric_mean, grouped

PROBLEMS, TIMED = 3, 5  # a family; and of the seeds, the last ones, so that all are warm
PEER_SECONDS = 0.7  # a run takes between this and twice as long
METHOD = (
    f"Seconds to the true relative RMS error, over {SEEDS} seeds, that the best peer reaches in about a second. A "
    f'timing is warm and the median of {TIMED}, and is interpolated between budgets. gpuint runs with method="auto" '
    "and a budget. Where cubature is the best peer, it may take the error as its tolerance instead. "
    "The first call adds what a new process takes more than a warm one. A ratio is the peer's time over gpuint's."
)


class Finish(NamedTuple):
    problem: str
    summary: str
    error: float
    peer: str
    peer_seconds: float
    seconds: float
    first_seconds: float
    ratio: float
    note: str

    @property
    def first_ratio(self) -> float:
        return self.peer_seconds / self.first_seconds


def _warm_median(times: list[float]) -> float:
    return median(times[-TIMED:]) if len(times) > TIMED else min(times)


def _first_call_excess(name: str, goal: Goal) -> float:
    problem, times = fresh.get(name), []
    for _ in range(2):
        began = time.perf_counter()
        problem.solve(seed=0, device="cpu", **goal)
        times.append(time.perf_counter() - began)
    return max(times[0] - times[1], 0)


def _by_family(finishes: list[Finish], about: str) -> Table:
    columns = ["Family", "problems", "ratio", "median", "least", "most", "with the first call"]
    table = Table("Time to accuracy on fresh problems", f"{METHOD} Means are geometric. {about}", columns)
    families = grouped(finishes, lambda finish: fresh.family_of(finish.problem))
    for family, some in (families | {"all": finishes}).items():
        ratios, first = [finish.ratio for finish in some], [finish.first_ratio for finish in some]
        summaries = [summary(ratios) for summary in (geometric_mean, median, min, max)]
        table.rows.append([family, len(some), *summaries, geometric_mean(first)])
    *each, overall = table.rows
    table.target("over the best peer, geometric mean", overall[2], 30)
    table.target("over the best peer, least family", min(row[2] for row in each), 3)
    table.target("with the first call, geometric mean", overall[-1], 5)
    return table


def run(options: argparse.Namespace) -> list[Table]:
    count, scale = (1, 0.1) if options.quick else (PROBLEMS, 1)
    rules = Rules(scale, PEER_SECONDS, _warm_median, cubature=True, least_patience=PEER_SECONDS * scale)
    about = "Where gpuint's last run fell short of the error, its time is extrapolated as the error's inverse square."
    columns = ["Problem", "", "Error", "Best peer", "peer, s", "gpuint, s", "first call, s", "ratio", ""]
    table, finishes = Table("By problem", about, columns, data={}), []
    for name in selection.names(options, count):
        race = Race(name, rules)
        target, peer, theirs, ours = race.run()
        with multiprocessing.get_context("spawn").Pool(1, warnings.simplefilter, ("ignore",)) as pool:
            first = ours + pool.apply(_first_call_excess, (name, race.goal))
        note = "extrapolated" if race.curves["gpuint"][-1][1] > target else "rtol" if "rtol" in race.goal else ""
        finishes.append(Finish(name, fresh.get(name).summary, target, peer, theirs, ours, first, theirs / ours, note))
        table.add(*finishes[-1])
        table.data[name] = race.curves
    return [_by_family(finishes, selection.describe(options, count)), table]
