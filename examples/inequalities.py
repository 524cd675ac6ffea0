"""Random inequalities for beta and gamma variables, against closed forms."""

import numpy as np
from scipy.special import betainc
from scipy.stats import beta, gamma

import gpuint


def beats(x: np.ndarray, delta: float = 0.0) -> np.ndarray:
    """Whether the first variable exceeds all the others by delta."""
    return x[:, 0] > x[:, 1:].max(axis=1) + delta


cases = [
    ("gamma, X > Y", [gamma(3, scale=2), gamma(5)], 0, betainc(5, 3, 2 / 3)),
    ("gamma, X > Y + 1", [gamma(1, scale=2), gamma(3)], 1, np.exp(-1 / 2) * (2 / 3) ** 3),
    ("gamma, X > max", [gamma(1), gamma(1, scale=1 / 2), gamma(1, scale=1 / 3)], 0, 1 - 1 / 3 - 1 / 4 + 1 / 6),
    ("beta, X > Y + 0.2", [beta(2, 1), beta(1, 1)], 0.2, 2 * 0.8**3 / 3 + 0.2 * 0.8**2),
    ("beta, X > max", [beta(5, 1), beta(2, 1), beta(3, 1)], 0, 5 / (5 + 2 + 3)),
]
for name, variables, delta, exact in cases:
    value, stderr = gpuint.expect(beats, variables, args=(delta,), method="qmc", atol=2e-4, seed=1)
    print(f"{name:18} {value:.5f} +/- {stderr:.5f}   exact {exact:.5f}")
    assert abs(value - exact) < 6 * stderr
