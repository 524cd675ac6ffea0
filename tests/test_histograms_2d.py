"""Histograms in two dimensions, with several entries a point, with args, and with tolerances."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from gpuint import ConvergenceWarning, Histogram, IntegrandError, integrate, plot
from tests.helpers import cube

SMALL = {"method": "mc", "n": 8192, "seed": 1}
HALVES, ROWS, COLUMNS = [0, 0.5, 1], np.array([0.2, 0.45, 0.9]), np.linspace(0.1, 0.7, 4)
BINS = np.outer(np.diff(ROWS**2), np.diff(COLUMNS**2)) / 4


def product(x):
    return x[:, 0] * x[:, 1]


def assert_near(values, stderr, truth):
    assert np.shape(values) == np.shape(stderr) == np.shape(truth)
    assert np.all(np.abs(values - np.asarray(truth)) <= 6 * np.asarray(stderr))


def test_bins_underflow_and_overflow(engine):
    histograms = [Histogram(lambda x: x, (ROWS, COLUMNS)), Histogram(lambda x: x, HALVES)]
    result = integrate(product, cube(2), histograms=histograms, **SMALL, **engine)
    plane, each = result.histograms
    assert_near(plane.values, plane.stderr, BINS)
    above = (1 - 0.2**2) * (1 - 0.1**2) / 4  # both first edges
    assert_near(*plane.underflow, 1 / 4 - above)
    assert_near(*plane.overflow, above - BINS.sum())
    assert plane.values.sum() + plane.underflow[0] + plane.overflow[0] == pytest.approx(result.value, rel=1e-12)
    assert_near(each.values, each.stderr, [1 / 8, 3 / 8])
    assert each.values.sum() == pytest.approx(2 * result.value, rel=1e-12)


def test_entries_of_one_point_in_one_bin_are_not_independent(cpu):
    histograms = [Histogram(lambda x: x[:, 0], HALVES), Histogram(lambda x: x[:, [0, 0, 0]], HALVES)]
    once, thrice = integrate(product, cube(2), histograms=histograms, **SMALL, **cpu).histograms
    assert thrice.values == pytest.approx(3 * once.values)
    assert thrice.stderr == pytest.approx(3 * once.stderr, rel=0.01)


def test_several_pairs_a_point_and_several_outputs(cpu):
    mirrored = Histogram(lambda x: np.stack([x, 1 - x], axis=1), (HALVES, HALVES))
    result = integrate(lambda x: {"xy": product(x), "x": x}, cube(2), histograms=[mirrored], **SMALL, **cpu)
    filled = result["xy"].histograms[0]
    assert_near(filled.values, filled.stderr, np.array([[10, 6], [6, 10]]) / 64)
    assert_near(result.histograms[0].values["x"], result.histograms[0].stderr["x"], np.full((2, 2, 2), 1 / 4))


def test_an_observable_gets_args_only_if_it_needs_them(cpu):
    histograms = [Histogram(lambda x, a: a * x[:, 0], [0, 1, 2]), Histogram(lambda x, k=1: x[:, k], HALVES)]
    result = integrate(lambda x, a: a * product(x), cube(2), args=(2.0,), histograms=histograms, **SMALL, **cpu)
    for filled in result.histograms:
        assert_near(filled.values, filled.stderr, [1 / 8, 3 / 8])


@pytest.mark.parametrize("tolerance", [{"rtol": 0.05}, {"rtol": 0, "atol": 3e-4}])
def test_bins_take_part_in_stopping(tolerance):
    histogram = Histogram(lambda x: x, (ROWS, COLUMNS), **tolerance)
    result = integrate(product, cube(2), histograms=[histogram], method="mc", rtol=0.1, seed=1, engine="arrays")
    filled = result.histograms[0]
    assert np.all(1.95 * filled.stderr <= np.maximum(tolerance["rtol"] * filled.values, tolerance.get("atol", 0)))
    assert_near(filled.values, filled.stderr, BINS)


def test_a_budget_too_small_for_the_bins():
    with pytest.warns(ConvergenceWarning, match="too wide"):
        result = integrate(product, cube(2), histograms=[Histogram(product, HALVES, rtol=1e-4)], **SMALL)
    assert not result.converged


def test_the_picture_has_the_first_observable_across():
    result = integrate(product, cube(2), histograms=[Histogram(lambda x: x, (ROWS, COLUMNS))], **SMALL)
    ax = plot.histogram(result, Figure().subplots(), density=False)
    mesh, dots = ax.collections
    assert_near(np.asarray(mesh.get_array()).T, result.histograms[0].stderr, BINS)
    assert mesh.get_coordinates()[0, :, 0].tolist() == ROWS.tolist()
    assert len(dots.get_sizes()) == BINS.size


@pytest.mark.parametrize(
    ("observable", "edges", "options", "error", "message"),
    [
        (product, (HALVES, HALVES), {}, IntegrandError, r"\(n, 2\) or \(n, k, 2\)"),
        (lambda x: np.tile(x, 17), HALVES, {}, IntegrandError, "k <= 32"),
        (lambda x: x, (HALVES, [1, 0]), {}, ValueError, r"edges\[1\]"),
        (lambda x: x, (range(400), range(400)), {}, ValueError, "at most 100,000"),
        (product, HALVES, {"rtol": -1}, ValueError, "rtol is -1"),
        (product, HALVES, {"atol": 0}, ValueError, "no bin can meet"),
    ],
)
def test_bad_histograms(observable, edges, options, error, message):
    with pytest.raises(error, match=message):
        integrate(product, cube(2), histograms=[Histogram(observable, edges, **options)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpuint.ReliabilityWarning")
@pytest.mark.parametrize(
    ("method", "rtol"), [("mc", None), ("qmc", None), ("stratified", None), ("vegas", None), ("qmc", 0.03)]
)
def test_bins_cover(method, rtol):
    """Within as many errors as the interval of the whole. At a true rate of 95%, 0.87 is five deviations away."""
    histograms = [Histogram(lambda x: x, (ROWS, COLUMNS), rtol=rtol), Histogram(lambda x: x, ROWS)]
    truth, covered = np.append(BINS, np.diff(ROWS**2) / 2), []
    options = {"rtol": 0.1} if rtol else {"n": 16384}
    for seed in range(200):
        result = integrate(
            product, cube(2), histograms=histograms, method=method, seed=seed, engine="arrays", **options
        )
        values, stderr = (np.append(*(getattr(h, name) for h in result.histograms)) for name in ("values", "stderr"))
        covered.append(np.abs(values - truth) <= (result.interval[1] - result.value) / result.stderr * stderr)
    # On strata a bin's error rests on the few cells that its edges cut, and it covers about nine times in ten.
    assert np.mean(covered, axis=0).min() >= (0.8 if method == "stratified" else 0.87)
