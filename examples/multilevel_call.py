"""A European call by Euler's steps, with the bias of the steps in the interval."""

import numpy as np
from scipy.special import ndtr

import gpuint

spot, strike, rate, volatility = 100, 100, 0.05, 0.2


def paths(level: int) -> gpuint.BrownianMotion:
    return gpuint.BrownianMotion(np.arange(2**level + 1) / 2**level)


def payoff(w: np.ndarray) -> np.ndarray:
    steps = w[:, 1:] - w[:, :-1]
    end = spot * np.prod(1 + rate / steps.shape[1] + volatility * steps, axis=1)
    return np.exp(-rate) * np.maximum(end - strike, 0)


def correction(w: np.ndarray, level: int) -> np.ndarray:
    # The coarse path is the fine one at every other date, so the two payoffs nearly cancel.
    return payoff(w) - payoff(w[:, ::2]) if level else payoff(w)


price = gpuint.multilevel(correction, paths, atol=0.02, seed=1)
print(price)
print(price.explain())

d = (np.log(spot / strike) + rate) / volatility + volatility / 2
black_scholes = spot * ndtr(d) - strike * np.exp(-rate) * ndtr(d - volatility)
assert abs(price.value - black_scholes) < 0.04
