"""The distribution of a sum of exponentials: the normal and Edgeworth approximations, gpuint, and the exact value."""

import numpy as np
from scipy import stats
from scipy.special import eval_hermitenorm

import gpuint

TERMS = 8
SKEWNESS, EXCESS_KURTOSIS = 2 / TERMS**0.5, 6 / TERMS  # of the sum
z = np.array([-2.0, -1.0, 0.0, 1.0, 2.0, 3.0, 4.0])  # standard deviations from the mean
levels = TERMS + z * TERMS**0.5


def below(x: np.ndarray) -> np.ndarray:
    """P(sum < level), given all terms but the last. Integrating that one out by hand leaves no jump."""
    return -np.expm1(-np.maximum(levels - x.sum(axis=1)[:, None], 0))


correction = (
    SKEWNESS / 6 * eval_hermitenorm(2, z)
    + EXCESS_KURTOSIS / 24 * eval_hermitenorm(3, z)
    + SKEWNESS**2 / 72 * eval_hermitenorm(5, z)
)
normal = stats.norm.cdf(z)
edgeworth = normal - stats.norm.pdf(z) * correction  # to order 1 / TERMS
exact = stats.gamma(TERMS).cdf(levels)
result = gpuint.expect(below, [stats.expon()] * (TERMS - 1), method="qmc", n=2**21, seed=1)

print(f"{'z':>4} {'normal':>10} {'Edgeworth':>10} {'gpuint':>10} {'':11} {'exact':>10}")
for row in zip(z, normal, edgeworth, result.value, result.stderr, exact, strict=True):
    print("{:4.1f} {:10.6f} {:10.6f} {:10.6f} +/- {:.1e} {:10.6f}".format(*row))
assert np.all(np.abs(result.value - exact) < 6 * result.stderr)
assert np.abs(result.value - exact).max() < np.abs(edgeworth - exact).max() < np.abs(normal - exact).max()
