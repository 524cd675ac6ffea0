"""A cross-section with a resonance: its total, its mass spectrum, and unweighted events."""

import numpy as np

import gpuint

mass, width = 91.19, 2.5
phase_space = [(60, 120), (-1, 1)]  # the pair's mass, and the cosine of its angle


def cross_section(x: np.ndarray) -> np.ndarray:
    m, cosine = x.T
    return (1 + cosine**2) / ((m - mass) ** 2 + width**2 / 4)


def primitive(m: float | np.ndarray) -> np.ndarray:
    return 8 / 3 * 2 / width * np.arctan(2 * (m - mass) / width)


spectrum = gpuint.Histogram(lambda x: x[:, 0], np.linspace(60, 120, 31))
total = gpuint.integrate(cross_section, phase_space, method="vegas", n=2**20, histograms=[spectrum], seed=1)
print(total)
bins = total.histograms[0]  # gpuint.plot.histogram(total) draws it

events = gpuint.sample(gpuint.Density(lambda x: np.log(cross_section(x)), phase_space), 10_000, seed=1)
on_peak = np.mean(np.abs(events[:, 0] - mass) < width / 2)
print(f"{len(events):,} events, {on_peak:.1%} of them within half a width of the peak")

assert abs(total.value - (primitive(120) - primitive(60))) < 6 * total.stderr
assert np.all(np.abs(bins.values - np.diff(primitive(bins.edges))) < 8 * bins.stderr)
assert abs(on_peak - 2 * primitive(mass + width / 2) / total.value) < 6 * 0.005
