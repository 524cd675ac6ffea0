"""Gaussian integrals: normalizers, moments, and the probability of a box."""

from gpuint.gaussian.moments import moment
from gpuint.gaussian.normalizers import log_normalizer, normalizer
from gpuint.gaussian.probabilities import probability

__all__ = ["log_normalizer", "moment", "normalizer", "probability"]
