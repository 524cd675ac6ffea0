"""Moments of a normal distribution."""

import math
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.maps.normal import principal_root

MAX_TABLE = 1 << 25


def moment(powers: Any, cov: Any, mean: Any = None) -> float:
    """E[x_1^p_1 ... x_d^p_d] for x ~ N(mean, cov).

    By the recursion of Isserlis, E[x_i g] = mean_i E[g] + sum_j cov_ij E[dg/dx_j], over a table of all lower
    moments, of which there are prod(p_i + 1).

    >>> moment([2, 2], [[1, 0.5], [0.5, 1]])
    1.5
    """
    powers = [checks.whole("a power", power, 0) for power in np.ravel(powers).tolist()]
    strip = units.Stripper()
    mean, cov = strip("mean", mean), strip("cov", cov, 2)
    principal_root("cov", cov, len(powers))
    mean = np.zeros(len(powers)) if mean is None else checks.floats("mean", mean)
    if mean.shape != (len(powers),):
        raise ValueError(f"mean has shape {mean.shape}: pass one number for each of the {len(powers)} powers.")
    if (size := math.prod(power + 1 for power in powers)) > MAX_TABLE:
        raise ValueError(
            f"powers {powers} need {size:,} lower moments, and the limit is {MAX_TABLE:,}: use gpuint.expect."
        )
    used, cov, table = [i for i, power in enumerate(powers) if power], np.asarray(cov, float), np.ones(())
    with np.errstate(all="ignore"):
        for count, i in enumerate(used):
            layers = [table]
            for k in range(powers[i]):
                layer = mean[i] * layers[k] + k * cov[i, i] * layers[k - 1]
                for axis, j in enumerate(used[:count]):
                    np.moveaxis(layer, axis, -1)[..., 1:] += (
                        cov[i, j] * np.arange(1, powers[j] + 1) * np.moveaxis(layers[k], axis, -1)[..., :-1]
                    )
                layers.append(layer)
            table = np.stack(layers, axis=-1)
    if not np.isfinite(table.flat[-1]):
        raise OverflowError(f"the moment with powers {powers} does not fit a float: scale the variables.")
    units.warn_dropped(strip.units, stacklevel=2)
    return float(table.flat[-1])
