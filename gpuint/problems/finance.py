"""Asian options and a mortgage-backed security."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpuint.maps.brownian import BrownianMotion
from gpuint.problems.base import Problem

RATE, VOLATILITY = 0.0367, 0.17801  # Choi's parameters


def asian(name: str, dates: int, value: float, strike: float = 100) -> Problem:
    t = np.arange(1, dates + 1) / dates

    def payoff(w: Any) -> Any:
        s = 100 * np.exp((RATE - VOLATILITY**2 / 2) * t + VOLATILITY * w)
        return math.exp(-RATE) * np.maximum((100 + s.sum(axis=1)) / (dates + 1) - strike, 0)

    return Problem(
        name,
        f"an arithmetic Asian call on {dates} dates and today, strike {strike}",
        payoff,
        BrownianMotion(t),
        value,
        1e-8,
    )


def lognormal_call(mean: float, variance: float, strike: float) -> float:
    """E max(exp(X) - strike, 0) for a normal X."""
    d = (mean - math.log(strike)) / math.sqrt(variance)
    return float(math.exp(mean + variance / 2) * ndtr(d + math.sqrt(variance)) - strike * ndtr(d))


def geometric(name: str) -> Problem:
    t, rate, drift, volatility = np.arange(1, 11) / 10, 0.06, 0.06 - 0.03 - 0.2**2 / 2, 0.2

    def payoff(w: Any) -> Any:
        return math.exp(-rate) * np.maximum(100 * np.exp(np.mean(drift * t + volatility * w, axis=1)) - 100, 0)

    value = lognormal_call(math.log(100) + drift * t.mean(), volatility**2 * np.minimum.outer(t, t).mean(), 100)
    return Problem(name, "a geometric Asian call on 10 dates", payoff, BrownianMotion(t), math.exp(-rate) * value)


def mortgage(name: str, k: tuple[float, ...], value: float) -> Problem:
    """Of Caflisch, Morokoff and Owen. f takes the running sums of 360 standard normals."""
    months, first_rate, volatility = np.arange(1, 361), 0.007, 0.02
    annuity = np.cumsum((1 + first_rate) ** -np.arange(360.0))[::-1]

    def present_value(w: Any) -> Any:
        rate = first_rate * np.exp(volatility * w - months * volatility**2 / 2)
        prepaid = k[0] + k[1] * np.arctan(k[2] * rate + k[3])
        carried = (1 - prepaid) / (1 + rate)
        return np.sum(np.cumprod(carried, axis=1) / carried * (1 - prepaid + prepaid * annuity), axis=1) / (
            1 + first_rate
        )

    return Problem(
        name, "a mortgage-backed security over 360 months", present_value, BrownianMotion(months), value, 1e-4
    )


ALL: dict[str, Callable[[str], Problem]] = {
    "asian12": partial(asian, dates=12, value=4.8819616167),
    "asian50": partial(asian, dates=50, value=4.9372028145),
    "asian250": partial(asian, dates=250, value=4.9521568807),
    "asian50-90": partial(asian, dates=50, value=11.9329382046, strike=90),
    "asian50-110": partial(asian, dates=50, value=1.4025155145, strike=110),
    "geometric10": geometric,
    "mbs360": partial(mortgage, k=(0.01, -0.005, 10, 0.5), value=131.78703),
    "mbs360-nonlinear": partial(mortgage, k=(0.04, 0.0222, -1500, 7), value=130.71236),
}
