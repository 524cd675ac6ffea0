"""A surface of calls and digitals with their Greeks, beside Black and Scholes's formulas."""

import numpy as np
from scipy.stats import norm

import gpuint

spot, volatility = 100.0, 0.2
strikes, years = (grid.ravel() for grid in np.meshgrid([90.0, 100.0, 110.0], [0.5, 2.0]))


def payoffs(z: np.ndarray, spot: float, volatility: float, strike: float, t: float) -> np.ndarray:
    s = spot * np.exp(volatility * np.sqrt(t) * z - volatility**2 * t / 2)
    return np.stack([np.maximum(s - strike, 0), s > strike], axis=1)


args = spot, volatility, gpuint.Batch(strikes), gpuint.Batch(years)
surface = gpuint.expect(payoffs, gpuint.Normal(0, std=1), args=args, grad=(0,), hessian=True, n=2**17, seed=1)
print(surface[0], surface[0].grad[0], surface[0].hess[0][0], sep="\n")

width = volatility * np.sqrt(years)
d = np.log(spot / strikes) / width + width / 2
deltas = np.stack([norm.cdf(d), norm.pdf(d - width) / spot / width], axis=1)
gammas = np.stack([norm.pdf(d), -norm.pdf(d - width) * d / spot / width], axis=1) / (spot * width[:, None])
for found, known in ((surface.grad[0], deltas), (surface.hess[0][0], gammas)):
    assert np.all(np.abs(found.value - known) < 6 * found.stderr)
