"""Checkpoints of format 6, as users of that release hold them, open with their work intact."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from tests.legacy.calls import CASES, load_records, unpack
from tests.run.test_damage import members_of, pack

RECORDS = load_records()
FINISHED = [name for name, record in RECORDS.items() if record["state"] == "finished"]
CUT = [name for name, record in RECORDS.items() if record["state"] == "cut"]
CHECKS = 500  # points that recognise f and look at its tails, outside any budget
CLIMB = 1000  # more of them, where a longer run finds its largest values again, and climbs from them
SIGMAS = 5


@pytest.fixture(autouse=True)
def no_trial_of_short_slices(monkeypatch):
    """On a slow day it would add a thousand points to those that are counted here."""
    monkeypatch.setattr("gpuint.engines.slices.LONG_SECONDS", np.inf)


def parts(numbers):
    """Errors are taken by real and imaginary part."""
    return np.array([np.real(numbers), np.imag(numbers)])


def assert_same(actual, desired):
    np.testing.assert_allclose(parts(actual), parts(desired), rtol=1e-9, atol=0)


def assert_agrees(value, other, stderr):
    np.testing.assert_array_less(np.abs(parts(value) - parts(other)), SIGMAS * parts(stderr) + np.finfo(float).tiny)


def points_outside_jobs(record):
    """Opening a file may repeat the searches for modes, axes and poles, whose points it does not store."""
    return CHECKS + record["searched"]


def test_every_case_has_a_record_of_its_state():
    assert {name: case.cut for name, case in CASES.items()} == {name: r["cut_while"] for name, r in RECORDS.items()}


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_gives_its_result_with_no_new_work(name, tmp_path):
    record, recorded = RECORDS[name], RECORDS[name]["resumed"]
    result, points_seen = CASES[name].run(unpack(name, tmp_path))
    assert_same(result.value, recorded["value"])
    assert_same(result.stderr, recorded["stderr"])
    for attribute in ("n_evals", "method", "reliable", "converged"):
        assert getattr(result, attribute) == recorded[attribute]
    for histogram, values in zip(result.histograms, recorded["histograms"], strict=True):
        assert_same(histogram.values, values)
    assert_agrees(result.value, CASES[name].problem.truth, result.stderr)
    assert points_seen <= points_outside_jobs(record)


@pytest.mark.parametrize("name", CUT)
def test_a_cut_run_keeps_its_work_and_ends_within_the_error(name, tmp_path):
    case, record, recorded = CASES[name], RECORDS[name], RECORDS[name]["resumed"]
    result, points_seen = case.run(unpack(name, tmp_path))
    assert result.converged
    assert_agrees(result.value, case.problem.truth, result.stderr)
    assert_agrees(result.value, recorded["value"], result.stderr + np.asarray(recorded["stderr"]))
    for histogram, values in zip(result.histograms, recorded["histograms"], strict=True):
        assert_agrees(histogram.values, values, 2 * histogram.stderr)
    repeated = record["job_under_way"] if record["cut_while"] == "adapting" else 0
    assert record["held"] - repeated <= result.n_evals <= case.goal.get("n", np.inf)
    assert points_seen <= result.n_evals - record["held"] + repeated + points_outside_jobs(record)


@pytest.mark.parametrize("name", [name for name in FINISHED if RECORDS[name]["held"] and "gauss" not in name])
def test_a_larger_budget_adds_to_a_finished_run(name, tmp_path):
    """But for a rule that is at rounding already. The error of some 15 replicates is known to a factor of two."""
    case, record = CASES[name], RECORDS[name]
    budget = 3 * case.goal.get("n", record["held"])
    result, points_seen = case.run(unpack(name, tmp_path), {"n": budget})
    assert budget / 2 <= result.n_evals <= budget
    # Format 6 took a rule's last gap for its error, which is often too little. So there the true error counts.
    error = result.value - case.problem.truth if result.method == "quadrature" else result.stderr
    assert np.all(np.abs(parts(error)) <= parts(record["resumed"]["stderr"]) * 2) or not result.reliable
    assert_agrees(result.value, case.problem.truth, result.stderr)
    assert points_seen <= result.n_evals - record["held"] + points_outside_jobs(record) + CLIMB


@pytest.mark.parametrize("name", CASES)
def test_resuming_twice_gives_the_same_result(name, tmp_path):
    """The second call opens the file that the first one left."""
    path = unpack(name, tmp_path)
    first, _ = CASES[name].run(path)
    second, _ = CASES[name].run(path)
    for attribute in ("value", "stderr", "n_evals", "method", "reliable", "converged"):
        np.testing.assert_array_equal(getattr(second, attribute), getattr(first, attribute))
    for again, histogram in zip(second.histograms, first.histograms, strict=True):
        np.testing.assert_array_equal(again.values, histogram.values)


def test_the_hash_of_a_distribution_may_have_changed_with_scipy(tmp_path):
    name = next(name for name in FINISHED if "Marginals" in str(members_of(unpack(name, tmp_path))["header.json"]))
    members = members_of(path := unpack(name, tmp_path))
    header = re.sub(rb"(Marginals in \d+ dimensions) \(\w+\)", rb"\1 (0123456789ab)", members["header.json"])
    pack(path, members | {"header.json": header})
    assert_same(CASES[name].run(path)[0].value, RECORDS[name]["resumed"]["value"])


def test_a_pickle_of_a_result_still_loads():
    result = pickle.loads((Path(__file__).parents[1] / "data" / "result.pickle").read_bytes())
    assert_agrees(result.histograms[0].values, [1 / 8, 3 / 8], result.histograms[0].stderr)
    assert result.grid.edges.shape == (1, 9) and result.history[-1].n_evals == result.n_evals
