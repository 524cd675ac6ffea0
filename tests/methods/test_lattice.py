import math

import numpy as np
import pytest
from scipy.special import i0, zeta

import gpuint
from gpuint import Lattice, integrate
from gpuint.compiler.primitives import Index, Table
from gpuint.points.lattice import WORDS, ShiftedLattice, generating_vector
from tests.helpers import assert_covers, cube, quietly
from tools import build_lattice


def worst_case_error(z, n):
    """Squared, in the Korobov space that the vector was built for, by its definition."""
    points = np.arange(n)[:, None] * z.astype(int) % n / n
    return np.prod(1 + 0.3 * build_lattice.kernel(points), axis=1).mean() - 1


def test_each_power_of_two_of_points_is_a_lattice():
    at = Index.of(np.zeros(256), np.arange(256))
    (unit,) = ShiftedLattice(Table(np.zeros(3 * WORDS, np.uint32)), "flat")(at, 3, np.dtype(float))
    for n in (16, 256):
        expected = {tuple(i * generating_vector(3).astype(int) % n) for i in range(n)}
        assert set(map(tuple, np.rint(unit.u[:n] * n).astype(int))) == expected


@pytest.mark.parametrize("n", [2**8, 2**12, 2**16])
def test_the_stored_vector_beats_most_random_ones(n):
    others = np.random.default_rng(0).integers(n, size=(9, 5)) | 1
    assert worst_case_error(generating_vector(5), n) < np.median([worst_case_error(z, n) for z in others])


def test_the_script_finds_the_best_component_for_one_size():
    second = build_lattice.generating_vector(2, most=7)
    best = min(worst_case_error(np.array([1, z]), 128) for z in range(3, 128, 2))
    assert worst_case_error(second, 128) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize(("transform", "error"), [("tent", 1e-6), ("korobov1", 1e-6), ("korobov3", 1e-10)])
def test_a_smooth_function(transform, error, engine):
    result = integrate(lambda x: np.exp(x.sum(axis=1)), cube(2), method=Lattice(transform), n=2**16, seed=1, **engine)
    assert_covers(result, (math.e - 1) ** 2, uncertainty=1e-15)
    assert result.stderr < error and result.method == "lattice"


def test_a_periodic_function_needs_no_map():
    result = integrate(lambda x: np.exp(np.cos(x).sum(axis=1)), [(0, 2 * np.pi)] * 2, method=Lattice("none"), n=2**15)
    assert_covers(result, (2 * np.pi * i0(1)) ** 2, uncertainty=1e-14)
    assert result.stderr < 1e-11


@pytest.mark.parametrize("limits", [(0, 1), (-1, 0)])
def test_a_singular_end_is_approached_and_never_hit(limits, cpu):
    result = integrate(lambda x: np.abs(x) ** -0.5, limits, method=Lattice("korobov5"), rtol=1e-10, seed=1, **cpu)
    assert result.value == pytest.approx(2, rel=3e-10)


@pytest.mark.parametrize("transform", ["none", "tent", "korobov2"])
def test_shifts_do_not_tie_on_a_step(transform):
    """Each step lies a fiftieth of a gap from a point of the lattice, where 16 plain shifts mostly agree."""
    misses = 0
    for seed in range(60):
        edge = (70 + 2 * seed + 0.02) / 256
        with quietly():
            low, high = integrate(
                lambda x, a=edge: x > a, (0, 1), method=Lattice(transform), n=2**12, seed=seed
            ).interval
        misses += not low <= 1 - edge <= high
    assert misses <= 12


def test_it_goes_through_a_laplace_fit():
    def log_f(x):
        return -np.sum(np.cosh(x - 30), axis=1)

    result = integrate(log_f, [(-np.inf, np.inf)] * 2, log=True, method="lattice", rtol=1e-8, seed=1)
    assert result.value == pytest.approx((2 * 0.42102443824070833) ** 2, rel=3e-8)  # twice Bessel's K0(1), squared
    assert "lattice, through laplace" in result.explain().split("Chose")[-1]


def test_auto_takes_a_lattice_for_a_singular_corner():
    result = integrate(lambda x: 1 / (1 - x.prod(axis=1)), cube(4), n=2**21, seed=1)
    assert_covers(result, zeta(4))
    assert result.method == "lattice" and result.stderr < 1e-7


def test_many_dimensions_float32_and_the_number_of_shifts():
    options = {"method": Lattice("tent", shifts=8), "n": 2**13, "dtype": "float32", "seed": 1}
    result = gpuint.expect(lambda z: np.mean(z * z, axis=1), gpuint.Normal.standard(300), **options)
    assert_covers(result, 1, sigmas=9)
    assert "in 8 replicates" in result.explain()


@pytest.mark.parametrize(("options", "name"), [({"transform": "baker"}, "transform"), ({"shifts": 1}, "shifts")])
def test_bad_options(options, name):
    with pytest.raises(ValueError, match=name):
        Lattice(**options)
