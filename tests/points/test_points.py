import dataclasses

import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint.compiler.cpu import jit
from gpuint.compiler.primitives import Index, Table
from gpuint.compiler.trace.tracer import operate
from gpuint.points.philox import Random, philox, round_keys
from gpuint.points.sobol import Sobol, direction_numbers, reversed_points
from gpuint.points.strata import Boxes, Cells, Latin, Owners, cuts_for
from gpuint.points.unit import digits, from_bits, radix
from tests.helpers import kept_by_kernel

DIM = 5
WORDS = np.random.default_rng(0).integers(1 << 32, size=64, dtype=np.uint32)
RANDOM = Random.of(WORDS)
HALVES = np.array([[0.0] * DIM, [0.25] + [0.0] * (DIM - 1)]), np.array([[0.25] + [1.0] * (DIM - 1), [1.0] * DIM])
GENERATORS = {
    "philox": RANDOM,
    "sobol": Sobol(WORDS[:1], Table(WORDS[1:])),
    "cells": Cells.of(RANDOM, np.array([8, 8, 4, 4, 4])),
    "boxes": Boxes.of(RANDOM, *HALVES, np.array([1024, 3072])),
    "latin": Latin.of(RANDOM, 12, DIM, 4),
}


def indices(start, stop, stream=0):
    return Index.of(np.full(stop - start, stream), np.arange(start, stop, dtype=np.uint64))


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [  # published with Random123
        ("0 0 0 0", "0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 4, "ffffffff " * 2, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        ("243f6a88 85a308d3 13198a2e 03707344", "a4093822 299f31d0", "d16cfe09 94fdcceb 5001e420 24126ea1"),
    ],
)
def test_philox_known_answers(counter, key, output):
    counter, key, output = ([int(word, 16) for word in text.split()] for text in (counter, key, output))
    c0, c1, c2, c3 = np.array(counter, np.uint32)[:, None]
    found = philox(round_keys(*key), c0, c1, c3)(c2)
    assert [int(word[0]) for word in found] == output


@pytest.mark.parametrize(("dim", "count"), [(40, 1 << 14), (21201, 64)])
def test_unscrambled_sobol_is_scipys(dim, count):
    order = np.arange(count)
    ours = operate("reverse_bits", reversed_points(Index.of(0 * order, order ^ (order >> 1)), dim)) / 2**32
    np.testing.assert_array_equal(ours, stats.qmc.Sobol(dim, scramble=False, bits=32).random(count))


def test_high_direction_numbers_are_scipys():
    np.testing.assert_array_equal(direction_numbers(21201).T, stats.qmc.Sobol(21201, scramble=False, bits=32)._sv)
    powers = Index.of(np.zeros(32), 1 << np.arange(32))
    np.testing.assert_array_equal(operate("reverse_bits", reversed_points(powers, 9)), direction_numbers(9))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", GENERATORS)
class TestEveryGenerator:
    def test_compiled_points_are_numpys_bit_for_bit(self, name, dtype):
        def function(points, at):
            units = enumerate(points(at, DIM, np.dtype(dtype)))
            return {f"{k} {field}": getattr(unit, field) for k, unit in units for field in ("u", "rest")}

        for start in (7, 2**32 - 50, 2**45 + 3) if name in ("philox", "sobol") else (7,):
            found = kept_by_kernel(function, GENERATORS[name], [2, start, start + 200], dtype)
            for key, expected in function(GENERATORS[name], indices(start, start + 200, 2)).items():
                assert found[key].dtype == expected.dtype == dtype
                np.testing.assert_array_equal(found[key], expected)

    def test_points_are_uniform_and_uncorrelated(self, name, dtype):
        for unit in GENERATORS[name](indices(0, 4096), DIM, np.dtype(dtype)):
            np.testing.assert_allclose(unit.u + unit.rest, 1, rtol=4 * np.finfo(dtype).eps)
            assert min(stats.kstest(column, "uniform").pvalue for column in unit.u.T) > 1e-7
            assert np.abs(np.corrcoef(unit.u.T) - np.eye(DIM)).max() < 6 / 64


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("vector_bytes", "registers"), [(16, 16), (16, 32), (32, 16), (64, 32)])
def test_philox_keeps_its_lanes_in_order_at_every_width(vector_bytes, registers, dtype, monkeypatch):
    processor = dataclasses.replace(jit.host(), instructions="other", vector_bytes=vector_bytes, registers=registers)
    monkeypatch.setattr(jit, "host", lambda: processor)

    def function(random, at):  # a number of its own for each point
        return {"words": random.words(at, 9, at.lane.astype(np.uint32))}

    found = kept_by_kernel(function, RANDOM, [2, 7, 207], dtype)
    np.testing.assert_array_equal(found["words"], function(RANDOM, indices(7, 207, 2))["words"])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_extreme_bits_stay_inside_and_reach_far_into_both_tails(dtype):
    words = np.tile(np.array([0, 0xFFFFFFFF], np.uint32), (4096, 1))
    unit = from_bits(words, indices(0, 4096), WORDS[0], np.dtype(dtype))
    assert 0 < min(unit.u.min(), unit.rest.min()) <= max(unit.u.max(), unit.rest.max()) < 1
    assert max(unit.u[:, 0].min(), unit.rest[:, 1].min()) < 2.0**-40


@pytest.mark.parametrize("name", ["philox", "sobol"])
def test_indices_past_32_bits_give_new_points(name):
    u = np.concatenate(
        [GENERATORS[name](indices(k << 32, (k << 32) + 512), DIM, np.dtype(float))[0].u for k in (0, 1, 2, 999)]
    )
    assert 0 < u.min() < u.max() < 1
    assert len(np.unique(np.floor(u * 2**16), axis=0)) == len(u)


def test_scrambled_sobol_is_still_a_net():
    u = GENERATORS["sobol"](indices(0, 1024, 1), DIM, np.dtype(float))[0].u
    for bits in range(11):
        assert len(np.unique(np.floor(u[:, :2] * [2**bits, 2 ** (10 - bits)]), axis=0)) == 1024


def test_scramble_has_the_variance_of_owens():
    """For f(x) = x that is 1 / (12 n^3)."""
    result = gpuint.integrate(lambda x: x, (0, 1), method=gpuint.QMC(2048), n=2048 * 256, seed=1)
    assert result.stderr**2 * 2048 * 12 * 256**3 == pytest.approx(1, abs=6 * (2 / 2048) ** 0.5)


def test_latin_points_fill_each_slice_once():
    u = Latin.of(RANDOM, 6, 20, 1)(indices(0, 64), 20, np.dtype(float))[0].u
    assert len(np.unique(np.floor(2 * u[:, :6]), axis=0)) == 64
    np.testing.assert_array_equal(np.sort(np.floor(64 * u[:, 6:]), axis=0).T, np.tile(np.arange(64), (14, 1)))


@pytest.mark.parametrize("bases", [[7], [3, 1, 5], [1021, 1019, 1013], [2] * 30])
def test_digits(bases):
    total = int(np.prod(bases))
    numbers = np.append(np.random.default_rng(1).integers(total, size=500), [0, total - 1])
    np.testing.assert_array_equal(
        digits(numbers.astype(np.uint64), *radix(np.array(bases))).T, np.unravel_index(numbers, bases)
    )


@pytest.mark.parametrize("dim", [1, 2, 3, 8, 40])
def test_cuts_use_at_least_half_of_the_cells(dim):
    for cells in (1, 7, 1000, 4096, 10**6):
        assert cells / 2 < cuts_for(cells, dim).prod() <= cells


@pytest.mark.parametrize("most", [1, 3, 100])
def test_indices_are_shared_out_among_cells_in_order(most):
    counts = np.random.default_rng(most).integers(1, most + 1, 300)
    owners, expected = Owners.of(counts), np.repeat(np.arange(300), counts)
    np.testing.assert_array_equal(owners.at(indices(0, len(expected))), expected)
    found = kept_by_kernel(lambda owners, at: {"cell": owners.at(at)}, owners, [0, 0, len(expected)], float)
    np.testing.assert_array_equal(found["cell"], expected)
