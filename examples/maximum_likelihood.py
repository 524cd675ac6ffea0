"""A logistic mixed model with 300 groups, fitted by maximum likelihood: one integral a group, and their gradients."""

import numpy as np
from scipy import optimize, special

import gpuint

rng = np.random.default_rng(0)
covariate = rng.normal(size=(300, 8))
outcome = rng.random((300, 8)) < special.expit(-0.5 + 0.8 * covariate + 1.2 * rng.normal(size=(300, 1)))


def log_likelihood(u: np.ndarray, parameters: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of one group, given its random effect."""
    eta = parameters[0] + parameters[1] * x + parameters[2] * u[:, None]
    return np.sum(y * eta - np.logaddexp(0, eta), axis=1)


def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
    args = parameters, gpuint.Batch(covariate), gpuint.Batch(outcome)
    groups = gpuint.expect(log_likelihood, gpuint.Normal(0, std=1), args=args, log=True, grad=(0,), rtol=1e-5, seed=1)
    likelihood = groups.prod()
    return -likelihood.log_value, -likelihood.log_grad[0].value


fit = optimize.minimize(objective, [0.1, 0.1, 1], jac=True, method="L-BFGS-B", options={"gtol": 1e-2})
print(fit.x, -fit.fun)


def by_hermite(parameters: np.ndarray) -> float:
    nodes, weights = special.roots_hermitenorm(100)
    logs = [log_likelihood(nodes, parameters, *group) for group in zip(covariate, outcome, strict=True)]
    return -special.logsumexp(logs, axis=1, b=weights / weights.sum()).sum()


assert np.abs(fit.x - optimize.minimize(by_hermite, fit.x).x).max() < 1e-3
