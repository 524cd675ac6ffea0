"""The deterministic rules: how often their errors bound the truth, and their time beside SciPy's `cubature`."""

import warnings
from functools import partial
from statistics import median

import numpy as np
from scipy.integrate import cubature

import gpuint
from bench.features import FEATURES
from bench.harness import Table, in_parallel, median_seconds

RUNS, CAP, TOLERANCES = 100, 1 << 20, (1e-2, 1e-3, 1e-5, 1e-8)
FIRST_SEED = 1_000_000  # the rules' constants were set on lower ones
METHODS = {
    "auto": ("auto", (1, 2, 3)),
    "cubature": ("cubature", (1, 2, 3, 5)),
    "tanh-sinh": (gpuint.Quadrature("tanh-sinh"), (1, 2)),
    "gauss": ("quadrature", (1, 2)),
    "simpson": (gpuint.Quadrature("simpson"), (1, 2)),
}
SMOOTH = (  # Genz's families, with a sharpness and a centre for each axis
    lambda x, a, u: np.cos(u[0] + x @ a),
    lambda x, a, u: np.prod(1 / (a**-2 + (x - u) ** 2), axis=1),
    lambda x, a, u: (1 + x @ a / 4) ** -(len(a) + 1.0),
    lambda x, a, u: np.exp(-np.sum((a * (x - u)) ** 2, axis=1)),
)


def silent_misses(name: str, dim: int, feature: str, seeds: range) -> float:
    """In per cent."""
    misses = 0
    for seed in seeds:
        drawn, rtol = FEATURES[feature](np.random.default_rng(seed), dim), TOLERANCES[seed % len(TOLERANCES)]
        with warnings.catch_warnings(action="ignore"):
            try:
                r = gpuint.integrate(
                    drawn.f, drawn.domain, method=METHODS[name][0], rtol=rtol, n=CAP, seed=seed, threads=1
                )
            except gpuint.IntegrandError:  # a node on a pole, which is no silent miss
                continue
        slack = 1e-14 * abs(drawn.value)  # of the closed form
        misses += r.reliable and not r.interval[0] - slack <= drawn.value <= r.interval[1] + slack
    return 100 * misses / len(seeds)


def coverage(seeds: range) -> Table:
    method = (
        f"Per cent of {len(seeds)} runs whose range misses the truth with no warning. Each axis has the feature at a "
        "random place. Runs take in turn tolerances of 1e-2, 1e-3, 1e-5 and 1e-8, with at most 2^20 evaluations. "
        "Peaks are as narrow as 1e-3 of the volume, and resonances 1e-4."
    )
    table, cases = Table("Silent misses", method, ["Method", "d", *FEATURES]), []
    for name, (_, dims) in METHODS.items():
        cases += [(name, dim) for dim in dims]
    found = iter(in_parallel(silent_misses, [(*case, feature, seeds) for case in cases for feature in FEATURES]))
    table.rows = [[*case, *(next(found) for _ in FEATURES)] for case in cases]
    for name in METHODS:
        misses = np.array([row[2:] for row in table.rows if row[0] == name])
        table.target(f"{name}, in all", misses.mean(), 6, at_least=False)
        table.target(f"{name}, worst feature", misses.mean(axis=0).max(), 10, at_least=False)
    return table


def beside_scipy(count: int) -> Table:
    method = (
        f"Warm milliseconds at rtol=1e-8, the median of 5, over {count} integrands of each dimension, from Genz's four "
        'smooth families. gpuint runs with method="auto".'
    )
    table = Table(
        "Smooth integrands, beside SciPy's cubature", method, ["d", "SciPy", "gpuint", "excess", "most excess"]
    )
    for dim in (1, 2, 3):
        times = []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            a, u = np.random.default_rng(seed).uniform([[1], [0]], [[12 / dim], [1]], (2, dim))
            f = partial(SMOOTH[seed % len(SMOOTH)], a=a, u=u)
            ours = partial(gpuint.integrate, f, [(0, 1)] * dim, rtol=1e-8)
            theirs = partial(cubature, f, np.zeros(dim), np.ones(dim), rtol=1e-8)
            assert abs(ours().value / theirs().estimate - 1) < 2e-8
            times.append([1e3 * median_seconds(call, 5) for call in (theirs, ours)])
        excesses = np.diff(times).ravel()
        table.add(dim, *map(median, zip(*times, strict=True)), median(excesses), max(excesses))
    table.target("median excess in the worst dimension, ms", max(row[3] for row in table.rows), 3, at_least=False)
    return table


def run(quick: bool) -> list[Table]:
    return [beside_scipy(4 if quick else 20), coverage(range(FIRST_SEED, FIRST_SEED + (4 if quick else RUNS)))]
