import numpy as np
import pytest

import gpuint
from tests.compiler.realistic import REALISTIC
from tests.helpers import assert_covers, cube, quietly


@pytest.mark.parametrize("name", REALISTIC)
def test_against_a_plain_numpy_loop(name):
    f, dim, normal = REALISTIC[name]
    rng = np.random.default_rng(1)
    values = f((rng.standard_normal if normal else rng.random)((50_000, dim)))
    call, domain = (gpuint.expect, gpuint.Normal.standard(dim)) if normal else (gpuint.integrate, cube(dim))
    with quietly():
        result = call(f, domain, method="qmc", n=2**17, seed=1, engine="compiled")
    assert result.engine == "compiled", result.explain()
    assert_covers(result, values.mean(), values.std() / len(values) ** 0.5)
