"""The error at a fixed budget. No time is measured, so runs share the cores."""

import math

import numpy as np

import gpuint
from bench.cells import method_of
from bench.harness import Table, in_parallel, rms
from bench.peers import VEGAS_SETUPS, vegas_run
from gpuint import problems
from gpuint.problems.general import gaussian_mass

# The most that gpuint's error may be, as a share of vegas's
BOUNDS = dict.fromkeys(["peak4", "peak9", "corner8"], 0.2) | dict.fromkeys(
    ["diagonal4", "diagonal8", "watson3", "ball6"], 1.3
)
FIXED = ("mc", "stratified", "qmc", "vegas", "miser", "laplace")


def _ours(name: str, method: str, n: int, seeds: int) -> float:
    problem = problems.get(name)
    options = {"method": method_of(name, method), "n": n, "device": "cpu", "threads": 1}
    return rms([problem.solve(seed=seed, **options).value / problem.value - 1 for seed in range(seeds)])


def _theirs(name: str, n: int, seeds: int) -> float:
    def error(setup: int, chosen: range) -> float:
        return rms([vegas_run(name, n, seed, setup=setup)[1] / problems.get(name).value - 1 for seed in chosen])

    return error(min(range(len(VEGAS_SETUPS)), key=lambda k: error(k, range(seeds, seeds + 6))), range(seeds))


def against_vegas(quick: bool) -> Table:
    n, seeds = (1 << 15, 2) if quick else (1 << 20, 200)
    method = f"True relative RMS error at {n:,} evaluations over {seeds} seeds; vegas with the best of three warm-ups."
    table = Table("Beside the vegas package", method, ["Problem", "Method", "gpuint", "vegas", "ratio"])
    theirs = dict(zip(BOUNDS, in_parallel(_theirs, [(name, n, seeds) for name in BOUNDS]), strict=True))
    cases = [(name, "vegas", bound) for name, bound in BOUNDS.items()] + [("diagonal8", "multichannel", 0.1)]
    ours = in_parallel(_ours, [(name, how, n, seeds) for name, how, _ in cases])
    for (name, how, bound), error in zip(cases, ours, strict=True):
        table.add(name, how, error, theirs[name], error / theirs[name])
        table.target(f"{name} by {how}", error / theirs[name], bound, at_least=False)
    return table


def _likely_error(name: str, method: str, n: int, seeds: int) -> float:
    """A few true errors are too noisy to compare. So it is the reported one, unless the truth lies 3 of them away."""
    problem, errors = problems.get(name), []
    for seed in range(seeds):
        try:
            result = problem.solve(method=method, n=n, seed=seed, device="cpu", threads=1)
        except ValueError:  # no mode
            return math.inf
        miss = abs(result.value - problem.value) - problem.uncertainty
        errors.append((miss if miss > 3 * result.stderr else result.stderr) / abs(problem.value))
    return rms(errors)


def _auto_and_best(name: str, n: int) -> tuple[float, float, str]:
    """A method ten times behind the best at a sixteenth of the budget gets no full run, unless all are lost there."""
    short = {method: _likely_error(name, method, n // 16, 1) for method in FIXED}
    least, seeds = min(short.values()), 1 if name.startswith(("mbs", "asian250")) else 6
    close = [method for method in FIXED if short[method] <= 10 * least or least > 0.1]
    return _likely_error(name, "auto", n, seeds), *min((_likely_error(name, m, n, seeds), m) for m in close)


def auto(quick: bool) -> Table:
    n, names = (1 << 15, ["gauss8"]) if quick else (1 << 22, problems.names())
    method = f"Relative standard error at {n:,} evaluations, or the true error where that is over 3 times as large."
    method += " RMS over 6 seeds; one for mbs360 and asian250."
    table = Table("auto beside the best fixed method", method, ["Problem", "auto", "best", "by", "ratio"])
    for name, (ours, best, by) in zip(names, in_parallel(_auto_and_best, [(name, n) for name in names]), strict=True):
        table.add(name, ours, best, by, ours / best)
    table.target("auto over the best, most", max(row[-1] for row in table.rows), 2, at_least=False)
    return table


def others(quick: bool) -> Table:
    table, seeds = Table("Laplace and MISER", "Over 30 seeds.", ["Measure", "Value"]), range(3 if quick else 30)
    logs = [problems.get("glmm").solve(method="laplace", n=1 << 17, seed=seed).log_value for seed in seeds]
    table.add("spread of glmm's log estimate at 2^17", spread := float(np.std(logs, ddof=1)))
    table.target("glmm's spread", spread, 6e-5, at_least=False)
    centre = np.array([0.3, 0.62, 0.81])
    truth, square = (math.prod(gaussian_mass(sharpness, c) for c in centre) for sharpness in (400, 800))

    def peak(x: np.ndarray) -> np.ndarray:
        return np.exp(-400 * np.sum((x - centre) ** 2, axis=1))

    miser = rms([gpuint.integrate(peak, [(0, 1)] * 3, method="miser", n=1 << 18, seed=s).value - truth for s in seeds])
    table.add("plain error over MISER's, narrow peak, 2^18", gain := math.sqrt((square - truth**2) / 2**18) / miser)
    table.target("MISER's gain", gain, 3)
    return table


def run(quick: bool) -> list[Table]:
    return [against_vegas(quick), auto(quick), others(quick)]
