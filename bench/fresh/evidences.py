"""Normalising constants, with f as a logarithm: evidences of conjugate models on simulated data, and Student's t."""

import numpy as np
from scipy.special import gammaln

from bench.fresh.drawing import Drawn, log_uniform, pick, rotation, whole_space

OBSERVATIONS, PARAMETERS = 24, (2, 4, 8)
STUDENT_DIMENSIONS, DEGREES_OF_FREEDOM = (2, 3, 5, 8), (1.5, 12.0)
LOG_TAU = np.log(2 * np.pi)


def _regression_data(rng: np.random.Generator, slopes: int, noise: float, prior: float) -> tuple[np.ndarray, ...]:
    """Correlated covariates and their responses. The slopes' prior deviation is `prior` times the noise."""
    shared = rng.uniform(0, 1.5) * rng.standard_normal((OBSERVATIONS, 1))
    design = rng.standard_normal((OBSERVATIONS, slopes)) + shared
    return design, noise * (design @ rng.normal(0, prior, slopes) + rng.standard_normal(OBSERVATIONS))


def _marginal_terms(design: np.ndarray, y: np.ndarray, prior: float) -> tuple[float, float]:
    """With the slopes integrated out, y is normal. Its log determinant and quadratic form, for a noise of 1."""
    cov = np.eye(len(y)) + prior**2 * design @ design.T
    return np.linalg.slogdet(cov)[1], y @ np.linalg.solve(cov, y)


def _known_noise(rng: np.random.Generator) -> Drawn:
    dim, noise, prior = pick(rng, PARAMETERS), log_uniform(rng, 0.3, 2), log_uniform(rng, 0.5, 2)
    design, y = _regression_data(rng, dim, noise, prior)
    constant = -(OBSERVATIONS + dim) * (LOG_TAU / 2 + np.log(noise)) - dim * np.log(prior)

    def log_joint(slopes: np.ndarray) -> np.ndarray:
        squares = np.sum((y - slopes @ design.T) ** 2, axis=1) + np.sum((slopes / prior) ** 2, axis=1)
        return constant - squares / (2 * noise**2)

    log_det, quadratic = _marginal_terms(design, y, prior)
    log_value = -OBSERVATIONS * (LOG_TAU / 2 + np.log(noise)) - log_det / 2 - quadratic / (2 * noise**2)
    return Drawn(f"d={dim}, regression", log_joint, whole_space(dim), np.exp(log_value), log=True)


def _unknown_noise(rng: np.random.Generator) -> Drawn:
    """The last parameter is the variance, with an inverse Gamma prior."""
    dim, prior = pick(rng, PARAMETERS), log_uniform(rng, 0.5, 2)
    shape, scale = rng.uniform([2, 0.5], [5, 3])
    design, y = _regression_data(rng, dim - 1, np.sqrt(scale / rng.gamma(shape)), prior)
    normals, log_prior_norm = OBSERVATIONS + dim - 1, shape * np.log(scale) - gammaln(shape)
    constant = log_prior_norm - normals * LOG_TAU / 2 - (dim - 1) * np.log(prior)

    def log_joint(x: np.ndarray) -> np.ndarray:
        slopes, variance = x[:, :-1], x[:, -1]
        squares = np.sum((y - slopes @ design.T) ** 2, axis=1) + np.sum((slopes / prior) ** 2, axis=1)
        return constant - (normals / 2 + shape + 1) * np.log(variance) - (scale + squares / 2) / variance

    log_det, quadratic = _marginal_terms(design, y, prior)
    posterior_shape = shape + OBSERVATIONS / 2
    log_posterior_norm = posterior_shape * np.log(scale + quadratic / 2) - gammaln(posterior_shape)
    log_value = log_prior_norm - log_posterior_norm - (OBSERVATIONS * LOG_TAU + log_det) / 2
    domain = [*whole_space(dim - 1), (0, np.inf)]
    return Drawn(f"d={dim}, regression with unknown noise", log_joint, domain, np.exp(log_value), log=True)


def _poisson_rates(rng: np.random.Generator) -> Drawn:
    """Each group has a count over some exposure, and a rate with a Gamma prior."""
    dim, shape, rate = pick(rng, PARAMETERS), rng.uniform(1, 4), log_uniform(rng, 0.3, 3)
    exposures = log_uniform(rng, 1, 30, dim)
    counts = rng.poisson(exposures * rng.gamma(shape, 1 / rate, dim))
    constant = np.sum(counts * np.log(exposures) - gammaln(counts + 1) + shape * np.log(rate) - gammaln(shape))

    def log_joint(rates: np.ndarray) -> np.ndarray:
        return constant + np.sum((counts + shape - 1) * np.log(rates) - (exposures + rate) * rates, axis=1)

    log_value = constant + np.sum(gammaln(counts + shape) - (counts + shape) * np.log(exposures + rate))
    return Drawn(f"d={dim}, Poisson rates", log_joint, [(0, np.inf)] * dim, np.exp(log_value), log=True)


def conjugate(rng: np.random.Generator) -> Drawn:
    return pick(rng, [_known_noise, _unknown_noise, _poisson_rates])(rng)


def student(rng: np.random.Generator) -> Drawn:
    dim, freedom = pick(rng, STUDENT_DIMENSIONS), log_uniform(rng, *DEGREES_OF_FREEDOM)
    centre, scales = rng.normal(0, 2, dim), log_uniform(rng, 0.3, 3, dim)
    whitening = rotation(rng, dim) / scales

    def log_kernel(x: np.ndarray) -> np.ndarray:
        return -(freedom + dim) / 2 * np.log1p(np.sum(((x - centre) @ whitening) ** 2, axis=1) / freedom)

    log_value = gammaln(freedom / 2) - gammaln((freedom + dim) / 2) + dim / 2 * np.log(freedom * np.pi)
    summary = f"d={dim}, {freedom:.2g} degrees of freedom"
    return Drawn(summary, log_kernel, whole_space(dim), np.exp(log_value) * np.prod(scales), log=True)
