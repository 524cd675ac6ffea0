"""The time to a given true error, beside the best of vegas, qmc_quad and QMCPy."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bench import fresh
from bench.harness import Curve, Table, cores, geometric_mean, installed, rms, time_to
from bench.peers import VEGAS_SETUPS, Outcome, cubature_rules, cubature_run, qmc_quad_run, qmcpy_run, vegas_run

PROBLEMS = "peak4 peak9 corner8 ball6 diagonal8 watson3 quartic8 wheel3 keister25 asian50 mbs360 glmm".split()
SEEDS = 8
SCREEN_SECONDS = 0.15
FIRST_BUDGET, MOST_BUDGET = 1 << 12, 1 << 32  # cubature stops by itself where it sees only zeros
TOLERANCE_CAP, LEAST_ERROR = 1 << 26, 1e-16
Goal = dict[str, float]  # n, and perhaps rtol
Runner = Callable[[int, int], Outcome]  # of a budget and a seed


@dataclass(frozen=True)
class Rules:
    scale: float = 1  # of the peers' seconds
    peer_seconds: float = 2.0
    timing: Callable[[list[float]], float] = min  # of the seeds' times
    cubature: bool = False
    least_patience: float = 0  # gpuint's runs grow to the peer's time, or to this many seconds


class Race:
    """On one problem, fresh or of the catalogue."""

    def __init__(self, name: str, rules: Rules) -> None:
        self.name, self.rules, self.problem = name, rules, fresh.get(name)
        self.floor = 5 * self.problem.uncertainty / abs(self.problem.value)
        self.curves: dict[str, Curve] = {}
        self.goal: Goal = {}  # of gpuint's last run

    def _point(self, runner: Runner, n: int, seeds: int = SEEDS) -> tuple[float, float]:
        """An estimate that is not finite counts as one of 0."""
        times, errors = [], []
        for seed in range(seeds):
            began = time.perf_counter()
            value = runner(n, seed)[1]
            times.append(time.perf_counter() - began)
            errors.append(value / self.problem.value - 1 if math.isfinite(value) else 1)
        return self.rules.timing(times), max(rms(errors), LEAST_ERROR)

    def _budget(self, runner: Runner, seconds: float) -> int:
        n = FIRST_BUDGET
        while n < MOST_BUDGET and (taken := self._point(runner, n, 1 + (n == FIRST_BUDGET))[0]) < seconds:
            n <<= min(math.ceil(math.log2(seconds / taken)), 3)
        return n

    def _peers(self) -> dict[str, tuple[Runner, int]]:
        """Each in its best setup, with the budget of a short run."""
        name, seconds = self.name, SCREEN_SECONDS * self.rules.scale
        setups = [partial(vegas_run, name, setup=k) for k in range(len(VEGAS_SETUPS))]
        n = self._budget(setups[0], seconds)
        peers = {"vegas": (min(setups, key=lambda runner: self._point(runner, n, 4)[1]), n)}
        others = {"qmc_quad": partial(qmc_quad_run, name)}
        others |= {"QMCPy": partial(qmcpy_run, name)} if installed("qmcpy") else {}
        peers |= {peer: (runner, self._budget(runner, seconds)) for peer, runner in others.items()}
        if self.rules.cubature and (runners := [partial(cubature_run, name, rule=r) for r in cubature_rules(name)]):
            choices = [(runner, self._budget(runner, seconds)) for runner in runners]
            peers["cubature"] = min(choices, key=lambda choice: self._point(*choice, 1)[1])
        return peers

    def _peer_curves(self) -> dict[str, Curve]:
        """All get a short run, and those within a factor 3 of the best a long one, if the truth is fine enough.

        cubature always gets one, since its error can fall far faster than the others'.
        """
        peers, seconds = self._peers(), self.rules.peer_seconds * self.rules.scale
        curves = {peer: [self._point(runner, budget)] for peer, (runner, budget) in peers.items()}
        merit = {peer: curve[0][1] * curve[0][0] ** 0.5 for peer, curve in curves.items()}
        for peer, (runner, budget) in peers.items():
            n, curve = budget, curves[peer]
            while curve[0][1] <= self.floor and n > 256:  # it may need less time than the short run took
                curve.insert(0, self._point(runner, n := n // 2))
            if (peer == "cubature" or merit[peer] < 3 * min(merit.values())) and curve[-1][1] > self.floor:
                n = budget << max(math.ceil(math.log2(seconds / curve[0][0])), 1)
                if peer == "vegas":
                    choices = [partial(runner, nproc=k) for k in {1, cores()}]
                    runner = min(choices, key=lambda choice: self._point(choice, n, 1)[0])
                curve.append(self._point(runner, n))
        return curves

    def _solve(self, n: int, seed: int, rtol: float | None = None) -> Outcome:
        result = self.problem.solve(n=n, rtol=rtol, seed=seed, device="cpu")
        return result.n_evals, result.value, result.stderr

    def _our_curve(self, target: float, longest: float) -> tuple[Curve, Goal]:
        n = FIRST_BUDGET
        curve = [self._point(self._solve, n)]
        while curve[-1][1] > target and curve[-1][0] < longest and n < MOST_BUDGET:
            n *= 4 if curve[-1][1] > 2 * target else 2
            curve.append(self._point(self._solve, n))
        return curve, {"n": n}

    def run(self) -> tuple[float, str, float, float]:
        """The target error, the best peer, its seconds and gpuint's."""
        self.curves = self._peer_curves()
        target = max(min(curve[-1][1] for curve in self.curves.values()), self.floor)
        seconds, peer = min((time_to(curve, target), peer) for peer, curve in self.curves.items())
        entries = [self._our_curve(target, max(seconds, self.rules.least_patience))]
        if peer == "cubature":  # whose users ask for a tolerance, so gpuint may be asked for one too
            point = self._point(partial(self._solve, rtol=target), TOLERANCE_CAP)
            entries.append(([point], {"n": TOLERANCE_CAP, "rtol": target}))
        self.curves["gpuint"], self.goal = min(entries, key=lambda entry: time_to(entry[0], target))
        return target, peer, seconds, time_to(self.curves["gpuint"], target)


def run(quick: bool) -> list[Table]:
    method = (
        f"Warm seconds to a true relative RMS error over {SEEDS} seeds, interpolated between budgets. The target is "
        'what the best peer reaches in 2 to 4 seconds. gpuint runs with method="auto".'
    )
    table = Table(
        "Time to accuracy", method, ["Problem", "Error", "Best peer", "peer, s", "gpuint, s", "ratio"], data={}
    )
    for name in PROBLEMS[:1] if quick else PROBLEMS:
        race = Race(name, Rules(scale=0.1 if quick else 1))
        target, peer, seconds, ours = race.run()
        table.add(name, target, peer, seconds, ours, seconds / ours)
        table.data[name] = race.curves
    table.target("over the best peer, geometric mean", geometric_mean([row[-1] for row in table.rows]), 30)
    table.target("over the best peer, least", min(row[-1] for row in table.rows), 3)
    return [table]


def draw(tables: list[Table], out: Path) -> None:
    from matplotlib.figure import Figure

    figure, table = Figure((11, 7.5), layout="constrained"), tables[0]
    for ax, row in zip(figure.subplots(3, 4).flat, table.rows, strict=False):
        for k, who in enumerate(("gpuint", "vegas", "qmc_quad", "QMCPy")):
            if who in table.data[row[0]]:
                ax.loglog(*zip(*table.data[row[0]][who], strict=True), "os^D"[k] + "-", color=f"C{k}", ms=4, label=who)
        ax.axhline(row[1], color="0.5", linestyle=":")
        ax.set(title=f"{row[0]}: {row[-1]:.3g} times as fast", xlim=(1e-3, 10))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("seconds")
    figure.supylabel("true relative RMS error")
    figure.savefig(out / "accuracy.png", dpi=90)
