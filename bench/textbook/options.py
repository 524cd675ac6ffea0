"""Finance: equity options."""

# ruff: noqa: ANN001, ANN201, N803, N806

import cmath
import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import norm

from .case import Case


def black_scholes(S, K, T, r, sigma):
    d1 = (np.log(S / K) + (r + 0.5 * sigma**2) * T) / (sigma * np.sqrt(T))
    return S * norm.cdf(d1) - K * np.exp(-r * T) * norm.cdf(d1 - sigma * np.sqrt(T))


@dataclass
class Market:
    spot: float = 100.0
    rate: float = 0.05
    vol: float = 0.2

    def paths(self, z, T):
        dt = T / z.shape[1]
        increments = (self.rate - 0.5 * self.vol**2) * dt + self.vol * np.sqrt(dt) * z
        return self.spot * np.exp(np.cumsum(increments, axis=1))

    def discount(self, T):
        return math.exp(-self.rate * T)


MARKET = Market()


def geometric_asian(z, K=100.0, T=1.0):
    """Call on a discrete geometric average: Glasserman, Monte Carlo Methods in Financial Engineering, section 3.2."""
    average = stats.gmean(MARKET.paths(z, T), axis=1)
    return MARKET.discount(T) * np.maximum(average - K, 0)


def geometric_asian_price(m, K=100.0, T=1.0, S=100.0, r=0.05, sigma=0.2):
    mean = (r - sigma**2 / 2) * T * (m + 1) / (2 * m)
    var = sigma**2 * T * (m + 1) * (2 * m + 1) / (6 * m**2)
    return math.exp(-r * T) * black_scholes(S * math.exp(mean + var / 2), K, 1.0, 0.0, math.sqrt(var))


def brownian_bridge(z, T):
    n, m = z.shape
    W = np.zeros((n, m + 1))
    W[:, m] = np.sqrt(T) * z[:, 0]
    h, k = m, 1
    while h > 1:
        for left in range(0, m, h):
            W[:, left + h // 2] = 0.5 * (W[:, left] + W[:, left + h]) + np.sqrt(h * T / m / 4) * z[:, k]
            k += 1
        h //= 2
    return W[:, 1:]


def arithmetic_asian(u):
    """Asian call with the Brownian bridge construction: Glasserman, sections 3.1 and 5.5."""
    S0, K, r, sigma, T = 50, 55, 0.05, 0.3, 1.0
    t = np.arange(1, u.shape[1] + 1) * T / u.shape[1]
    S = S0 * np.exp((r - sigma**2 / 2) * t + sigma * brownian_bridge(norm.ppf(u), T))
    return np.exp(-r * T) * (S.mean(axis=1) - K).clip(min=0)


def exchange_option(z):
    """Option to exchange one asset for another: Margrabe, Journal of Finance 33 (1978) 177."""
    spots, vols, rho, r, T = np.array([100.0, 95.0]), np.array([0.25, 0.35]), 0.4, 0.03, 2.0
    cov = np.outer(vols, vols) * np.array([[1, rho], [rho, 1]])
    L = np.linalg.cholesky(cov * T)
    ST = spots * np.exp((r - 0.5 * np.diag(cov)) * T + z @ L.T)
    return np.exp(-r * T) * np.maximum(ST[:, 0] - ST[:, 1], 0.0)


def down_and_out_call(z, K=100.0, B=90.0, T=1.0):
    """Continuous barrier by Brownian bridge crossing probabilities: Glasserman, section 6.4."""
    S = np.insert(MARKET.paths(z, T), 0, MARKET.spot, axis=1)
    dt = T / z.shape[1]
    distance = np.maximum(np.log(S / B), 0)
    p_cross = np.exp(-2 * distance[:, :-1] * distance[:, 1:] / (MARKET.vol**2 * dt))
    return MARKET.discount(T) * np.prod(1 - p_cross, axis=1) * np.maximum(S[:, -1] - K, 0)


def heston_cf(u, T, r, v0, kappa, theta, xi, rho):
    b = kappa - 1j * rho * xi * u
    d = cmath.sqrt(b * b + xi**2 * (u * u + 1j * u))
    g = (b - d) / (b + d)
    e = cmath.exp(-d * T)
    C = 1j * u * r * T + kappa * theta / xi**2 * ((b - d) * T - 2 * cmath.log((1 - g * e) / (1 - g)))
    D = (b - d) / xi**2 * (1 - e) / (1 - g * e)
    return cmath.exp(C + D * v0)


HESTON = {"T": 1.0, "r": 0.0, "v0": 0.0175, "kappa": 1.5768, "theta": 0.0398, "xi": 0.5751, "rho": -0.5711}


def heston_fourier(x, S0=100.0, K=100.0, alpha=1.0):
    """Damped Fourier transform of a Heston call: Carr and Madan, Journal of Computational Finance 2 (1999) 61."""
    v = float(x[0])
    k = math.log(K / S0)
    psi = heston_cf(v - (alpha + 1) * 1j, **HESTON) / complex(alpha**2 + alpha - v**2, (2 * alpha + 1) * v)
    return S0 * math.exp(-alpha * k - HESTON["r"] * HESTON["T"]) / math.pi * (cmath.exp(-1j * v * k) * psi).real


def heston_euler(z, params, S0=100.0, K=100.0):
    """Heston put by full truncation: Lord, Koekkoek and van Dijk, Quantitative Finance 10 (2010) 177."""
    z = z.reshape(len(z), -1, 2)
    n_paths, n_steps, _ = z.shape
    dt, rho = params["T"] / n_steps, params["rho"]
    log_s = np.full(n_paths, np.log(S0))
    v = np.full(n_paths, params["v0"])
    for i in range(n_steps):
        dw_v = np.sqrt(dt) * z[:, i, 0]
        dw_s = rho * dw_v + np.sqrt((1 - rho**2) * dt) * z[:, i, 1]
        v_plus = np.maximum(v, 0.0)
        log_s += (params["r"] - 0.5 * v_plus) * dt + np.sqrt(v_plus) * dw_s
        v += params["kappa"] * (params["theta"] - v_plus) * dt + params["xi"] * np.sqrt(v_plus) * dw_v
    return np.exp(-params["r"] * params["T"]) * np.maximum(K - np.exp(log_s), 0.0)


def merton_jump_call(u, S0=100, K=105, r=0.04, sigma=0.15, T=1.0, lam=0.8, a=-0.1, b=0.2):
    """Call under lognormal jumps: Merton, Journal of Financial Economics 3 (1976) 125."""
    jumps = stats.poisson.ppf(u[:, 0], lam * T)
    z1, z2 = norm.ppf(u[:, 1:]).T
    drift = r - lam * (np.exp(a + b**2 / 2) - 1) - sigma**2 / 2
    ST = S0 * np.exp(drift * T + sigma * np.sqrt(T) * z1 + a * jumps + b * np.sqrt(jumps) * z2)
    return np.exp(-r * T) * np.where(ST > K, ST - K, 0)


def merton_series(S0=100, K=105, r=0.04, sigma=0.15, lam=0.8, a=-0.1, b=0.2):
    n, growth = np.arange(40), np.exp(a + b**2 / 2)
    prices = black_scholes(S0, K, 1.0, r - lam * (growth - 1) + n * np.log(growth), np.sqrt(sigma**2 + n * b**2))
    return stats.poisson.pmf(n, lam * growth) @ prices


LOCAL_VOL = RegularGridInterpolator(
    ([0.0, 0.5, 1.0], [50.0, 80.0, 100.0, 120.0, 180.0]),
    [[0.42, 0.29, 0.20, 0.17, 0.21], [0.38, 0.27, 0.21, 0.18, 0.20], [0.35, 0.26, 0.22, 0.19, 0.19]],
)


def local_vol_cliquet(z):
    """Capped and floored monthly returns under local volatility: Gatheral, The Volatility Surface."""
    r, dt = 0.02, 1 / 12
    S = 100.0 * np.ones(z.shape[0])
    returns = []
    for month, dz in enumerate(z.T):
        vol = LOCAL_VOL(np.column_stack((np.full_like(S, month * dt), np.clip(S, 50, 180))))
        S_next = S * np.exp((r - vol**2 / 2) * dt + vol * dt**0.5 * dz)
        returns.append(np.clip(S_next / S - 1, -0.03, 0.03))
        S = S_next
    return 100 * np.exp(-r) * np.maximum(np.sum(returns, axis=0), 0.0)


def autocallable(z):
    """Worst-of autocallable note on two shares: Bouzoubaa and Osseiran, Exotic Options and Hybrids."""
    r, rho, dt, coupon = 0.03, 0.6, 0.5, 4.0
    vols = (0.22, 0.30)
    perf = [1.0, 1.0]
    pv, missed = 0.0, 0
    for k in range(6):
        shocks = (z[2 * k], rho * z[2 * k] + math.sqrt(1 - rho**2) * z[2 * k + 1])
        perf = [
            s * math.exp((r - v * v / 2) * dt + v * math.sqrt(dt) * e)
            for s, v, e in zip(perf, vols, shocks, strict=True)
        ]
        worst = min(perf)
        df = math.exp(-r * (k + 1) * dt)
        if worst >= 0.8:
            pv += df * coupon * (1 + missed)
            missed = 0
        else:
            missed += 1
        if worst >= 1.0:
            return pv + 100 * df
    return pv + df * (100 if worst >= 0.6 else 100 * worst)


def delta_hedge_cost(z, K=50.0):
    """Discounted cost of hedging a written call weekly: Hull, Options, Futures, and Other Derivatives, the Greeks."""
    market, weeks = Market(spot=49.0), z.shape[1]
    T, r, sigma = weeks / 52, market.rate, market.vol
    S = np.hstack([np.full((len(z), 1), market.spot), market.paths(z, T)])
    t = np.linspace(0, T, weeks + 1)
    delta = np.empty_like(S)
    tau = T - t[:-1]
    delta[:, :-1] = norm.cdf((np.log(S[:, :-1] / K) + (r + sigma**2 / 2) * tau) / (sigma * np.sqrt(tau)))
    delta[:, -1] = S[:, -1] > K
    purchases = np.diff(delta, axis=1, prepend=0) * S
    return purchases.dot(np.exp(-r * t)) - market.discount(T) * K * delta[:, -1]


CASES = [
    Case("geometric_asian", geometric_asian, geometric_asian_price(12), distribution=12),
    # Computed: 16 scrambled Sobol replicates of 2^16 points.
    Case("arithmetic_asian", arithmetic_asian, 2.123452, 9.1e-05, limits=[(0, 1)] * 32),
    Case(
        "exchange_option",
        exchange_option,
        black_scholes(100, 95, 2.0, 0.0, math.sqrt(0.25**2 + 0.35**2 - 2 * 0.4 * 0.25 * 0.35)),
        distribution=2,
    ),
    Case(
        "down_and_out_call",
        down_and_out_call,
        black_scholes(100, 100, 1, 0.05, 0.2) - 0.9 ** (2 * 0.05 / 0.2**2 - 1) * black_scholes(81, 100, 1, 0.05, 0.2),
        distribution=8,
    ),
    # Computed with quad.
    Case("heston_fourier", heston_fourier, 5.78515543438, 5.8e-10, limits=[(0, np.inf)], vectorized=False),
    # Computed: 16 scrambled Sobol replicates of 2^17 points.
    Case("heston_euler", partial(heston_euler, params=HESTON), 5.8494, 1.5e-03, distribution=48),
    Case("merton_jump_call", merton_jump_call, merton_series(), limits=[(0, 1)] * 3),
    # Computed: 16 scrambled Sobol replicates of 2^17 points.
    Case("local_vol_cliquet", local_vol_cliquet, 3.55433, 2.7e-04, distribution=12),
    # Computed: 16 scrambled Sobol replicates of 2^15 points.
    Case("autocallable", autocallable, 95.153, 1.3e-02, distribution=12, vectorized=False),
    Case("delta_hedge_cost", delta_hedge_cost, black_scholes(49, 50, 20 / 52, 0.05, 0.2), distribution=20),
]
