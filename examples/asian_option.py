"""An Asian option, and a ladder of strikes in one call."""

import numpy as np

import gpuint

rate, volatility = 0.0367, 0.17801
t = np.arange(1, 51) / 50
paths = gpuint.BrownianMotion(t)


def payoff(w: np.ndarray, strikes: float | np.ndarray) -> np.ndarray:
    s = 100 * np.exp((rate - volatility**2 / 2) * t + volatility * w)
    average = (100 + s.sum(axis=1)) / 51
    return np.exp(-rate) * np.maximum(average[:, None] - strikes, 0)


print(gpuint.expect(payoff, paths, args=(100,), atol=1e-3, seed=1))

# Every strike is priced on the same paths.
ladder = gpuint.expect(payoff, paths, args=(np.array([90, 100, 110]),), atol=1e-3, seed=1)
print(ladder)

known = [11.9329382046, 4.9372028145, 1.4025155145]  # for Choi's parameters
assert np.all(np.abs(ladder.value - known) < 6 * ladder.stderr)
