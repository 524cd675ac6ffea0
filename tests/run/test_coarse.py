"""Points far from zero, for their spread, are rounded by more than the floor of the error allows for."""

import numpy as np
import pytest
from scipy import special, stats

from gpuint import Density, Normal, ReliabilityWarning, expect, integrate
from tests.helpers import assert_covers

SINGLE = {"dtype": "float32"}
METHODS = pytest.mark.parametrize("method", ["qmc", "stratified", "vegas", "auto"])


@METHODS
@pytest.mark.parametrize(
    ("call", "f", "domain", "options"),
    [
        (expect, lambda x: (x - 1e4) ** 2, stats.norm(1e4, 0.01), SINGLE),
        (expect, lambda x: x > 1e4 + 0.005, Normal(1e4, std=0.01), SINGLE),
        (expect, lambda x: (x - 1e4) ** 2, Normal(1e4, std=1e-5), SINGLE),
        (expect, lambda x: (x - 1e4) ** 2, Density(lambda x: -5e3 * (x - 1e4) ** 2, (9999.9, 10000.1)), SINGLE),
        (integrate, lambda x: x[:, 0] * (x[:, 1] - 1e4), [(0, 1), (1e4 + 0.1, 1e4 + 0.2)], SINGLE),
        (integrate, lambda x: x - 1.7e9, (1.7e9, 1.7e9 + 1000), SINGLE),
        (integrate, lambda x: (x - 1e15) ** 2, (1e15, 1e15 + 10), {}),
    ],
    ids=["moment", "step", "one float", "density", "limits", "seconds since 1970", "float64"],
)
def test_rounding_that_counts_warns(call, f, domain, options, method, cpu):
    with pytest.warns(ReliabilityWarning) as caught:
        result = call(f, domain, method=method, n=2**15, seed=1, **options, **cpu)
    assert not result.reliable
    (message,) = (str(each.message) for each in caught if "far from zero" in str(each.message))
    assert ('dtype="float64"' in message) == bool(options)


@METHODS
@pytest.mark.parametrize(
    ("call", "f", "domain", "options", "truth"),
    [
        (expect, lambda x: x, Normal(3000, std=1), SINGLE, 3000),
        (expect, lambda x: x, Density(lambda x: -0.5 * (x - 3000) ** 2, (2990, 3010)), SINGLE, 3000),
        (expect, lambda x: x[:, 0] - 3e5 + special.ndtr(x[:, 1]), Normal([3e5, 0], std=[0, 1]), SINGLE, 0.5),
        (expect, lambda x: np.abs(x - 1e6) < 1e3, stats.randint(10**6 - 2000, 10**6 + 2000), SINGLE, 1999 / 4000),
        (integrate, lambda x: x[:, 1], [(1e4, 1e4 + 1), (0, 1)], SINGLE, 0.5),
        (integrate, lambda x: x - 1e4, (1e4 + 0.1, 1e4 + 0.2), {}, 0.015),
    ],
    ids=["a large mean", "under a density", "a fixed axis", "counts", "an idle axis", "float64"],
)
def test_rounding_that_does_not_count_passes(call, f, domain, options, truth, method):
    result = call(f, domain, method=method, n=2**15, seed=1, **options)
    assert result.reliable
    assert_covers(result, truth)
