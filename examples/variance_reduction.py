"""A rare event by importance sampling, and one integral by four estimators."""

import numpy as np
from scipy import special, stats

import gpuint

shifted = gpuint.Importance(stats.expon(loc=5, scale=0.2))
tail = gpuint.expect(lambda z: z > 5, gpuint.Normal(0, std=1), method=shifted, rtol=1e-4, seed=1)
print("P(Z > 5) =", tail)
assert abs(tail.value - special.ndtr(-5)) < 6 * tail.stderr


def under_the_curve(x: np.ndarray) -> np.ndarray:
    return x[:, 1] < 1 / (1 + x[:, 0])


square, budget = [(0, 1)] * 2, {"n": 100_000, "seed": 1}
below_the_chord = (lambda x: x[:, 1] < 1 - x[:, 0] / 2, 3 / 4)
estimates = {
    "plain": gpuint.integrate(under_the_curve, square, method="mc", **budget),
    "antithetic": gpuint.integrate(under_the_curve, square, method=gpuint.MonteCarlo(antithetic=True), **budget),
    "control variate": gpuint.integrate(under_the_curve, square, method="mc", control=below_the_chord, **budget),
    # The second coordinate is integrated out by hand.
    "Rao-Blackwellised": gpuint.integrate(lambda x: 1 / (1 + x), (0, 1), method="mc", **budget),
}
for name, (value, stderr) in estimates.items():
    print(f"{name:18} log 2 = {value:.5f} +/- {stderr:.5f}")
    assert abs(value - np.log(2)) < 6 * stderr
