"""Value at risk and expected shortfall of a credit portfolio, beside their exact values."""

import numpy as np
from scipy import stats

import gpuint

names, correlation, barrier = 250, 0.2, stats.norm.ppf(0.01)
levels = np.array([0.99, 0.999])


def defaults(z: np.ndarray) -> np.ndarray:
    """One common factor, and one normal for each name."""
    return (correlation**0.5 * z[:, :1] + (1 - correlation) ** 0.5 * z[:, 1:] < barrier).sum(axis=1)


inputs = gpuint.Normal.standard(1 + names)
var = gpuint.quantile(defaults, inputs, levels, seed=1)
shortfall = gpuint.tail_mean(defaults, inputs, levels, rtol=0.01, seed=1)
print(var, shortfall, sep="\n")

# Given the factor, the count is binomial (Vasicek's model), so one quadrature gives its law.
factor, weights = np.polynomial.hermite_e.hermegauss(120)
counts, chance = np.arange(names + 1), stats.norm.cdf((barrier - correlation**0.5 * factor) / (1 - correlation) ** 0.5)
law = weights @ stats.binom.pmf(counts, names, chance[:, None]) / weights.sum()
exact_var = np.searchsorted(law.cumsum(), levels)
exact_shortfall = exact_var + np.maximum(counts - exact_var[:, None], 0) @ law / (1 - levels)
print("exact:", exact_var, exact_shortfall)

assert np.array_equal(var.value, exact_var)
assert np.all(np.abs(shortfall.value - exact_shortfall) < 6 * shortfall.stderr)
