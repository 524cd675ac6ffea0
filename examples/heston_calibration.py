"""Heston's model fitted to five prices by least squares. A frozen method and one seed make the prices smooth."""

import numpy as np
from scipy import optimize

import gpuint

steps, strikes = 12, np.array([80.0, 90, 100, 110, 120])
noise, known = gpuint.Normal.standard(2 * steps), np.array([0.04, 0.2, -0.6])


def calls(z: np.ndarray, variance: float, xi: float, rho: float) -> np.ndarray:
    x, v = np.zeros(len(z)), np.full(len(z), variance)
    for i in range(steps):
        root = np.sqrt(np.maximum(v, 0) / steps)
        x = x + root * z[:, 2 * i] - root**2 / 2
        v = v + 2 * (variance - v) / steps + xi * root * (rho * z[:, 2 * i] + np.sqrt(1 - rho**2) * z[:, 2 * i + 1])
    return np.maximum(100 * np.exp(x)[:, None] - strikes, 0)


market = gpuint.expect(calls, noise, args=tuple(known), n=2**22, method="qmc", seed=0).value
start = (0.06, 0.1, -0.3)
frozen = gpuint.expect(calls, noise, args=start, n=2**18, seed=1).adapted


def errors(parameters: np.ndarray) -> np.ndarray:
    return gpuint.expect(calls, noise, args=tuple(parameters), method=frozen, seed=1).value - market


fit = optimize.least_squares(errors, start, bounds=([0.01, 0.01, -0.95], [1, 0.4, 0.95]), diff_step=1e-3, ftol=1e-4)
print(fit.x, fit.fun)

# Five prices tell the product of xi and rho, which sets the skew, far better than either.
assert abs(fit.x[0] - known[0]) < 1e-3 and abs(fit.x[1] * fit.x[2] - known[1] * known[2]) < 0.01
