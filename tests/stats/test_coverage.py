"""A slice of `python -m bench coverage`."""

import pytest
from scipy import stats

from bench.coverage import Cell, trials

SEEDS = 80
MOST = stats.binom.isf(1e-5, SEEDS, 0.06) / SEEDS


@pytest.mark.parametrize(
    ("name", "method", "budget", "benign"),
    [
        ("gauss8", "qmc", "2^12", True),
        ("asian12", "qmc", "2^12", True),
        ("genz-continuous", "stratified", "2^12", True),
        ("genz-gaussian", "mc", "tolerance", True),
        ("peak9", "vegas", "2^12", False),
        ("peak9", "qmc", "2^12", False),
        ("watson3", "qmc", "2^12", False),
        ("diagonal8", "miser", "2^12", False),
    ],
)
def test_misses_are_rare_or_come_with_a_warning(name, method, budget, benign):
    cell = Cell.of(name, trials(name, method, budget, SEEDS))
    assert cell.silent <= MOST
    assert not benign or (cell.warned <= 0.1 and 0.7 < cell.padding < 1.4)
