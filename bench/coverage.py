"""How often the 95% interval holds the truth, and whether the misses come with a warning.

The whole table takes many hours of one core. So runs are kept under results/, and carried on from there as long as
gpuint's source is the same. COVERAGE_SECONDS=20 ends a cell, short of its seeds, once its runs have taken that long.
"""

import hashlib
import json
import math
import os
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
from bench.harness import Table, in_parallel
from bench.peers import on_cube, qmc_quad_run, vegas_result
from gpuint import problems
from gpuint.problems.genz import DIFFICULTIES, genz
from gpuint.problems.physics import CENTRES

BUDGETS = ("2^12", "2^16", "2^20", "tolerance")
GENERAL, PEERS = ("mc", "qmc", "stratified", "vegas", "miser", "auto"), ("vegas package", "qmc_quad")
WITH_A_MODE = "gauss8 peak4 peak9 corner8 diagonal4 diagonal8 oscillator8 quartic8 wheel3 glmm eggbox".split()
INFINITE_VARIANCE = ("watson3", "wheel3")
SEEDS = 200


@cache
def problem_of(name: str) -> problems.Problem:
    """Beside the catalogue: Genz's families with fresh parameters, and two densities for chains."""
    if name.startswith("fresh-"):
        return genz(name, name[6:], d=4 + list(DIFFICULTIES).index(name[6:]), seed=20261221)
    if name == "cos6":
        density = gpuint.Density(lambda x: 6 * np.log(np.abs(np.cos(x))), (-2.8, 2.8))
        return problems.Problem(name, "", np.square, density, 1.96687833866, 1e-11)
    if name == "gamma3":
        density = gpuint.Density(lambda x: np.sum(2 * np.log(x) - x, axis=1), [(0, np.inf)] * 3)
        return problems.Problem(name, "", lambda x: x[:, 0] * x[:, 1], density, 9.0)
    return problems.get(name)


def method_of(name: str, method: str) -> Any:
    if method == "multichannel":
        return gpuint.Multichannel(
            [gpuint.Normal(np.full(on_cube(name)[1], c + 0.02), std=0.2 / 2**0.5) for c in CENTRES]
        )
    return gpuint.Importance(stats.expon(5, 0.2)) if method == "importance" else method


def pairs(fresh: bool = False) -> list[tuple[str, str]]:
    """Each problem with each method that applies to it."""
    if fresh:
        return [(f"fresh-{family}", method) for family in DIFFICULTIES for method in GENERAL]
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

    @classmethod
    def of(cls, name: str, rows: list[Any]) -> "Cell":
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
        )

    def __str__(self) -> str:
        shares = self.covered, max(1 - self.covered - self.silent, 0), self.silent
        return " / ".join(f"{100 * share:.0f}" for share in shares) + f" ({self.runs})" * (self.runs != SEEDS)


@cache
def _folder() -> Path:
    sources = sorted(Path(gpuint.__file__).parent.rglob("*.py"))
    return Path("results", "coverage-" + hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12])


def _cell(name: str, method: str, budget: str, seeds: int, seconds: float) -> Cell | None:
    """A whole cell that is over its bound goes on to ten times the seeds."""
    path = _folder() / f"{name} {method} {budget}.json"
    tried, rows = json.loads(path.read_text()) if path.exists() else (0, [])

    def extend(seeds: int, seconds: float) -> None:
        nonlocal tried
        runs = trials(name, method, budget, range(tried, seeds))
        while tried < seeds and sum(row[-1] for row in rows) < seconds:
            rows.extend(more := list(islice(runs, 1)))
            tried = tried + 1 if more else seeds

    extend(seeds, seconds)
    if len(rows) >= SEEDS and method not in PEERS and Cell.of(name, rows[:SEEDS]).silent > 0.1:
        extend(10 * seeds, math.inf)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([tried, rows]))
    return Cell.of(name, rows) if rows else None


def table_of(title: str, cells: dict[tuple[str, str, str], Cell], judged: bool = True) -> Table:
    about = (
        "Per cent of runs: covered / missed with a warning / missed silently, at 95% confidence. "
        f"The number of seeds is in brackets where it is not {SEEDS}."
    )
    table = Table(
        title, about, ["Problem", "Method", *BUDGETS], data={" ".join(key): vars(cell) for key, cell in cells.items()}
    )
    table.rows = [
        [*pair, *(str(cells.get((*pair, budget), "")) for budget in BUDGETS)]
        for pair in dict.fromkeys(key[:2] for key in cells)
    ]
    every, whole = list(cells.values()), [cell for cell in cells.values() if cell.runs >= SEEDS]
    benign = [cell for cell in whole if cell.benign]
    if judged and benign:
        table.target("cells short of their seeds, which only the means judge", len(every) - len(whole), 0, False)
        for name, measured, bound in [
            ("silent misses, whole table, %", 100 * np.mean([cell.silent for cell in every]), 6),
            ("silent misses, worst cell, %", 100 * max(cell.silent for cell in whole), 10),
            ("silent misses beyond 6 standard errors, %", 100 * np.mean([cell.far for cell in every]), 0.2),
            ("warnings, worst benign cell, %", 100 * max(cell.warned for cell in benign), 2),
            (
                "reported over true error or its inverse, worst benign cell",
                max(max(c.padding, 1 / c.padding) for c in benign),
                1.3,
            ),
        ]:
            table.target(name, float(measured), bound, at_least=False)
    return table


def run(quick: bool) -> list[Table]:
    parts = {
        "Coverage": [(*pair, budget) for budget in BUDGETS for pair in pairs()],
        "Coverage on fresh Genz integrands": [(*pair, budget) for budget in BUDGETS for pair in pairs(fresh=True)],
        "Coverage of the peers": [
            (name, peer, budget) for budget in BUDGETS[:3] for name in problems.names() for peer in PEERS
        ],
    }
    tables, seconds = [], float(os.environ.get("COVERAGE_SECONDS", "inf"))
    for title, keys in parts.items():
        calls = [(*key, 20, seconds) for key in keys[:6]] if quick else [(*key, SEEDS, seconds) for key in keys]
        cells = {call[:3]: cell for call, cell in zip(calls, in_parallel(_cell, calls), strict=True) if cell}
        tables.append(table_of(title, cells, judged="peers" not in title and not quick))
    return tables
