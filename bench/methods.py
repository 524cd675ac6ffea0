"""The speed of single features."""

import math
from functools import partial

import numpy as np
from scipy import stats

import gpuint
from bench.harness import Table, best_seconds, rms, time_to
from gpuint import problems


def hard(quick: bool) -> Table:
    table = Table("Hard integrals", 'One cold run of method="auto".', ["Problem", "Points", "s", "error", "in stderr"])
    for name, power in [("ball20", 23), ("peaks20", 26), ("quartic8", 23), ("wheel3", 24)]:
        problem = problems.get(name)
        result = problem.solve(n=1 << (16 if quick else power), seed=1, device="cpu")
        miss = abs(result.value - problem.value)
        table.add(name, result.n_evals, result.seconds, miss / problem.value, miss / (result.stderr or math.nan))
    for column, what, bound in [(2, "seconds", 60), (3, "relative error", 0.01), (4, "standard errors", 4)]:
        table.target(f"most {what}", max(row[column] for row in table.rows), bound, at_least=False)
    return table


def orthants(quick: bool) -> Table:
    method = "Seconds to the true RMS error, over 8 seeds, that scipy.stats.multivariate_normal.cdf reaches."
    table = Table("Gaussian probability", method, ["Dimension", "relative error", "SciPy", "gpuint", "ratio"])
    for d, points in [(10, 1 << (12 if quick else 20)), (100, 1 << (10 if quick else 16))]:
        cov = 0.5 + 0.5 * np.eye(d)

        def theirs(seed: int, cov: np.ndarray = cov, points: int = points) -> float:
            normal = stats.multivariate_normal(cov=cov, seed=seed, maxpts=points, abseps=0, releps=0)
            return normal.cdf(np.zeros(len(cov)))

        def measure(call: partial, d: int = d) -> tuple[float, float]:
            values: list[float] = []
            seconds = best_seconds(lambda: values.append(float(call(seed=len(values)))), 8)
            return seconds, rms([value * (d + 1) - 1 for value in values])

        (seconds, target), curve, n = measure(partial(theirs)), [], 1 << 10
        while not curve or curve[-1][1] > target:
            curve.append(measure(partial(gpuint.gaussian.probability, -np.inf, 0, cov, n=n, device="cpu")))
            n *= 2
        table.add(d, target, seconds, ours := time_to(curve, target), seconds / ours)
    table.target("over SciPy, least", min(row[-1] for row in table.rows), 5)
    return table


def costs(quick: bool) -> Table:
    table = Table("Costs", "Seconds, warm, the best of 5 turns each.", ["Task", "gpuint", "Beside", "s", "ratio"])

    def compare(task: str, ours: partial, beside: str, theirs: partial, bound: float | None) -> None:
        turns = [[best_seconds(call, 1) for call in (ours, theirs)] for _ in range(1 if quick else 5)]
        times = np.min(turns, axis=0).tolist()
        table.add(task, times[0], beside, times[1], times[0] / times[1])
        if bound:
            table.target(task, times[0] / times[1], bound, at_least=False)

    for size in (2, 4, 8):
        root = np.random.default_rng(1).standard_normal((100_000, size, size))
        stack = root @ root.mT + np.eye(size)
        ours, theirs = partial(gpuint.gaussian.log_normalizer, stack), partial(np.linalg.slogdet, stack)
        compare(f"log_normalizer of 1e5 matrices of size {size}", ours, "slogdet", theirs, 1.5)
    radius = gpuint.Histogram(lambda x: np.linalg.norm(x - 0.5, axis=1), np.linspace(0, 0.4, 101))
    for method, bound in [("auto", 1.5), ("vegas", 1.5), ("mc", None)]:  # the lightest kernel shows the bins' full cost
        plain = partial(problems.get("peak4").solve, method=method, n=1 << (18 if quick else 26), seed=1, device="cpu")
        compare(f"peak4 by {method} with 100 radial bins", partial(plain, histograms=[radius]), "no bins", plain, bound)
    sine = partial(gpuint.integrate, np.sin, (0, 10), rtol=1e-12, device="cpu")
    table.add("sin on (0, 10) to 1e-12", best_seconds(sine, 5), "", "", "")
    return table


def run(quick: bool) -> list[Table]:
    return [hard(quick), orthants(quick), costs(quick)]
