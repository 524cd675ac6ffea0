"""One step of a VEGAS grid, from a round's sums in each bin."""

import math

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.maps.grid import graded, mapped, refined, resampled

MANY_AXES = 6  # over more, the noise of each axis's grid adds up to more than most grids gain
PER_BIN = 4  # effective points


def _denoised(shares: Array, noise: float) -> Array:
    """Each axis's shares, with the detail at each scale shrunk as far as chance explains it (James and Stein).

    `noise` is the variance of a share over its size.
    """
    dim, bins = shares.shape
    if bins % 2:
        return np.full_like(shares, 1 / bins) if bins == 1 else shares
    left, right = shares[:, ::2], shares[:, 1::2]
    detail, count = (left - right) / 2, bins // 2
    energy = (detail**2).sum(axis=1, keepdims=True) / (noise / 4 + 1e-300) + 1e-300  # 1 by chance
    common = np.minimum(energy, 6).mean()  # a weak sign on every axis is no chance
    doubt = np.minimum((1 + math.sqrt(8 / count)) / energy, (1 + math.sqrt(8 / count / dim)) / common)
    mean, kept = _denoised(left + right, noise) / 2, np.maximum(1 - doubt, 0) * detail
    halves = np.empty_like(shares)
    halves[:, ::2], halves[:, 1::2] = mean + kept, mean - kept
    return np.maximum(halves, 0)


def stepped(edges: Array, table: Array, size: int, effective: float, alpha: float, tempered: bool) -> Array:
    """`table` holds each bin's sum of |J f| and of its square, over `size` points, of which `effective` count.

    The squares are what VEGAS minimises, but a few points rule them. The sizes are steadier, and have the same
    optimum if f is a product.
    """
    dim, bins, _ = table.shape
    coarse = bins
    while coarse % 2 == 0 and coarse > max(8, effective / PER_BIN):
        coarse //= 2
    merged = np.add.reduceat(table.transpose(2, 0, 1), np.arange(0, bins, bins // coarse), axis=2)
    sizes, squares = merged / (merged.sum(axis=2, keepdims=True) + 1e-300)
    trust = 0 if tempered or dim > MANY_AXES else 20 * effective / (effective + 300)
    if dim > MANY_AXES:
        sizes = _denoised(sizes, max(1 / effective - 1 / size, 0))
    sizes = (sizes * effective + 10 / coarse) ** 2  # as if some points had fallen evenly
    means = sizes / sizes.sum(axis=1, keepdims=True) + trust * squares
    # vegas damps by the logarithm of a bin's share, so more bins need a larger alpha for the same step.
    step = refined(means, alpha * math.log(coarse) / math.log(128))
    # Composed with the grid, a coarse step keeps the detail already learnt.
    return graded(mapped(edges, resampled(step, bins)))
