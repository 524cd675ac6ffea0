"""The volume of the 20-ball, and why plain Monte Carlo fails there."""

import math
import warnings

import numpy as np

import gpuint

volume, cube = math.pi**10 / math.factorial(10), [(-1, 1)] * 20


def inside(x: np.ndarray) -> np.ndarray:
    return np.sum(x**2, axis=1) < 1


# The ball fills 2.5e-8 of the cube, so a million even points are unlikely to hit it. The result says so.
with warnings.catch_warnings():
    warnings.simplefilter("ignore", gpuint.ReliabilityWarning)
    plain = gpuint.integrate(inside, cube, method="mc", n=1e6, seed=1)
print(plain)
assert not plain.reliable

# Nearly all of the volume lies just under the surface, and so do the points of this normal distribution.
shell = gpuint.Importance(gpuint.Normal(np.zeros(20), std=20**-0.5))
guided = gpuint.integrate(inside, cube, method=shell, n=1e6, seed=1)
print(guided, f"exact {volume:.6f}", sep="\n")
assert abs(guided.value - volume) < 6 * guided.stderr
