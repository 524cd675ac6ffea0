"""Write gpuint/points/lattice.npy: the generating vector of an extensible rank-1 lattice. It takes about a minute.

Each component is the odd number that, with those before it, keeps the worst-case errors of the first 2^7 to 2^22
points nearest to the least that each size allows (Cools, Kuo and Nuyens, 2006). The error is that of Korobov's space
with product weights. Odd residues of 2^m are plus or minus the powers of 5, so the errors of all candidates are one
circular correlation (Nuyens and Cools, 2006).
"""

from pathlib import Path

import numpy as np
from scipy import fft

AXES, FEWEST, MOST = 256, 7, 22  # and the sizes, as powers of two


def weight(axis: int) -> float:
    """A Korobov map makes the first few axes interact fully. Of the many that follow, only pairs and triples can."""
    return 0.3 * min(5 / (axis + 1), 1) ** 1.5


def kernel(t: np.ndarray) -> np.ndarray:
    return 2 * np.pi**2 * (t * t - t + 1 / 6)


def powers_of_five(count: int) -> np.ndarray:
    powers = np.ones(1, np.uint32)
    while len(powers) < count:
        powers = np.append(powers, powers * np.uint32(pow(5, len(powers), 1 << 32)))
    return powers


def generating_vector(axes: int, most: int) -> np.ndarray:
    """Level m holds the points that 2^m has and 2^(m - 1) lacks, less their mirror images."""
    powers, levels = powers_of_five(1 << (most - 2)), range(2, most + 1)
    kernels = {m: kernel(powers[: 1 << (m - 2)] % (1 << m) / (1 << m)) for m in levels}
    spectra = {m: fft.rfft(values) for m, values in kernels.items()}
    products, first_two, chosen = {m: np.ones(1 << (m - 2)) for m in levels}, np.ones(2), list[int]()
    for gamma in map(weight, range(axes)):
        first_two *= 1 + gamma * kernel(np.array([0, 0.5]))
        errors, regret = np.array([first_two.sum() - 2]), np.zeros(1)
        for m, product in products.items():
            correlation = fft.irfft(spectra[m] * fft.rfft(product).conj(), len(product))
            errors = np.resize(errors, len(product)) + 2 * (np.sum(product - 1) + gamma * correlation)
            if m >= FEWEST:
                regret = np.resize(regret, len(product)) + np.log(errors / errors.min()) ** 2
        regret[chosen] = np.inf
        chosen.append(int(np.argmin(regret)) if chosen else 0)
        for m, product in products.items():
            product *= 1 + gamma * np.roll(kernels[m], -chosen[-1])
    return powers[chosen]


if __name__ == "__main__":
    np.save(Path(__file__).parent.parent / "gpuint" / "points" / "lattice.npy", generating_vector(AXES, MOST))
