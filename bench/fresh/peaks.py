"""Sums of two to four peaks at random places, with masses within a factor of 5. Half of the problems are rotated."""

import numpy as np
from scipy.special import ndtr, voigt_profile

import gpuint
from bench.fresh.drawing import Drawn, log_uniform, pick, rotation, unit_cube, whole_space

DIMENSIONS, COUNTS = (2, 3, 4, 6), (2, 3, 4)


def _masses_and_shape(rng: np.random.Generator) -> tuple[np.ndarray, tuple[int, int]]:
    count = pick(rng, COUNTS)
    return log_uniform(rng, 0.2, 1, count), (count, pick(rng, DIMENSIONS))


def _summary(shape: tuple[int, int], kind: str) -> str:
    return f"d={shape[1]}, {shape[0]} {kind} peaks"


def _aligned_gaussians(rng: np.random.Generator) -> Drawn:
    masses, shape = _masses_and_shape(rng)
    centres, widths = rng.uniform(0.1, 0.9, shape), log_uniform(rng, 0.02, 0.12, shape)
    heights = masses / np.prod(np.sqrt(2 * np.pi) * widths, axis=1)

    def f(x: np.ndarray) -> np.ndarray:
        peaks = zip(heights, centres, widths, strict=True)
        return sum(h * np.exp(-0.5 * np.sum(((x - c) / w) ** 2, axis=1)) for h, c, w in peaks)

    inside = np.prod(ndtr((1 - centres) / widths) - ndtr(-centres / widths), axis=1)
    return Drawn(_summary(shape, "aligned"), f, unit_cube(shape[1]), masses @ inside)


def _rotated_gaussians(rng: np.random.Generator) -> Drawn:
    """Over all space, since their mass in a cube has no closed form."""
    masses, shape = _masses_and_shape(rng)
    centres, widths = rng.uniform(-2.5, 2.5, shape), log_uniform(rng, 0.15, 1, shape)
    whitenings = [rotation(rng, shape[1]) / width for width in widths]
    heights = masses / np.prod(np.sqrt(2 * np.pi) * widths, axis=1)

    def f(x: np.ndarray) -> np.ndarray:
        peaks = zip(heights, centres, whitenings, strict=True)
        return sum(h * np.exp(-0.5 * np.sum(((x - c) @ w) ** 2, axis=1)) for h, c, w in peaks)

    return Drawn(_summary(shape, "rotated"), f, whole_space(shape[1]), masses.sum())


def _resonance(offset: np.ndarray, width: np.ndarray) -> np.ndarray:
    return np.prod(width / np.pi / (offset**2 + width**2), axis=1)


def _aligned_resonances(rng: np.random.Generator) -> Drawn:
    masses, shape = _masses_and_shape(rng)
    centres, widths = rng.uniform(0.1, 0.9, shape), log_uniform(rng, 0.01, 0.1, shape)

    def f(x: np.ndarray) -> np.ndarray:
        return sum(m * _resonance(x - c, w) for m, c, w in zip(masses, centres, widths, strict=True))

    inside = np.prod((np.arctan((1 - centres) / widths) + np.arctan(centres / widths)) / np.pi, axis=1)
    return Drawn(_summary(shape, "aligned"), f, unit_cube(shape[1]), masses @ inside)


def _rotated_resonances(rng: np.random.Generator) -> Drawn:
    """Under a standard normal, which no rotation changes. Each peak's mean is a product of Voigt profiles."""
    masses, shape = _masses_and_shape(rng)
    centres, widths = rng.uniform(-1.5, 1.5, shape), log_uniform(rng, 0.05, 0.5, shape)
    rotations = [rotation(rng, shape[1]) for _ in masses]
    heights = masses / np.prod(voigt_profile(centres, 1, widths), axis=1)

    def f(x: np.ndarray) -> np.ndarray:
        peaks = zip(heights, rotations, centres, widths, strict=True)
        return sum(h * _resonance(x @ q - c, w) for h, q, c, w in peaks)

    return Drawn(_summary(shape, "rotated"), f, gpuint.Normal.standard(shape[1]), masses.sum())


def gaussian(rng: np.random.Generator) -> Drawn:
    return pick(rng, [_aligned_gaussians, _rotated_gaussians])(rng)


def breit_wigner(rng: np.random.Generator) -> Drawn:
    return pick(rng, [_aligned_resonances, _rotated_resonances])(rng)
