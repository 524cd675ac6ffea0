"""Timing, checking and reporting."""

import importlib.metadata
import importlib.util
import json
import math
import multiprocessing
import os
import platform
import statistics
import time
import timeit
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding

# A contestant takes a number of evaluations, and returns how many it made, its estimate and its standard error.
Contestant = Callable[[int], tuple[float, float, float]]
Curve = list[tuple[float, float]]  # seconds, and relative RMS error
T, Key = TypeVar("T"), TypeVar("Key")
ROOT = Path(__file__).resolve().parents[1]
NOT_RUN = "not run"
SLOW = 10  # seconds
TURNS = 7  # for every contestant alike: on a shared machine, three can all fall in a slow spell


@dataclass(frozen=True)
class Effort:
    seconds: float  # of each run, at least
    turns: int

    @property
    def method(self) -> str:
        runs = f"{self.turns} runs of at least {self.seconds} s"
        return f"Million evaluations a second: warm, the best of {runs}, each checked against the truth."


FULL, BRIEF, QUICK = Effort(0.5, TURNS), Effort(0.2, 3), Effort(0.03, 1)


@dataclass
class Table:
    title: str
    method: str
    columns: list[str]
    rows: list[list[Any]] = field(default_factory=list)
    targets: list[tuple[str, float | None, float, bool]] = field(default_factory=list)
    data: Any = None

    def add(self, *row: Any) -> None:
        self.rows.append(list(row))
        print("  " + " | ".join(map(cell, row)), flush=True)

    def target(self, name: str, measured: float | None, bound: float, at_least: bool = True) -> None:
        self.targets.append((name, measured, bound, at_least))

    def missed(self) -> list[str]:
        return [
            name for name, x, bound, low in self.targets if x is not None and not (x >= bound if low else x <= bound)
        ]

    def markdown(self) -> str:
        lines = [f"### {self.title}", "", self.method, "", *grid(self.columns, self.rows)]
        verdicts = [
            [
                name,
                x,
                f"{'at least' if low else 'at most'} {bound:g}",
                NOT_RUN if x is None else "**missed**" if name in self.missed() else "met",
            ]
            for name, x, bound, low in self.targets
        ]
        return "\n".join([*lines, "", *(grid(["Target", "Measured", "Bound", ""], verdicts) if verdicts else []), ""])


def cell(x: Any) -> str:
    if isinstance(x, float):
        return f"{x:,.0f}" if 100 <= abs(x) < 1e7 else f"{x:.3g}"
    return NOT_RUN if x is None else str(x)


def grid(columns: list[str], rows: list[list[Any]]) -> list[str]:
    return ["| " + " | ".join(map(cell, row)) + " |" for row in [columns, ["---"] * len(columns), *rows]]


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def ratio(ours: float | None, theirs: Iterable[float | None]) -> float | None:
    known = [x for x in theirs if x]
    return ours / max(known) if ours and known else None


def over(summary: Callable[[list[float]], float], values: Iterable[float | None]) -> float | None:
    known = [x for x in values if x is not None]
    return summary(known) if known else None


def geometric_mean(values: list[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values))


def rms(values: list[float]) -> float:
    return math.sqrt(sum(x * x for x in values) / len(values))


def time_to(curve: Curve, target: float) -> float:
    """Along the straight line between two runs on logarithmic axes; past the last, as the error's inverse square."""
    for (t0, e0), (t1, e1) in pairwise([curve[0], *curve]):
        if e1 <= target:
            return t1 if e0 <= target else t0 * (t1 / t0) ** (math.log(e0 / target) / math.log(e0 / e1))
    return curve[-1][0] * (curve[-1][1] / target) ** 2


def grouped(items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    groups: dict[Key, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def best_seconds(call: Callable[[], Any], repeats: int) -> float:
    return min(timeit.repeat(call, number=1, repeat=repeats))


def median_seconds(call: Callable[[], Any], repeats: int) -> float:
    """Warm, unless the first call is so slow that warmth is nothing beside it."""
    if (first := timeit.timeit(call, number=1)) > SLOW:
        return first
    return statistics.median(timeit.repeat(call, number=1, repeat=repeats))


def in_parallel(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    """In a process a core, for work whose time is not measured."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(cores(), warnings.simplefilter, ("ignore",)) as pool:
        del os.environ["OPENBLAS_NUM_THREADS"]
        return pool.starmap(function, calls, chunksize=1)


def rates(
    contestants: dict[str, Contestant | None], truth: tuple[float, float], effort: Effort, start: int = 1 << 14
) -> dict[str, tuple[float | None, float | None]]:
    """Million evaluations a second, and the seconds of the first call. Turns alternate, against noise."""
    least, turns = effort.seconds, effort.turns
    sizes, cold, best = {}, {}, {}

    def timed(name: str, n: int) -> float:
        began = time.perf_counter()
        count, value, error = contestants[name](n)
        seconds = time.perf_counter() - began
        if seconds >= least:
            if abs(value - truth[0]) > 8 * math.hypot(error, truth[1]) + 1e-6 * abs(truth[0]):
                raise AssertionError(f"{name} gave {value} +/- {error}, and the truth is {truth[0]}")
            best[name] = max(best.get(name, 0), count / seconds / 1e6)
        return seconds

    for name in (name for name, contestant in contestants.items() if contestant):
        began = time.perf_counter()
        contestants[name](start)
        cold[name], sizes[name] = time.perf_counter() - began, start
    for _ in range(turns):
        for name in sizes:
            while (seconds := timed(name, sizes[name])) < least:
                sizes[name] <<= min(max(math.ceil(math.log2(1.1 * least / seconds)), 1), 5)
    return {name: (best.get(name), cold.get(name)) for name in contestants}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    packages = [
        name for name in ("numpy", "scipy", "llvmlite", "vegas", "qmcpy", "jax", "numba", "dask") if installed(name)
    ]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    features = llvmlite.binding.get_host_cpu_features()
    vectors = [name for name in ("avx2", "avx512f", "neon") if features.get(name)]
    details = ", ".join([llvmlite.binding.get_host_cpu_name(), *vectors])
    processor = f"{names[0] if names else platform.machine()} ({details})"
    return f"{cores()} cores of {processor}; Python {platform.python_version()}; {versions}."


def write(folder: Path, part: str, command: str, tables: list[Table]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n".join([f"`python -m bench {command}` on {machine()}", "", *(table.markdown() for table in tables)])
    (folder / f"{part}.md").write_text(text)
    (folder / f"{part}.json").write_text(
        json.dumps({"machine": machine(), "tables": list(map(asdict, tables))}, indent=1)
    )
    print(text)
