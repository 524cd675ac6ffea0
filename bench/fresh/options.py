"""Options on a geometric mean under Black and Scholes. That mean is lognormal, so Black's formula prices them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import gpuint
from bench.fresh.drawing import Drawn, log_uniform, pick

DATES, ASSETS = (4, 12, 32, 64), (3, 5, 10, 20)
MONEYNESS = (-1.0, 2.0)  # the strike's logarithm above the mean's, in standard deviations


class Contract(NamedTuple):
    """On an underlying whose logarithm is normal."""

    mean: float
    deviation: float
    moneyness: float
    discount: float

    @property
    def strike(self) -> float:
        return np.exp(self.mean + self.moneyness * self.deviation)

    def digital_price(self) -> float:
        return self.discount * ndtr(-self.moneyness)

    def call_price(self) -> float:
        forward = np.exp(self.mean + self.deviation**2 / 2)
        return self.discount * forward * ndtr(self.deviation - self.moneyness) - self.strike * self.digital_price()

    def __str__(self) -> str:
        return f"strike at {self.moneyness:+.2f} deviations"


def _path_average(rng: np.random.Generator) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, Contract]:
    """The geometric mean of a stock as a function of the Brownian path, the dates, and a contract on it."""
    dates, maturity = pick(rng, DATES), log_uniform(rng, 0.25, 5)
    spot, rate, volatility = rng.uniform([50, 0, 0.1], [150, 0.08, 0.6])
    times = maturity * np.arange(1, dates + 1) / dates
    drift = (rate - volatility**2 / 2) * times

    def average(w: np.ndarray) -> np.ndarray:
        return spot * np.exp(np.mean(drift + volatility * w, axis=1))

    deviation = volatility * np.sqrt(np.minimum.outer(times, times).mean())
    contract = Contract(np.log(spot) + drift.mean(), deviation, rng.uniform(*MONEYNESS), np.exp(-rate * maturity))
    return average, times, contract


def asian(rng: np.random.Generator) -> Drawn:
    average, times, contract = _path_average(rng)
    strike, discount = contract.strike, contract.discount

    def payoff(w: np.ndarray) -> np.ndarray:
        return discount * np.maximum(average(w) - strike, 0)

    return Drawn(f"d={len(times)}, {contract}", payoff, gpuint.BrownianMotion(times), contract.call_price())


def digital(rng: np.random.Generator) -> Drawn:
    average, times, contract = _path_average(rng)
    strike, discount = contract.strike, contract.discount

    def payoff(w: np.ndarray) -> np.ndarray:
        return discount * (average(w) > strike)

    return Drawn(f"d={len(times)}, {contract}", payoff, gpuint.BrownianMotion(times), contract.digital_price())


def basket(rng: np.random.Generator) -> Drawn:
    """The assets are correlated through a market factor and a sector factor."""
    assets, maturity, rate = pick(rng, ASSETS), log_uniform(rng, 0.25, 5), rng.uniform(0, 0.08)
    spots, volatilities = rng.uniform(50, 150, assets), rng.uniform(0.1, 0.6, assets)
    weights, loadings = rng.dirichlet(np.full(assets, 3.0)), rng.uniform([0.1, -0.5], [0.8, 0.5], (assets, 2))
    correlation = loadings @ loadings.T
    np.fill_diagonal(correlation, 1)
    cov = maturity * correlation * np.outer(volatilities, volatilities)
    means = np.log(spots) + (rate - volatilities**2 / 2) * maturity
    deviation = np.sqrt(weights @ cov @ weights)
    contract = Contract(weights @ means, deviation, rng.uniform(*MONEYNESS), np.exp(-rate * maturity))
    strike, discount = contract.strike, contract.discount

    def payoff(log_prices: np.ndarray) -> np.ndarray:
        return discount * np.maximum(np.exp(log_prices @ weights) - strike, 0)

    return Drawn(f"d={assets}, {contract}", payoff, gpuint.Normal(means, cov=cov), contract.call_price())
