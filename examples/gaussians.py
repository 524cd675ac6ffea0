"""A Gaussian's normalizer and one of its moments, in closed form and by Monte Carlo."""

import numpy as np

import gpuint
from gpuint import gaussian

A = np.array([[1, 0.5], [0.5, 2]])
cov = np.linalg.inv(2 * A)

normalizer = gpuint.integrate(
    lambda x: -np.sum(x @ A * x, axis=1), [(-np.inf, np.inf)] * 2, log=True, method="mc", n=1e6, seed=1
)
print(f"normalizer {gaussian.normalizer(A):.6f}, and by Monte Carlo {normalizer}")
assert np.isclose(gaussian.normalizer(A), 2 * np.pi / np.sqrt(7))
assert abs(normalizer.value - gaussian.normalizer(A)) < 6 * normalizer.stderr

moment = gpuint.expect(lambda x: x[:, 0] ** 4 * x[:, 1] ** 2, gpuint.Normal([0, 0], cov), method="mc", n=1e8, seed=1)
print(f"E[x^4 y^2] {gaussian.moment([4, 2], cov):.6f}, and by Monte Carlo {moment}")
assert np.isclose(gaussian.moment([4, 2], cov), 144 / 343)
assert abs(moment.value - 144 / 343) < 6 * moment.stderr
