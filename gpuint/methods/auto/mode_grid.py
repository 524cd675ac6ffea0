"""A VEGAS grid with no training, for a later call to start from."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, softmax

from gpuint.compiler.primitives import Array
from gpuint.maps.base import Domain
from gpuint.maps.box import Box
from gpuint.maps.grid import uniform_edges
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.vegas.training import bins_for
from gpuint.points.unit import Unit

WIDENING, EVEN_SHARE = 1.2, 0.03  # both allow for tails that are heavier than a Gaussian's


def _in_cube(domain: Domain, y: Array) -> Array:
    """Where real coordinates, (k, d), lie in the unit cube. Only an infinite axis of a box has a map of its own."""
    if isinstance(domain, Box) and not np.isfinite(domain.bounds()).all():
        scores = np.linspace(-6, 6, 257)
        z = np.repeat(scores[:, None], domain.dim, axis=1)
        samples = domain(Unit(ndtr(z), ndtr(-z))), domain.from_real(y)
        levels, x = (sample.x.reshape(-1, domain.dim).T for sample in samples)
        signs = np.sign(levels[:, -1:] - levels[:, :1])
        y = np.stack([np.interp(at, known, scores) for at, known in zip(signs * x, signs * levels, strict=True)], 1)
    return ndtr(y)


def edges_from_modes(domain: Domain, modes: Sequence[Mode]) -> Array:
    """On each axis, the quantiles of the modes' Gaussians. With no mode the bins are even."""
    even = uniform_edges(domain.dim, bins_for(domain.dim))
    if not modes:
        return even
    centres = np.array([mode.centre for mode in modes])
    widths = WIDENING * np.array([np.linalg.norm(mode.root, axis=1) for mode in modes])
    y = np.sort((centres + widths * np.linspace(-6, 6, 97)[:, None, None]).reshape(-1, domain.dim), axis=0)
    with np.errstate(all="ignore"):
        u, below = (
            _in_cube(domain, y),
            softmax([mode.log_mass for mode in modes]) @ ndtr((y[:, None] - centres) / widths),
        )
    below = (1 - EVEN_SHARE) * below + EVEN_SHARE * u
    axes = zip(below.T, u.T, strict=True)
    even[:, 1:-1] = [np.interp(even[0, 1:-1], [0, *shares, 1], [0, *places, 1]) for shares, places in axes]
    return even
