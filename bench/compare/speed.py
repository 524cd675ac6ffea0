"""The ratio of two versions' times to the same true error."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import mean, median

import numpy as np

from bench import fresh
from bench.compare.sides import Side
from bench.fresh.coverage import goal_of
from bench.fresh.trials import Call, Trial
from bench.harness import Curve, Table, geometric_mean, grouped, rms, time_to

TOLERANCE_RANGE = (1e-9, 0.03)
TOLERANCE_SLACK = 2  # times the half interval of the largest budget
CAP_FACTOR = 8  # a call with a tolerance may spend this many times the largest budget
MOST_RATIO = 30.0  # so that one lost problem cannot decide a mean
RESAMPLES = 2000
METHOD = (
    "The candidate's time over the baseline's, so under 1 is better. Times are warm process time on one thread. "
    "**Budgets:** each side has a curve of median time against RMS true error over the seeds. At each budget the "
    "target is the geometric mean of the two errors. A side's time to it is read off its curve on logarithmic axes, "
    "and grows past the last budget as the error's inverse square. *By stderr* is the same with the reported errors, "
    "which are less noisy but may be wrong. **Tolerance:** it is twice the baseline's half interval at the largest "
    "budget. The mean time is multiplied by (error / tolerance)^2 if that is over 1, where the error is the RMS true "
    "one, or the half interval of a run that gave up. *Met* counts the runs whose true error is within the tolerance. "
    f"A problem's ratio is the geometric mean of the two, each kept within a factor of {MOST_RATIO:g}. "
    "The 95% interval is by bootstrap over the problems, and for one family over its seeds too."
)


def measure(sides: Sequence[Side], name: str, budgets: Sequence[int], seeds: int) -> None:
    """The sides take turns call by call, and alternate in going first."""

    def take_turns(n: int, rtol: float | None = None) -> None:
        with ThreadPoolExecutor(len(sides)) as pool:  # compiling is half of the work, and need not take turns
            list(pool.map(lambda side: side.warm_up(Call(name, 0, n, rtol)), sides))
        for seed in range(seeds):
            for side in reversed(sides) if len(sides[0].record.trials) % 2 else sides:
                side.run(Call(name, seed, n, rtol), warm=True)

    for n in sorted(budgets):
        take_turns(n)
    reached = median(trial.half_interval for trial in sides[0].record.trials[-seeds:])
    rtol = float(np.clip(TOLERANCE_SLACK * reached, *TOLERANCE_RANGE))
    take_turns(CAP_FACTOR * max(budgets), rtol)


def _bounded(ratio: float) -> float:
    return min(max(ratio, 1 / MOST_RATIO), MOST_RATIO)


def _curve(trials: Sequence[Trial], error_of: Callable[[Trial], float]) -> Curve:
    """No error counts as finer than five times the truth's own, or as worse than that of answering 0."""
    floor = max(5 * max(trial.uncertainty for trial in trials), fresh.ROUNDING)
    budgets = grouped([trial for trial in trials if not trial.call.rtol], lambda trial: trial.call.n)
    return [
        (median(trial.seconds for trial in some), max(rms([min(error_of(trial), 1) for trial in some]), floor))
        for _, some in sorted(budgets.items())
    ]


def _with_tolerance(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.call.rtol]


def _time_to_tolerance(trials: Sequence[Trial]) -> float:
    trials = _with_tolerance(trials)
    errors = [max(trial.error - trial.uncertainty, 0 if trial.converged else trial.half_interval) for trial in trials]
    error = rms([min(error, 1) for error in errors])
    return time_to([(mean(trial.seconds for trial in trials), error)], trials[0].call.rtol)


@dataclass(frozen=True)
class Pair:
    """The same calls on one problem, by both sides."""

    baseline: list[Trial]
    candidate: list[Trial]

    def budget_ratio(self, error_of: Callable[[Trial], float] = lambda trial: trial.error) -> float:
        old, new = _curve(self.baseline, error_of), _curve(self.candidate, error_of)
        targets = [geometric_mean([a[1], b[1]]) for a, b in zip(old, new, strict=True)]
        return geometric_mean([_bounded(time_to(new, target) / time_to(old, target)) for target in targets])

    def tolerance_ratio(self) -> float:
        return _bounded(_time_to_tolerance(self.candidate) / _time_to_tolerance(self.baseline))

    def ratio(self) -> float:
        return geometric_mean([self.budget_ratio(), self.tolerance_ratio()])

    def resampled(self, rng: np.random.Generator) -> "Pair":
        seeds = sorted({trial.call.seed for trial in self.baseline})
        chosen, sides = rng.choice(seeds, len(seeds)), (self.baseline, self.candidate)
        return Pair(*([trial for seed in chosen for trial in side if trial.call.seed == seed] for side in sides))


def _interval(pairs: Sequence[Pair], over_seeds: bool) -> str:
    """A family has too few problems for their scatter alone to show the noise."""
    rng = np.random.default_rng(0)
    ratios = [pair.ratio() for pair in pairs]
    if over_seeds:
        ratios = [pair.resampled(rng).ratio() for pair in pairs for _ in range(50)]
    means = np.exp(rng.choice(np.log(ratios), (RESAMPLES, len(pairs))).mean(axis=1))
    return "{:.2f} to {:.2f}".format(*np.percentile(means, [2.5, 97.5]))


def _met(trials: Sequence[Trial]) -> int:
    return sum(trial.error <= trial.call.rtol + trial.uncertainty for trial in _with_tolerance(trials))


def _summary(pairs: Sequence[Pair], over_seeds: bool) -> list[object]:
    old = [trial for pair in pairs for trial in pair.baseline]
    new = [trial for pair in pairs for trial in pair.candidate]
    return [
        geometric_mean([pair.ratio() for pair in pairs]),
        _interval(pairs, over_seeds),
        geometric_mean([pair.budget_ratio() for pair in pairs]),
        geometric_mean([pair.budget_ratio(lambda trial: trial.stderr or 1) for pair in pairs]),
        geometric_mean([pair.tolerance_ratio() for pair in pairs]),
        f"{_met(old)}, {_met(new)} of {len(_with_tolerance(old))}",
        f"{sum(trial.silent_miss for trial in old)}, {sum(trial.silent_miss for trial in new)} of {len(old)}",
    ]


def _describe(trials: Sequence[Trial]) -> str:
    methods = "+".join(method for method, _ in Counter(trial.method for trial in trials).most_common())
    milliseconds, error = 1e3 * median(trial.seconds for trial in trials), rms([trial.error for trial in trials])
    return f"{methods}, {milliseconds:.0f} ms, {error:.1e}"


def _by_problem(pairs: dict[str, Pair]) -> Table:
    about = "For each side: the methods chosen, the median time and the RMS true error."
    table = Table("By problem", about, ["Problem", "", "ratio", "Goal", "baseline", "candidate"])
    for name, pair in pairs.items():
        old, new = (grouped(side, lambda trial: goal_of(trial.call)) for side in (pair.baseline, pair.candidate))
        heading = [name, fresh.get(name).summary, pair.ratio()]
        for goal in old:
            table.rows.append([*heading, goal, _describe(old[goal]), _describe(new[goal])])
            heading = [""] * len(heading)
    return table


def tables(baseline: Sequence[Trial], candidate: Sequence[Trial], rows: bool) -> list[Table]:
    old, new = (grouped(side, lambda trial: trial.call.problem) for side in (baseline, candidate))
    pairs = {name: Pair(old[name], new[name]) for name in old}
    columns = ["Family", "ratio", "interval", "budgets", "by stderr", "tolerance", "met", "silent misses"]
    table = Table("Time to the same true error", METHOD, columns)
    families = grouped(pairs, fresh.family_of)
    for family, names in families.items():
        table.rows.append([family, *_summary([pairs[name] for name in names], over_seeds=True)])
    if len(families) > 1:
        table.rows.append(["geometric mean", *_summary(list(pairs.values()), over_seeds=False)])
    return [_by_problem(pairs), table] if rows else [table]
