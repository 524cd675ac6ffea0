"""Finance: interest rates, credit, portfolios and insurance."""

# ruff: noqa: ANN001, ANN201, ANN204, N803, N806

from collections import namedtuple
from math import exp, log, sqrt

import numpy as np
import pandas as pd
import scipy.stats as st
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from .case import Case


class Vasicek:
    def __init__(self, r0, a, b, sigma):
        self.r0, self.a, self.b, self.sigma = r0, a, b, sigma

    def bond(self, r, tau):
        a, b, sigma = self.a, self.b, self.sigma
        B = (1 - np.exp(-a * tau)) / a
        return np.exp((B - tau) * (b - sigma**2 / (2 * a**2)) - sigma**2 * B**2 / (4 * a) - B * r)

    def bond_call(self, z, expiry=2.0, maturity=7.0, strike=0.8):
        """Call on a zero-coupon bond, in the forward measure: Jamshidian, Journal of Finance 44 (1989) 205."""
        a, sigma = self.a, self.sigma
        decay = exp(-a * expiry)
        mean = self.b + (self.r0 - self.b) * decay - (sigma / a * (1 - decay)) ** 2 / 2
        r = mean + sigma * sqrt((1 - decay**2) / (2 * a)) * z.ravel()
        return self.bond(self.r0, expiry) * np.fmax(self.bond(r, maturity - expiry) - strike, 0)

    def bond_call_price(self, expiry=2.0, maturity=7.0, strike=0.8):
        a = self.a
        s = self.sigma / a * (1 - exp(-a * (maturity - expiry))) * sqrt((1 - exp(-2 * a * expiry)) / (2 * a))
        long, short = self.bond(self.r0, maturity), strike * self.bond(self.r0, expiry)
        h = log(long / short) / s + s / 2
        return long * ndtr(h) - short * ndtr(h - s)


SHORT_RATE = Vasicek(r0=0.03, a=0.3, b=0.05, sigma=0.015)


def mortgage_backed_security(xi):
    """Thirty years of monthly cash flows: Caflisch, Morokoff and Owen, Journal of Computational Finance 1 (1997) 27."""
    i0, sigma, months = 0.007, 0.02, xi.shape[1]
    K1, K2, K3, K4 = 0.01, -0.005, 10, 0.5
    annuity = np.cumsum((1 + i0) ** -np.arange(months))[::-1]
    rate, discount, remaining, pv = i0, 1.0, 1.0, 0.0
    for k in range(months):
        discount = discount / (1 + rate)
        rate = rate * np.exp(sigma * xi[:, k] - sigma**2 / 2)
        prepaid = K1 + K2 * np.arctan(K3 * rate + K4)
        pv = pv + discount * remaining * (1 - prepaid + prepaid * annuity[k])
        remaining = remaining * (1 - prepaid)
    return pv


CURVE = pd.Series({0.0: 0.030, 1.0: 0.033, 2.0: 0.036, 5.0: 0.041, 10.0: 0.043}, name="forward")


def libor_swaption(z, strike=0.04, delta=0.5):
    """Payer swaption in a one-factor LIBOR market model under the spot measure: Glasserman, section 3.7."""
    n_paths, expiry = z.shape
    resets = delta * np.arange(expiry + 6)
    L = np.tile(np.interp(resets, CURVE.index, CURVE.values), (n_paths, 1))
    numeraire = np.ones(n_paths)
    for i in range(expiry):
        numeraire *= 1 + delta * L[:, i]
        alive = L[:, i + 1 :]
        vol = 0.15 + 0.1 * np.exp(-(resets[i + 1 :] - resets[i]))
        drift = vol * np.cumsum(delta * alive * vol / (1 + delta * alive), axis=1)
        alive *= np.exp((drift - vol**2 / 2) * delta + vol * sqrt(delta) * z[:, [i]])
    bonds = np.cumprod(1 / (1 + delta * L[:, expiry:]), axis=1)
    swap = 1 - bonds[:, -1] - strike * delta * bonds.sum(axis=1)
    return 1e4 * np.maximum(swap, 0) / numeraire


def expected_yield(x):
    """Yield to maturity of a bond whose price is uncertain: Hull, Options, Futures, and Other Derivatives."""
    price = x[0]
    flows = [(0.5 * k, 3.0) for k in range(1, 10)] + [(5.0, 103.0)]
    return brentq(lambda y: sum(c * exp(-y * t) for t, c in flows) - price, -0.5, 1.0)


_rng = np.random.default_rng(2003)
LOANS = pd.DataFrame({"rating": _rng.choice(["A", "BBB", "BB", "B"], 30), "ead": _rng.integers(1, 10, 30)})
LOANS["pd"] = LOANS["rating"].map({"A": 0.005, "BBB": 0.02, "BB": 0.06, "B": 0.15})
LOANS["loading"] = _rng.uniform(0.3, 0.6, 30)


def cdo_tranche(x, attach=8, detach=20):
    """Expected tranche loss by recursion over names: Andersen, Sidenius and Basu, Risk, November 2003."""
    M = x[:, 0]
    dist = np.zeros((len(M), detach + 1))
    dist[:, 0] = 1
    for loan in LOANS.itertuples():
        p = ndtr((ndtri(loan.pd) - loan.loading * M) / sqrt(1 - loan.loading**2))[:, np.newaxis]
        shifted = np.pad(dist, ((0, 0), (loan.ead, 0)))[:, : detach + 1]
        dist = (1 - p) * dist + p * shifted
    surviving = np.clip(detach - np.arange(detach + 1), 0, detach - attach)
    return (1 - dist @ surviving / (detach - attach)) * st.norm.pdf(M)


def t_copula_loss(x, nu=5, lgd=0.45):
    """Expected credit loss under a t copula: McNeil, Frey and Embrechts, Quantitative Risk Management."""
    W, factor, noise = x[:, :1], x[:, 1:2], x[:, 2:]
    beta = LOANS["loading"].to_numpy()
    latent = np.sqrt(nu / W) * (beta * factor + np.sqrt(1 - beta**2) * noise)
    defaulted = st.t.cdf(latent, df=nu) < LOANS["pd"].to_numpy()
    return lgd * (defaulted.astype(float) @ LOANS["ead"].to_numpy())


ASSETS = ["equity", "credit", "rates", "gold"]
WEIGHTS = pd.Series([0.45, 0.25, 0.2, 0.1], index=ASSETS)
VOLS = pd.Series([0.18, 0.08, 0.05, 0.15], index=ASSETS)
CORR = pd.DataFrame(
    [[1, 0.55, -0.2, 0.05], [0.55, 1, 0.25, 0.1], [-0.2, 0.25, 1, 0.2], [0.05, 0.1, 0.2, 1]],
    index=ASSETS,
    columns=ASSETS,
)
PORTFOLIO_VOL = sqrt((WEIGHTS * VOLS) @ CORR @ (WEIGHTS * VOLS))


def expected_shortfall(z, level=0.975):
    """Expected shortfall of a normal portfolio: Rockafellar and Uryasev, Journal of Risk 2 (2000) 21."""
    returns = pd.DataFrame(z @ np.linalg.cholesky(CORR).T, columns=ASSETS) * VOLS
    loss = -returns.mul(WEIGHTS).sum(axis=1)
    var = PORTFOLIO_VOL * st.norm.ppf(level)
    return (var + (loss - var).clip(lower=0) / (1 - level)).to_numpy()


Garch = namedtuple("Garch", "omega alpha beta h0")
GARCH = Garch(omega=0.02, alpha=0.08, beta=0.9, h0=2.5)


def garch_variance(z):
    """Realised variance of ten days of GARCH(1,1) returns: Bollerslev, Journal of Econometrics 31 (1986) 307."""
    omega, alpha, beta, h = GARCH
    returns = []
    for shock in z:
        eps = sqrt(h) * shock
        returns.append(eps)
        h = omega + alpha * eps**2 + beta * h
    return sum(r * r for r in returns)


def gompertz_survival(age, t, B=0.0003, c=1.07):
    return exp(-B / log(c) * c**age * (c**t - 1))


def reversionary_annuity(x):
    """Pension to a survivor: Dickson, Hardy and Waters, Actuarial Mathematics for Life Contingent Risks."""
    t_member, t_spouse = x
    if t_spouse <= t_member:
        return 0.0
    delta = log(1.05)
    density = 1.0
    for age, t in ((65, t_member), (60, t_spouse)):
        density *= gompertz_survival(age, t) * 0.0003 * 1.07 ** (age + t)
    return density * (exp(-delta * t_member) - exp(-delta * t_spouse)) / delta


def reinsurance_layer(x, retention=2.0, limit=8.0):
    """Excess-of-loss recoveries on three Pareto claims: Klugman, Panjer and Willmot, Loss Models."""
    ceded = np.piecewise(x, [x <= retention, x >= retention + limit], [0.0, limit, lambda c: c - retention])
    return ceded.sum(axis=-1)


PARETO = [(2.5, 3.0), (3.0, 5.0), (1.8, 1.0)]  # shape, scale

CASES = [
    Case("vasicek_bond_call", SHORT_RATE.bond_call, SHORT_RATE.bond_call_price(), distribution=1),
    # Computed: 16 scrambled Sobol replicates of 2^14 points.
    Case("mortgage_backed_security", mortgage_backed_security, 131.7872, 8.9e-05, distribution=360),
    # Computed: 16 scrambled Sobol replicates of 2^17 points.
    Case("libor_swaption", libor_swaption, 106.1046, 8.2e-03, distribution=6),
    # Computed with quad.
    Case(
        "expected_yield",
        expected_yield,
        0.0638431859583,
        6.4e-12,
        distribution=[st.triang(0.6, 90, 15)],
        vectorized=False,
    ),
    # Computed with quad.
    Case("cdo_tranche", cdo_tranche, 0.251527801414, 2.5e-11, limits=[(-np.inf, np.inf)]),
    Case(
        "t_copula_loss",
        t_copula_loss,
        0.45 * (LOANS["pd"] @ LOANS["ead"]),
        distribution=[st.chi2(5)] + [st.norm()] * 31,
    ),
    Case("expected_shortfall", expected_shortfall, PORTFOLIO_VOL * st.norm.pdf(ndtri(0.975)) / 0.025, distribution=4),
    Case("garch_variance", garch_variance, 10 + 1.5 * (1 - 0.98**10) / 0.02, distribution=10, vectorized=False),
    # Computed with dblquad over the region where the spouse survives.
    Case(
        "reversionary_annuity",
        reversionary_annuity,
        3.19745846462,
        3.0e-10,
        limits=[(0, 55), (0, 60)],
        vectorized=False,
    ),
    Case(
        "reinsurance_layer",
        reinsurance_layer,
        sum(s / (a - 1) * ((s / (s + 2)) ** (a - 1) - (s / (s + 10)) ** (a - 1)) for a, s in PARETO),
        distribution=[st.lomax(a, scale=s) for a, s in PARETO],
    ),
]
