"""A slice of `python -m bench coverage`."""

import numpy as np
import pytest
from scipy import stats

import gpuint
from bench.cells import Cell, trials
from tests.helpers import quietly

SEEDS = 80
MOST = stats.binom.isf(1e-5, SEEDS, 0.06) / SEEDS


@pytest.mark.parametrize(
    ("name", "method", "budget", "benign"),
    [
        ("gauss8", "qmc", "2^12", True),
        ("asian12", "qmc", "2^12", True),
        ("genz-gaussian", "stratified", "2^12", True),
        ("genz-gaussian", "mc", "tolerance", True),
        ("peak9", "vegas", "2^12", False),
        ("peak9", "qmc", "2^12", False),
        ("watson3", "qmc", "2^12", False),
        ("watson3", "stratified", "2^12", False),
        ("peaks20", "stratified", "2^12", False),
    ],
)
def test_misses_are_rare_or_come_with_a_warning(name, method, budget, benign):
    cell = Cell.of(name, list(trials(name, method, budget, range(SEEDS))))
    assert cell.silent <= MOST
    assert not benign or (cell.warned <= 0.1 and 0.7 < cell.padding < 1.4)


def test_replicates_that_tie_at_a_step():
    """For one step in seven, all replicates put equally many points beyond it. Two ties running can still fool it."""
    far = 0
    for seed, edge in enumerate(np.random.default_rng(1).uniform(0.1, 0.9, 300)):
        result = gpuint.integrate(
            lambda x, c: np.exp(x) * (x > c), (0, 1), args=(edge,), method="qmc", n=2**14, seed=seed
        )
        far += abs(result.value - (np.e - np.exp(edge))) > 6 * result.stderr
    assert far <= 12


@pytest.mark.parametrize(("power", "widened"), [(-0.4, True), (2, False)])
def test_the_interval_widens_where_there_is_no_fourth_moment(power, widened):
    with quietly():
        results = [gpuint.integrate(lambda x: x**power, (0, 1), method="mc", n=2**14, seed=s) for s in range(9)]
    assert (np.median([(r.interval[1] - r.value) / r.stderr for r in results]) > 2.2) == widened


def silent_share(f, truth, **options):
    with quietly():
        results = [gpuint.integrate(f, (0, 1), seed=seed, **options) for seed in range(SEEDS)]
    return np.mean([not (r.warnings or r.interval[0] <= truth <= r.interval[1]) for r in results])


def test_a_pole_that_rules_the_replicates():
    assert silent_share(lambda x: x**-0.5, 2, method="qmc", rtol=0.01, n=2**18) <= MOST


def test_the_interval_allows_for_a_sample_that_misses_the_top_of_a_pole():
    """One sample in a thousand of x^-0.5 has no point below the cut. Its sum is low, and so is its variance."""
    cut = 0.35 / 4096
    with quietly():
        results = [
            gpuint.integrate(lambda x: np.maximum(x, cut) ** -0.5, (0, 1), method="qmc", n=2**16, seed=seed)
            for seed in range(40)
        ]
    assert np.mean([r.interval[0] <= 2 <= r.interval[1] for r in results]) >= 0.45


@pytest.mark.parametrize("method", ["stratified", gpuint.Importance(stats.uniform(), points="strata")])
def test_a_step_within_one_cell(method):
    assert silent_share(lambda x: x + (x > 0.3), 1.2, method=method, n=2**12) <= MOST
