"""Fitting a Poisson mixed model by its marginal likelihood."""

import numpy as np
from scipy import optimize, special

import gpuint

# Five groups of four counts: y ~ Poisson(exp(mu + sigma u)), with a standard normal u for each group.
y = np.array([[2, 1, 0, 3], [7, 5, 9, 6], [1, 0, 1, 2], [4, 3, 6, 2], [12, 9, 14, 11]])


def log_terms(u: np.ndarray, mu: float, sigma: float) -> np.ndarray:
    eta = mu + sigma * u
    return y.sum(axis=1) * eta - 4 * np.exp(eta)


def log_likelihood(u: np.ndarray, mu: float, sigma: float) -> np.ndarray:
    return log_terms(u, mu, sigma).sum(axis=1)


def loss(theta: np.ndarray) -> float:
    # With a fixed seed and budget the estimate is smooth in theta, and nothing is compiled again.
    effects = gpuint.Normal.standard(5)
    return -gpuint.expect(
        log_likelihood, effects, args=tuple(theta), log=True, method="laplace", n=2**15, seed=1
    ).log_value


fit = optimize.minimize(loss, [1, 1], options={"eps": 1e-5, "gtol": 1e-3})
print(f"mu = {fit.x[0]:.3f}, sigma = {fit.x[1]:.3f}")

# These groups are independent, so one-dimensional quadrature gives the answer too.
nodes, weights = special.roots_hermitenorm(400)
exact = optimize.minimize(lambda theta: -np.log(weights @ np.exp(log_terms(nodes[:, None], *theta))).sum(), [1, 1])
assert np.allclose(fit.x, exact.x, atol=0.01)
