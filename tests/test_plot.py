import numpy as np
import pytest
from matplotlib.figure import Figure

import gpuint
from gpuint import plot


@pytest.fixture(scope="module")
def result():
    bins = gpuint.Histogram(lambda x: x[:, 0], [0, 0.5, 2])
    return gpuint.integrate(
        lambda x: x[:, 0] * x[:, 1], [(0, 2), (0, 1)], method="vegas", n=2**18, histograms=[bins], seed=1
    )


def test_the_band_ends_on_the_interval(result):
    ax = Figure().subplots()
    assert plot.convergence(result, ax) is ax
    band = next(each for each in ax.collections if "interval" in each.get_label()).get_paths()[0].vertices
    ends = band[band[:, 0] == result.n_evals, 1]
    assert (ends.min(), ends.max()) == pytest.approx(result.interval)


def test_the_grid_is_in_the_boxs_coordinates(result):
    ax = plot.grid(result, Figure().subplots())
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 2), (0, 1))


def test_a_histogram_is_a_density(result):
    ax = plot.histogram(result, Figure().subplots())
    np.testing.assert_allclose(ax.patches[0].get_data().values, [0.125, 0.625], rtol=0.01)


@pytest.mark.parametrize("draw", [plot.grid, plot.histogram])
def test_nothing_to_draw(draw):
    with pytest.raises(ValueError, match="the result has no"):
        draw(gpuint.integrate(np.exp, (0, 1), method="mc", n=4096))
