"""The time that a warm call spends outside its kernels, on the CPU, beside the released version."""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from statistics import median
from typing import Any
from unittest.mock import patch

import numpy as np

import gpuint
from bench.compare.sides import RELEASED, answer
from bench.harness import ROOT, Table, cores, geometric_mean
from gpuint import problems
from gpuint.engines.cpu import compile_for_cpu

METHODS = ("mc", "qmc", "stratified", "vegas", "laplace", "miser", "auto")
THREADS = (1, 4, 16)
ON_THREADS = ("asian50", "peak9", "ball6")


def _kink(x: Any, c: float) -> Any:
    return np.abs(x[:, 0] + x[:, 1] - c * x[:, 2])


def _wave(x: Any, c: float) -> Any:
    return 2 + np.cos(c * np.sum(x, axis=1))


def _step(x: Any, c: float) -> Any:
    return np.exp(3 * c * np.sum(x, axis=1)) * (x[:, 0] < 0.3) * (x[:, 1] < 0.6)


def _bell(x: Any, c: float) -> Any:
    return -np.sum(np.cosh(x - c), axis=1)


def _basket(z: Any, c: float) -> Any:
    return np.maximum(np.mean(np.exp(0.3 * z), axis=1) - 0.9 * c, 0)


def _path(z: Any, c: float) -> Any:
    return np.maximum(np.mean(np.exp(0.03 * np.cumsum(z, axis=1)), axis=1) - c, 0)


CHEAP: dict[str, Callable[..., gpuint.Result]] = {
    "a kink in a box, 3-d": partial(gpuint.integrate, _kink, [(0, 1)] * 3),
    "a wave in a box, 8-d": partial(gpuint.integrate, _wave, [(0, 1)] * 8),
    "a step that needs a grid, 5-d": partial(gpuint.integrate, _step, [(0, 1)] * 5),
    "a mode, 5-d": partial(gpuint.integrate, _bell, [(-np.inf, np.inf)] * 5, log=True),
    "a basket of normals, 12-d": partial(gpuint.expect, _basket, gpuint.Normal.standard(12)),
    "a path of normals, 50-d": partial(gpuint.expect, _path, gpuint.Normal.standard(50)),
}


def _split(call: Callable[[int], gpuint.Result], turns: int) -> dict[str, Any]:
    """Medians of the processor's milliseconds in a call, and outside its kernels. Each turn runs twice, to warm up."""
    kernel = sys.modules[compile_for_cpu.__module__].Kernel  # which the two versions keep in different places
    inside, wholes, fixed, enter = [], [], [], kernel.__call__

    def timed(*args: Any) -> None:
        began = time.thread_time()
        enter(*args)
        inside.append(time.thread_time() - began)

    with patch.object(kernel, "__call__", timed):
        for turn in range(2 * turns):
            inside.clear()
            began = time.process_time()
            result = call(turn)
            wholes.append(1e3 * (time.process_time() - began))
            fixed.append(wholes[-1] - 1e3 * sum(inside))
    return {"whole": median(wholes[turns:]), "fixed": median(fixed[turns:]), "method": result.method}


def _cheap(name: str, turns: int) -> dict[str, Any]:
    return _split(lambda turn: CHEAP[name](args=(1 + 1e-9 * turn,), seed=turn % turns, threads=1), turns)


def _method(name: str, turns: int) -> dict[str, Any]:
    return _split(lambda _: problems.get("gauss8").solve(method=name, n=2**23, seed=1, threads=1), turns)


def _on_threads(name: str, turns: int) -> dict[str, Any]:
    """For each number of threads, which take turns: the median of the clock's milliseconds, and the hand-overs."""
    times, counts, hand_over = {threads: [] for threads in THREADS}, {}, ThreadPoolExecutor.submit
    with patch.object(ThreadPoolExecutor, "submit", autospec=True, side_effect=hand_over) as counter:
        for threads in THREADS * (1 + turns):
            counter.reset_mock()
            times[threads].append(1e3 * problems.get(name).solve(seed=1, threads=threads).seconds)
            counts[threads] = counter.call_count
    return {"ms": [median(times[threads][1:]) for threads in THREADS], "hand-overs": list(counts.values())}


MEASURES = {"cheap": _cheap, "method": _method, "threads": _on_threads}


def _in_both(kind: str, names: list[str], turns: int) -> list[tuple[str, dict[str, Any], dict[str, Any]]]:
    return list(
        zip(names, *(answer(each, __name__, [kind, names, turns]) for each in (str(ROOT), RELEASED)), strict=True)
    )


def _quickest_pass(names: list[str], turns: int, passes: int) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """The versions take turns, as a shared machine has slow spells that last for seconds."""
    for rows in zip(*(_in_both("cheap", names, turns) for _ in range(passes)), strict=True):
        (name, *_), ours, theirs = zip(*rows, strict=True)
        yield name, min(ours, key=itemgetter("fixed")), min(theirs, key=itemgetter("fixed"))


def _fixed_time(names: list[str], turns: int, passes: int) -> Table:
    method = (
        "Warm default calls on one thread, with a constant of f changed in each. The fixed time is the processor's "
        f"time outside kernels: the median over {turns} seeds, in milliseconds, in the quickest of {passes} passes. "
        f"The released version is {RELEASED}."
    )
    columns = ["Integrand", "Method", "Fixed", "Released", "Ratio", "Whole call", "Released"]
    table = Table("The fixed time of auto", method, columns)
    for name, ours, theirs in _quickest_pass(names, turns, passes):
        fixed = ours["fixed"], theirs["fixed"]
        table.add(name, ours["method"], *fixed, fixed[0] / fixed[1], ours["whole"], theirs["whole"])
    mean = geometric_mean([row[4] for row in table.rows])
    table.target("fixed time over the released version's, geometric mean", mean, 0.2, at_least=False)
    return table


def _serial_shares(names: list[str], turns: int) -> Table:
    method = (
        "Warm calls on gauss8 with n=2^23, on one thread. The serial share is the time outside kernels over the "
        f"whole: the median of {turns}."
    )
    table = Table("Serial shares", method, ["Method", "Serial ms", "Released", "Share", "Released"])
    for name, *sides in _in_both("method", names, turns):
        table.add(name, *(side["fixed"] for side in sides), *(side["fixed"] / side["whole"] for side in sides))
    return table


def _threads(names: list[str], turns: int) -> Table:
    method = (
        f"Warm default calls on {cores()} cores: milliseconds, the median of {turns}, and the pieces that were handed "
        "to other threads. Threads beyond the cores can only show what they cost."
    )
    table = Table("auto on threads", method, ["Problem", "Threads", "ms", "Released", "Hand-overs", "Released"])
    for name, *sides in _in_both("threads", names, turns):
        for row in zip(THREADS, *(side[key] for key in ("ms", "hand-overs") for side in sides), strict=True):
            table.add(name, *row)
    return table


def run(quick: bool) -> list[Table]:
    few = slice(1 if quick else None)
    return [
        _fixed_time(list(CHEAP)[few], 1 if quick else 15, 1 if quick else 3),
        _serial_shares(list(METHODS)[few], 1 if quick else 5),
        _threads(list(ON_THREADS)[few], 1 if quick else 5),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kind, names, turns = json.loads(sys.argv[1])
    print(json.dumps([MEASURES[kind](name, turns) for name in names]))
