"""What a call asks of a GPU, and the host's own time, beside the released version. No GPU is used."""

import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from statistics import median
from typing import Any

import numpy as np

import gpuint
from bench.compare.sides import RELEASED, answer
from bench.harness import ROOT, Table, geometric_mean
from bench.speed import instant
from gpuint import problems

MC, BINS, STRATA = "mc, 2^34", "mc with 100 bins, 2^34", "vegas with strata, 2^30"
FIRST_ROUND = 2  # waits: for its sums, and for their audit


def long_calls() -> dict[str, Callable[..., gpuint.Result]]:
    solve, bins = problems.get("gauss8").solve, gpuint.Histogram(lambda x: x[:, 0], np.linspace(0, 1, 101))
    return {
        MC: partial(solve, method="mc", n=2**34),
        BINS: partial(solve, method="mc", n=2**34, histograms=[bins]),
        "qmc, 2^34": partial(solve, method="qmc", n=2**34),
        STRATA: partial(solve, method=gpuint.Vegas("strata"), n=2**30),
        "vegas on Sobol points, 2^30": partial(solve, method=gpuint.Vegas("sobol"), n=2**30),
        "miser, 2^26": partial(solve, method="miser", n=2**26),
    }


def counted(call: Callable[..., gpuint.Result], turns: int, **options: Any) -> dict[str, Any]:
    """Of a warm call, with the median of the host's milliseconds."""
    times = []
    with instant.in_place_of_cupy():
        for _ in range(1 + turns):
            counts, began = instant.recount(), instant.clock()
            call(seed=1, **options)
            times.append(1e3 * (instant.clock() - began))
    return asdict(counts) | {"ms": median(times[1:])}


def _measure(kind: str, name: str, turns: int) -> dict[str, Any]:
    if kind == "long":
        return counted(long_calls()[name], turns, device="cuda")
    return counted(problems.get(name).solve, turns, device=kind)


def _long(turns: int) -> Table:
    method = (
        'Warm calls on gauss8 with device="cuda", against a stand-in for CuPy that answers at once. '
        f"The host's time is the median of {turns}. In brackets, the released version, {RELEASED}."
    )
    columns = ["Call", "Launches", "Waits", "Allocations after the first round", "KiB moved", "Host's ms"]
    table, asked, found = Table("Long calls", method, columns), [("long", name, turns) for name in long_calls()], {}
    for name, *sides in zip(
        long_calls(), *(answer(each, __name__, asked) for each in (str(ROOT), RELEASED)), strict=True
    ):
        late = [sum(waits >= FIRST_ROUND for waits in side["allocated_at"]) for side in sides]
        found[name] = [
            (side["launches"], side["waits"], count, round(side["moved"] / 1024), round(side["ms"], 1))
            for side, count in zip(sides, late, strict=True)
        ]
        table.add(name, *(f"{ours:,} ({theirs:,})" for ours, theirs in zip(*found[name], strict=True)))
    table.target(f"{MC}: KiB moved", found[MC][0][3], 1024, at_least=False)
    table.target(f"{MC}: allocations after the first round", found[MC][0][2], 0, at_least=False)
    for name, bound in (MC, 10), (STRATA, 40):
        ours, theirs = (side[4] for side in found[name])
        table.target(f"{name}: host's ms, at most {bound} or a fifth", ours, max(bound, theirs / 5), at_least=False)
    return table


def _catalogue(names: list[str]) -> Table:
    method = (
        'Waits for the device in a warm default call: with device="auto", which leaves small jobs to the CPU; with '
        f'device="cuda"; and in {RELEASED}.'
    )
    table = Table("auto on the catalogue", method, ["Problem", '"auto"', '"cuda"', "Released"])
    runs = [(str(ROOT), "auto"), (str(ROOT), "cuda"), (RELEASED, "auto")]
    sides = [answer(source, __name__, [(device, name, 1) for name in names]) for source, device in runs]
    for name, *found in zip(names, *sides, strict=True):
        table.add(name, *(side["waits"] for side in found))
    table.target("waits in a default call, most", max(row[1] for row in table.rows), 12, at_least=False)
    table.add("geometric mean", *(geometric_mean([max(side["waits"], 1) for side in each]) for each in sides))
    return table


def run(quick: bool) -> list[Table]:
    return [_long(1 if quick else 5), _catalogue(problems.names()[: 2 if quick else None])]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps([_measure(*each) for each in json.loads(sys.argv[1])]))
