"""Multilevel estimates of options by Euler's steps: their counted cost, and how often their intervals cover."""

import re
import warnings
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import gpuint
from bench.harness import Table, geometric_mean
from gpuint.api.multilevel import multilevel

SPOT, STRIKE, RATE, VOLATILITY = 100.0, 100.0, 0.05, 0.2
D2 = (np.log(SPOT / STRIKE) + RATE - VOLATILITY**2 / 2) / VOLATILITY
CALL = SPOT * ndtr(D2 + VOLATILITY) - STRIKE * np.exp(-RATE) * ndtr(D2)  # Black and Scholes's, for one year
TOLERANCES = (0.1, 0.05, 0.02, 0.01, 0.005)
FIRST_SEED = 1_000_000  # the allocation's constants were set on lower ones


def paths(level: int) -> gpuint.BrownianMotion:
    return gpuint.BrownianMotion(np.arange(2**level + 1) / 2**level)


def call(w: Any) -> Any:
    steps = w[:, 1:] - w[:, :-1]
    end = SPOT * np.prod(1 + RATE / steps.shape[1] + VOLATILITY * steps, axis=1)
    return np.exp(-RATE) * np.maximum(end - STRIKE, 0)


def correction(w: Any, level: int) -> Any:
    return call(w) - call(w[:, ::2]) if level else call(w)


def cost_of(result: gpuint.Result) -> tuple[int, float]:
    """The finest level, and the evaluations times their steps."""
    found = re.search(r"levels 0 to (\d+), at a cost of ([\d,]+)", result.explain())
    assert found
    return int(found[1]), float(found[2].replace(",", ""))


def single_level_costs(tolerances: tuple[float, ...]) -> list[float]:
    """The least cost of plain Monte Carlo whose bias and interval fit each tolerance, if it knew its bias for free."""
    measured = 5  # a level from which the bias halves with the step, and so equals the level's own correction
    first_order = 2**measured * abs(gpuint.expect(correction, paths(measured), args=(measured,), n=2**20, seed=1).value)
    mean, square = gpuint.expect(lambda w: call(w)[:, None] ** np.array([1, 2]), paths(measured), n=2**16, seed=1).value
    needed, steps = ndtri(0.975) ** 2 * (square - mean**2), 2.0 ** np.arange(20)
    return [
        min(k * needed / (atol - first_order / k) ** 2 for k in steps if first_order / k < atol) for atol in tolerances
    ]


def costs(tolerances: tuple[float, ...], seeds: range) -> Table:
    method = (
        "A European call at the money, by Euler's steps. Cost is evaluations times fine steps, the geometric mean of "
        f"{len(seeds)} runs. The single level's is computed, not run: from the payoff's variance and the scheme's "
        "bias, for the power of two of steps that costs least, with a 95% interval and the bias within the tolerance."
    )
    columns = ["atol", "single level", "multilevel mc", "its finest level", "multilevel qmc", "its finest level"]
    table = Table("Cost against the tolerance", method, columns)
    for atol, single in zip(tolerances, single_level_costs(tolerances), strict=True):
        row = [atol, float(single)]
        for name in ("mc", "qmc"):
            results = [multilevel(correction, paths, atol=atol, method=name, seed=seed) for seed in seeds]
            assert all(r.converged and abs(r.value - CALL) < 3 * atol for r in results)
            finest, spent = zip(*map(cost_of, results), strict=True)
            row += [geometric_mean(list(spent)), float(np.median(finest))]
        table.add(*row)
    logs = np.log(np.array(table.rows))
    for name, column, power in (("mc", 2, 2.4), ("qmc", 4, 2)):  # Euler's steps cost random points a squared logarithm
        table.target(
            f"{name}: cost grows as atol to minus", -np.polyfit(logs[:, 0], logs[:, column], 1)[0], power, False
        )
        table.target(
            f"{name}: over a single level's, at the tightest", table.rows[-1][column] / table.rows[-1][1], 0.1, False
        )
    return table


def coverage(atol: float, seeds: range) -> Table:
    method = f"Per cent of {len(seeds)} runs on that call, at atol={atol}, against Black and Scholes's price."
    table = Table("Coverage of 95% intervals", method, ["Method", "covered", "flagged"])
    for name in ("mc", "qmc"):
        with warnings.catch_warnings(action="ignore"):
            results = [multilevel(correction, paths, atol=atol, method=name, seed=s, engine="arrays") for s in seeds]
        covered = 100 * float(np.mean([r.interval[0] <= CALL <= r.interval[1] for r in results]))
        table.add(name, covered, 100 * float(np.mean([not r.reliable for r in results])))
        table.target(f"{name}: covered", covered, 92)
    return table


def run(quick: bool) -> list[Table]:
    return [
        costs(TOLERANCES[: 2 if quick else None], range(FIRST_SEED, FIRST_SEED + (1 if quick else 2))),
        coverage(0.2, range(FIRST_SEED, FIRST_SEED + (4 if quick else 200))),
    ]
