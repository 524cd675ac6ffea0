"""One cell of the coverage table: a problem, a method and a budget, over many seeds."""

import hashlib
import json
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import gpuint
from bench.awkward import AWKWARD
from bench.peers import on_cube, qmc_quad_run, vegas_result
from gpuint import problems
from gpuint.problems.genz import DIFFICULTIES, genz
from gpuint.problems.physics import CENTRES

BUDGETS = ("2^12", "2^16", "2^20", "tolerance")
GENERAL, PEERS = ("mc", "qmc", "stratified", "vegas", "miser", "auto"), ("vegas package", "qmc_quad")
WITH_A_MODE = "gauss8 peak4 peak9 corner8 diagonal4 diagonal8 oscillator8 quartic8 wheel3 glmm eggbox".split()
INFINITE_VARIANCE = ("watson3", "wheel3", "pole0.56", "coulomb2", "inner-pole3")
# Seeds and methods. The first draw led to one of auto's rules, so it is no independent test of auto.
DRAWS = {"fresh": (20261221, GENERAL), "fresher": (20261225, ("auto",))}
SEEDS, MOST_SILENT = 200, 0.1


@cache
def problem_of(name: str) -> problems.Problem:
    """Beside the catalogue: Genz's families with fresh parameters, two densities for chains, and awkward ones."""
    draw, _, family = name.partition("-")
    if draw in DRAWS:
        return genz(name, family, d=4 + list(DIFFICULTIES).index(family), seed=DRAWS[draw][0])
    if name == "cos6":
        density = gpuint.Density(lambda x: 6 * np.log(np.abs(np.cos(x))), (-2.8, 2.8))
        return problems.Problem(name, "", np.square, density, 1.96687833866, 1e-11)
    if name == "gamma3":
        density = gpuint.Density(lambda x: np.sum(2 * np.log(x) - x, axis=1), [(0, np.inf)] * 3)
        return problems.Problem(name, "", lambda x: x[:, 0] * x[:, 1], density, 9.0)
    return AWKWARD.get(name) or problems.get(name)


def method_of(name: str, method: str) -> Any:
    if method == "multichannel":
        return gpuint.Multichannel(
            [gpuint.Normal(np.full(on_cube(name)[1], c + 0.02), std=0.2 / 2**0.5) for c in CENTRES]
        )
    return gpuint.Importance(stats.expon(5, 0.2)) if method == "importance" else method


def pairs(fresh: bool = False) -> list[tuple[str, str]]:
    """Each problem with each method that applies to it."""
    if fresh:
        return [(f"{draw}-{family}", how) for draw in DRAWS for family in DIFFICULTIES for how in DRAWS[draw][1]]
    special = [("tail5", "importance"), ("diagonal4", "multichannel"), ("diagonal8", "multichannel")]
    special += [(name, method) for name in ("cos6", "gamma3") for method in ("metropolis", "auto")]
    return (
        [(name, method) for name in problems.names() for method in GENERAL]
        + [(name, "laplace") for name in WITH_A_MODE]
        + special
    )


def _one(name: str, method: str, options: dict[str, Any], seed: int) -> tuple[float, float, float, bool]:
    """The estimate, its standard error, half its interval, and whether it warns."""
    if method == "vegas package":
        result = vegas_result(name, options["n"], seed)[1]
        return result.mean, result.sdev, 1.96 * result.sdev, bool(result.Q < 0.05)
    if method == "qmc_quad":
        _, value, error = qmc_quad_run(name, options["n"], seed)
        return value, error, stats.t.ppf(0.975, 7) * error, False
    r = problem_of(name).solve(method=method_of(name, method), seed=seed, device="cpu", threads=1, **options)
    return r.value, r.stderr, r.interval[1] - r.value, not r.reliable


def _options(name: str, method: str, budget: str) -> dict[str, Any]:
    """The tolerance is what about 2^15 points reach."""
    if budget != "tolerance":
        return {"n": 1 << int(budget[2:])}
    halves = [_one(name, method, {"n": 1 << 15}, 10**6 + k)[2] for k in range(3)]
    return {"n": 1 << 20, "rtol": min(float(np.median(halves)) / abs(problem_of(name).value), 0.1) or 0.1}


def trials(name: str, method: str, budget: str, seeds: range) -> Iterator[tuple[float, ...]]:
    """For each seed, what `_one` gives and its seconds. Nothing where the method refuses the budget."""
    first, options = int(hashlib.sha256(f"{name} {method} {budget}".encode()).hexdigest()[:7], 16), None
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="ignore"):
                options, began = options or _options(name, method, budget), time.perf_counter()
                row = _one(name, method, options, first + seed)
        except ValueError as error:
            if "Raise n" not in str(error):
                raise
        else:
            yield *row, time.perf_counter() - began


@dataclass(frozen=True)
class Cell:
    """Shares of the runs. A miss allows for the uncertainty of the known value."""

    runs: int
    covered: float
    silent: float
    far: float  # silent, and by more than 6 standard errors
    warned: float
    error: float  # RMS, relative
    padding: float  # RMS reported error over RMS true error
    benign: bool  # here nothing should warn
    whole: bool  # every seed was tried, though the method may have refused the budget for some

    @classmethod
    def of(cls, name: str, rows: list[Any], whole: bool = True) -> "Cell":
        problem = problem_of(name)
        value, stderr, half, warned = np.array(rows, float).T[:4]
        miss, stderr, half = (np.abs(x / problem.value) for x in (value - problem.value, stderr, half))
        known = problem.uncertainty / abs(problem.value) + 4e-16
        silent, error = (miss > half + known) & (warned == 0), math.sqrt(np.mean(miss**2))
        covered, far = np.mean(miss <= half + known), np.mean(silent & (miss > 6 * stderr + known))
        benign = name not in INFINITE_VARIANCE and covered >= 0.93 and 5 * known + 1e-14 < error < 0.01
        padding = math.sqrt(np.mean(stderr**2)) / (error or 1)
        return cls(
            len(rows),
            float(covered),
            float(silent.mean()),
            float(far),
            float(warned.mean()),
            error,
            padding,
            bool(benign),
            whole,
        )

    @property
    def mismatch(self) -> float:
        return max(self.padding, 1 / self.padding)

    def __str__(self) -> str:
        shares = self.covered, max(1 - self.covered - self.silent, 0), self.silent
        return " / ".join(f"{100 * share:.0f}" for share in shares) + f" ({self.runs})" * (self.runs != SEEDS)


@cache
def _folder() -> Path:
    sources = sorted(Path(gpuint.__file__).parent.rglob("*.py"))
    return Path("results", "coverage-" + hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12])


def measured(name: str, method: str, budget: str, seeds: int, seconds: float) -> Cell | None:
    """With the runs that are kept under results/. A whole cell that is over its bound gets ten times the seeds."""
    path = _folder() / f"{name} {method} {budget}.json"
    tried, rows = json.loads(path.read_text()) if path.exists() else (0, [])

    def extend(seeds: int, seconds: float) -> None:
        nonlocal tried
        runs = trials(name, method, budget, range(tried, seeds))
        while tried < seeds and sum(row[-1] for row in rows) < seconds:
            rows.extend(more := list(islice(runs, 1)))
            tried = tried + 1 if more else seeds

    extend(seeds, seconds)
    if len(rows) >= SEEDS and method not in PEERS and Cell.of(name, rows[:SEEDS]).silent > MOST_SILENT:
        extend(10 * seeds, math.inf)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([tried, rows]))
    return Cell.of(name, rows, tried >= SEEDS) if rows else None
