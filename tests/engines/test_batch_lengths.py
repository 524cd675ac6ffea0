"""A function that is not traced meets few lengths of batch, as JAX compiles for each."""

from collections import Counter

import numpy as np
import pytest

import gpuint
from gpuint.estimation.lengths import LENGTHS, in_usual_lengths
from tests.helpers import assert_covers


@pytest.mark.parametrize("engine", ["auto", "arrays"])
def test_a_run_with_searches_and_pilots_has_few_lengths_and_no_stray_point(engine):
    lengths = Counter()

    def f(x):
        x = np.frombuffer(x, float).reshape(-1, 2)
        lengths[len(x)] += 1
        assert ((x >= 2) & (x <= 3)).all()
        return np.exp(-2000 * ((x - 2.3) ** 2).sum(axis=1)) + np.exp(-2000 * ((x - 2.8) ** 2).sum(axis=1))

    result = gpuint.integrate(f, [(2, 3)] * 2, n=300_001, seed=1, engine=engine, device="cpu")
    assert_covers(result, np.pi / 1000)
    assert len(lengths) <= 8
    assert result.n_evals <= sum(length * calls for length, calls in lengths.items()) < 1.02 * result.n_evals


@pytest.mark.parametrize("count", [1, 7, 8, 11, 931, 50_001])
def test_a_function_that_reuses_its_buffer_and_its_input_gives_each_point_its_value(count):
    buffer, seen, x = np.empty(max(LENGTHS)), [], np.arange(2.0 * count).reshape(count, 2)

    def f(x):
        seen.append(len(x))
        x *= 2
        return np.add(x[:, 0], x[:, 1], out=buffer[: len(x)])

    np.testing.assert_array_equal(in_usual_lengths(f, x.copy()), 2 * x.sum(axis=1))
    assert set(seen) <= set(LENGTHS) and sum(seen) < count + 8
