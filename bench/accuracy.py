"""The time to a given true error, beside the best of vegas, qmc_quad and QMCPy."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench.harness import Curve, Table, cores, geometric_mean, installed, rms, time_to
from bench.peers import VEGAS_SETUPS, Outcome, qmc_quad_run, qmcpy_run, vegas_run
from gpuint import problems

PROBLEMS = "peak4 peak9 corner8 ball6 diagonal8 watson3 quartic8 wheel3 keister25 asian50 mbs360 glmm".split()
SEEDS = 8
SCREEN_SECONDS, PEER_SECONDS = 0.15, 2.0
Runner = Callable[[int, int], Outcome]  # of a budget and a seed


def _point(name: str, runner: Runner, n: int, seeds: int = SEEDS) -> tuple[float, float]:
    times, errors = [], []
    for seed in range(seeds):
        began = time.perf_counter()
        errors.append(runner(n, seed)[1] / problems.get(name).value - 1)
        times.append(time.perf_counter() - began)
    return min(times), rms(errors)


def _budget(name: str, runner: Runner, seconds: float) -> int:
    n = 1 << 12
    while (taken := _point(name, runner, n, 1 + (n == 1 << 12))[0]) < seconds:
        n <<= min(math.ceil(math.log2(seconds / taken)), 3)
    return n


def _best_vegas(name: str, n: int) -> Runner:
    setups = [partial(vegas_run, name, setup=k) for k in range(len(VEGAS_SETUPS))]
    return min(setups, key=lambda runner: _point(name, runner, n, 4)[1])


def peer_curves(name: str, floor: float, scale: float) -> dict[str, Curve]:
    """All get a short run, and those within a factor 3 of the best a long one, if the truth is fine enough."""
    runners: dict[str, Runner] = {"vegas": partial(vegas_run, name), "qmc_quad": partial(qmc_quad_run, name)}
    runners |= {"QMCPy": partial(qmcpy_run, name)} if installed("qmcpy") else {}
    budgets = {peer: _budget(name, runner, SCREEN_SECONDS * scale) for peer, runner in runners.items()}
    runners["vegas"] = _best_vegas(name, budgets["vegas"])
    curves = {peer: [_point(name, runner, budgets[peer])] for peer, runner in runners.items()}
    merit = {peer: curve[0][1] * curve[0][0] ** 0.5 for peer, curve in curves.items()}
    for peer, runner in runners.items():
        n = budgets[peer]
        while curves[peer][0][1] <= floor and n > 256:  # it may need less time than the short run took
            curves[peer].insert(0, _point(name, runner, n := n // 2))
        if merit[peer] < 3 * min(merit.values()) and curves[peer][-1][1] > floor:
            n = budgets[peer] << max(math.ceil(math.log2(PEER_SECONDS * scale / curves[peer][0][0])), 1)
            if peer == "vegas":
                choices = [partial(runner, nproc=k) for k in {1, cores()}]
                runner = min(choices, key=lambda choice: _point(name, choice, n, 1)[0])
            curves[peer].append(_point(name, runner, n))
    return curves


def our_curve(name: str, target: float, longest: float) -> Curve:
    def runner(n: int, seed: int) -> Outcome:
        result = problems.get(name).solve(n=n, seed=seed, device="cpu")
        return result.n_evals, result.value, result.stderr

    curve, n = [], 1 << 12
    while not curve or (curve[-1][1] > target and curve[-1][0] < longest):
        curve.append(_point(name, runner, n))
        n *= 4 if curve[-1][1] > 2 * target else 2
    return curve


def run(quick: bool) -> list[Table]:
    method = (
        f"Warm seconds to a true relative RMS error over {SEEDS} seeds, interpolated between budgets. The target is "
        'what the best peer reaches in 2 to 4 seconds. gpuint runs with method="auto".'
    )
    table = Table(
        "Time to accuracy", method, ["Problem", "Error", "Best peer", "peer, s", "gpuint, s", "ratio"], data={}
    )
    for name in PROBLEMS[:1] if quick else PROBLEMS:
        floor = 5 * problems.get(name).uncertainty / abs(problems.get(name).value)
        curves = peer_curves(name, floor, 0.1 if quick else 1)
        target = max(min(curve[-1][1] for curve in curves.values()), floor)
        seconds, peer = min((time_to(curve, target), peer) for peer, curve in curves.items())
        curves["gpuint"] = our_curve(name, target, seconds)
        ours = time_to(curves["gpuint"], target)
        table.add(name, target, peer, seconds, ours, seconds / ours)
        table.data[name] = curves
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
