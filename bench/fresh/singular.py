"""Products of Beta kernels on (0, 1) and Gamma kernels on (0, inf). A shape under 1 makes an end singular."""

import numpy as np
from scipy.special import beta, gamma

from bench.fresh.drawing import Drawn, log_uniform, pick, unit_cube

AXES = ((1, 1), (2, 1), (2, 3), (4, 4))  # how many of Beta, and of Gamma
SHAPES_AT_ZERO = (0.4, 4.0)  # under 0.5, uniform points have infinite variance
SHAPES_AT_ONE = (0.7, 4.0)  # a sharper pole has over 1e-11 of its mass nearer to 1 than any float


def beta_gamma(rng: np.random.Generator) -> Drawn:
    betas, gammas = pick(rng, AXES)
    a, b = log_uniform(rng, *SHAPES_AT_ZERO, betas), log_uniform(rng, *SHAPES_AT_ONE, betas)
    shape, scale = log_uniform(rng, *SHAPES_AT_ZERO, gammas), log_uniform(rng, 0.2, 5, gammas)

    def f(x: np.ndarray) -> np.ndarray:
        p, t = x[:, :betas], x[:, betas:]
        beta_kernels = p ** (a - 1) * (1 - p) ** (b - 1)
        gamma_kernels = t ** (shape - 1) * np.exp(-t / scale)
        return np.prod(beta_kernels, axis=1) * np.prod(gamma_kernels, axis=1)

    summary = f"d={betas + gammas}, least shape {min(*a, *b, *shape):.2f}"
    value = np.prod(beta(a, b)) * np.prod(gamma(shape) * scale**shape)
    return Drawn(summary, f, unit_cube(betas) + [(0, np.inf)] * gammas, value)
