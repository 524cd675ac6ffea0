"""A long run that is not compiled says why, once."""

import warnings

import numpy as np
import pytest

import gpuint
from gpuint.run import notice


def refused(x):
    return np.frombuffer(x, float)


def messages(f, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gpuint.integrate(f, (0, 1), **{"method": "qmc", "n": 2**18, "seed": 1, "device": "cpu"} | options)
    return caught


@pytest.fixture(autouse=True)
def by_counts(monkeypatch):
    monkeypatch.setattr(notice, "LONG_SECONDS", np.inf)
    monkeypatch.setattr(notice, "LONG_EVALUATIONS", 10_000)


def test_it_names_the_line_and_points_at_the_call():
    (warning,) = messages(refused)
    line = refused.__code__.co_firstlineno + 1
    assert str(warning.message).startswith(f"Not compiled: test_notice.py, line {line}: ")
    assert warning.filename == __file__


def test_a_short_run_a_compiled_one_and_a_choice_of_arrays_are_quiet(monkeypatch):
    assert not messages(np.exp) + messages(refused, engine="arrays") + messages(np.exp, n=2**15)
    monkeypatch.setattr(notice, "LONG_EVALUATIONS", 2**19)
    assert not messages(refused)
