"""Points that a kernel leaves to NumPy."""

import math

import numpy as np
import pytest

import gpuint
from tests.helpers import assert_covers, cube, is_traced, quietly

RUN = {"vectorized": False, "seed": 1, "n": 2**14}


def three_in_a_band(x, width, seen=None):
    """And 1 + x[1] outside it. The kernel cannot catch the error."""
    if seen is not None and not is_traced(x):
        seen.append(x[0])
    try:
        math.log(abs(x[0] - 0.4) - width / 2)
    except ValueError:
        return 3.0
    return 1.0 + x[1]


@pytest.mark.parametrize(
    "options",
    [{"method": "mc", "n": 30_001}, {"method": "qmc", "on_nan": "zero"}, {"method": gpuint.Vegas("strata")}],
    ids=["ragged", "replicates", "bins and kept values"],
)
def test_rare_faults_cost_their_groups_and_change_no_sum(options):
    seen, options = [], RUN | options
    found = gpuint.integrate(
        lambda x: three_in_a_band(x, 0.002, seen), cube(2), engine="compiled", device="cpu", **options
    )
    expected = gpuint.integrate(three_in_a_band, cube(2), args=(0.002,), engine="arrays", device="cpu", **options)
    np.testing.assert_allclose(tuple(found), tuple(expected), rtol=1e-7)
    assert_covers(found, 1.503)
    assert 0 < len(seen) < found.n_evals / 2
    assert "left some points to NumPy" in found.explain()


def test_an_emulated_gpu_mends_its_runs(fake_gpu):
    options = RUN | {"args": (0.002,), "method": "mc", "n": 6001}
    found = gpuint.integrate(three_in_a_band, cube(2), engine="compiled", device="cuda", **options)
    expected = gpuint.integrate(three_in_a_band, cube(2), engine="arrays", device="cpu", **options)
    np.testing.assert_allclose(tuple(found), tuple(expected), rtol=1e-9)
    assert "left some points to NumPy" in found.explain()


def test_the_bits_do_not_depend_on_the_pieces(monkeypatch):
    def solve():
        options = RUN | {"method": "mc", "n": 2**17, "device": "cpu"}
        return tuple(gpuint.integrate(three_in_a_band, cube(2), args=(3e-4,), **options))

    whole = solve()
    monkeypatch.setattr("gpuint.run.workers.local._piece_size", lambda *args, **kwargs: 16)
    assert solve() == whole


def test_many_faults_end_the_kernel():
    options = RUN | {"args": (0.3,), "method": "mc", "device": "cpu"}
    result = gpuint.integrate(three_in_a_band, cube(2), **options | {"n": 40_000})
    assert_covers(result, 1.95)
    assert result.engine == "arrays"
    with pytest.raises(gpuint.IntegrandError, match="many points"):
        gpuint.integrate(three_in_a_band, cube(2), engine="compiled", **options)


def test_a_nan_among_mended_points_is_reported():
    def f(x):
        return three_in_a_band(x, 0.004) * np.where(x[1] > 0.9995, np.nan, 1.0)

    with quietly(), pytest.raises(gpuint.IntegrandError, match="returned nan") as caught:
        gpuint.integrate(f, cube(2), engine="compiled", method="qmc", **RUN)
    assert caught.value.point[1] > 0.9995
