"""One step of a VEGAS grid, from a round's sums in each bin."""

import math

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.maps.grid import graded, mapped, refined, resampled

MANY_AXES = 6  # over more, the noise of each axis's grid adds up to more than most grids gain
PER_BIN = 4  # effective points


def _denoised(shares: Array, noise: float) -> Array:
    dim, bins = shares.shape
    if bins % 2:
        return np.full_like(shares, 1 / bins) if bins == 1 else shares
    pairs = shares.reshape(dim, -1, 2)
    detail, count = (pairs[..., :1] - pairs[..., 1:]) / 2, bins // 2
    energy = np.sum(detail**2, axis=1, keepdims=True) / (noise / 4 + 1e-300) + 1e-300  # 1 by chance
    common = np.minimum(energy, 6).mean()  # a weak sign on every axis is no chance
    doubt = np.minimum((1 + math.sqrt(8 / count)) / energy, (1 + math.sqrt(8 / count / dim)) / common)
    halves = _denoised(pairs.sum(axis=2), noise)[..., None] / 2 + np.maximum(1 - doubt, 0) * detail * [1, -1]
    return np.maximum(halves.reshape(dim, bins), 0)


def stepped(edges: Array, table: Array, size: int, effective: float, alpha: float, tempered: bool) -> Array:
    dim, bins, _ = table.shape
    coarse = bins
    while coarse % 2 == 0 and coarse > max(8, effective / PER_BIN):
        coarse //= 2
    shares = table.reshape(dim, coarse, -1, 2).sum(axis=2) / (table.sum(axis=1, keepdims=True) + 1e-300)
    trust = 0 if tempered or dim > MANY_AXES else 20 * effective / (effective + 300)
    if dim > MANY_AXES:
        shares[..., 0] = _denoised(shares[..., 0], max(1 / effective - 1 / size, 0))
    sizes = (shares[..., 0] * effective + 10 / coarse) ** 2  # as if some points had fallen evenly
    means = sizes / sizes.sum(axis=1, keepdims=True) + trust * shares[..., 1]
    # vegas damps by the logarithm of a bin's share, so more bins need a larger alpha for the same step.
    step = refined(means, alpha * math.log(coarse) / math.log(128))
    # Composed with the grid, a coarse step keeps the detail already learnt.
    return graded(mapped(edges, resampled(step, bins)))
