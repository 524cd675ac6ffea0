"""Statistics: marginal likelihoods and posterior expectations."""

# ruff: noqa: ANN001, ANN201, ANN204, N806

import math

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import betaln, comb, expit, gammaln, logsumexp, xlogy

from .case import Case

rng = np.random.default_rng(1763)


def genetic_linkage(x, counts=(125, 18, 20, 34)):
    """Evidence for the linkage data under a flat prior: Tanner, Tools for Statistical Inference."""
    theta = x[0]
    if not 0 < theta < 1:
        return 0.0
    probs = [0.5 + theta / 4, (1 - theta) / 4, (1 - theta) / 4, theta / 4]
    loglik = math.lgamma(sum(counts) + 1)
    for y, p in zip(counts, probs, strict=True):
        loglik += y * math.log(p) - math.lgamma(y + 1)
    return math.exp(loglik)


def linkage_evidence():
    k = np.arange(126)
    constant = gammaln(198) - gammaln([126, 19, 21, 35]).sum() - 197 * np.log(4)
    return np.exp(constant + logsumexp(np.log(comb(125, k)) + (125 - k) * np.log(2) + betaln(35 + k, 39)))


DESIGN = np.column_stack([np.ones(15), rng.normal(size=(15, 2))])
RESPONSE = DESIGN @ [0.5, 1.0, -0.7] + rng.normal(size=15)


def regression_evidence(params):
    """Linear model with a normal-inverse-gamma prior: Bernardo and Smith, Bayesian Theory."""
    beta, sigma2 = params[:, :-1], params[:, -1]
    sigma = np.sqrt(sigma2)[:, None]
    log_lik = stats.norm.logpdf(RESPONSE, loc=beta @ DESIGN.T, scale=sigma).sum(axis=1)
    log_prior = stats.norm.logpdf(beta, scale=sigma).sum(axis=1) + stats.invgamma.logpdf(sigma2, 3, scale=2)
    return np.exp(log_lik + log_prior)


# The data of Racine, Grieve, Fluhler and Smith (1986).
BIOASSAY = pd.DataFrame({"dose": [-0.86, -0.30, -0.05, 0.73], "animals": [5, 5, 5, 5], "deaths": [0, 1, 3, 5]})


def bioassay(theta):
    """Normalising constant of a logistic dose response: Gelman et al., Bayesian Data Analysis, section 3.7."""
    alpha, beta = np.hsplit(theta, 2)
    p = expit(alpha + beta * BIOASSAY.dose.values)
    return stats.binom.pmf(BIOASSAY.deaths.values, BIOASSAY.animals.values, p).prod(axis=1)


# The data of Rubin (1981).
SCHOOLS = {"y": np.array([28, 8, -3, 7, -1, 1, 18, 12]), "sigma": np.array([15, 10, 16, 11, 9, 11, 10, 18])}


def eight_schools(x):
    """Evidence for the hierarchical normal model, non-centred: Gelman et al., Bayesian Data Analysis, section 5.5."""
    mu, tau, eta = x[:, 0], x[:, 1], x[:, 2:]
    theta = mu[:, None] + tau[:, None] * eta
    resid = (SCHOOLS["y"] - theta) / SCHOOLS["sigma"]
    return np.exp(-0.5 * np.square(resid).sum(1) - np.log(SCHOOLS["sigma"] * np.sqrt(2 * np.pi)).sum())


VISITS = pd.DataFrame({"patient": np.repeat(list("abcde"), 4), "week": np.tile(np.arange(4), 5)})
VISITS["seizures"] = rng.poisson(np.exp(1 - 0.15 * VISITS["week"] + np.repeat(rng.normal(0, 0.4, 5), 4)))


def poisson_mixed_model(b, intercept=1.0, slope=-0.15, sd=0.4):
    """Likelihood of a Poisson model with random intercepts: Breslow and Clayton, JASA 88 (1993) 9."""
    loglik = np.zeros(b.shape[0])
    for j, (_, group) in enumerate(VISITS.groupby("patient")):
        y = group["seizures"].to_numpy()
        mean = np.exp(np.add.outer(sd * b[:, j], intercept + slope * group["week"].to_numpy()))
        loglik += np.sum(xlogy(y, mean) - mean - gammaln(y + 1), axis=1)
    return np.exp(loglik)


class GaussianProcess:
    def __init__(self, t, y):
        self.sqdist = np.subtract.outer(t, t) ** 2
        self.y = y

    def kernel(self, length, signal, noise):
        return signal**2 * np.exp(-0.5 * self.sqdist / length**2) + noise**2 * np.eye(len(self.y))

    def likelihood(self, hyper):
        """Evidence over hyperparameters: Rasmussen and Williams, Gaussian Processes for Machine Learning, chapter 5."""
        K = self.kernel(*hyper.T[:, :, None, None])
        _, logdet = np.linalg.slogdet(K)
        alpha = np.linalg.solve(K, self.y[:, None]).squeeze(-1)
        return np.exp(-0.5 * (alpha @ self.y + logdet + self.y.size * np.log(2 * np.pi)))


_t = np.sort(rng.uniform(0, 5, 8))
GP = GaussianProcess(_t, np.sin(_t) + 0.2 * rng.normal(size=8))

SERIES = np.cumsum(rng.normal(0, 0.5, 25)) + rng.normal(0, 1, 25)
SERIES[[7, 8, 19]] = np.nan


def local_level(x):
    """Kalman filter likelihood with gaps: Durbin and Koopman, Time Series Analysis by State Space Methods, ch. 2."""
    var_obs, var_level = x[0] ** 2, x[1] ** 2
    a, P, loglik = 0.0, 10.0, 0.0
    for y in SERIES:
        if np.isnan(y):
            P += var_level
            continue
        v, F = y - a, P + var_obs
        loglik -= 0.5 * (np.log(2 * np.pi * F) + v * v / F)
        K = P / F
        a += K * v
        P = P * (1 - K) + var_level
    return np.exp(loglik)


SYMBOLS = [0, 0, 1, 0, 0, 2, 2, 1, 2, 2, 2, 0, 1, 0, 0, 0, 2, 1, 2, 2]
EMISSION = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])


def hidden_markov(x):
    """Forward algorithm over unknown transition probabilities: Rabiner, Proceedings of the IEEE 77 (1989) 257."""
    A = np.empty((len(x), 2, 2))
    A[:, 0, 0], A[:, 1, 1] = x[:, 0], x[:, 1]
    A[:, 0, 1], A[:, 1, 0] = 1 - x[:, 0], 1 - x[:, 1]
    alpha = np.broadcast_to(0.5 * EMISSION[:, SYMBOLS[0]], (len(x), 2))
    for symbol in SYMBOLS[1:]:
        alpha = np.einsum("ni,nij->nj", alpha, A) * EMISSION[:, symbol]
    return alpha.sum(axis=1)


_failure = 10 * rng.weibull(1.5, 14)
TIMES, OBSERVED = np.minimum(_failure, 12.0), _failure < 12.0


def weibull_survival(x):
    """Evidence for right-censored Weibull lifetimes: Ibrahim, Chen and Sinha, Bayesian Survival Analysis, chapter 2."""
    model = stats.weibull_min(c=x[:, [0]], scale=x[:, [1]])
    return np.exp(model.logpdf(TIMES[OBSERVED]).sum(axis=1) + model.logsf(TIMES[~OBSERVED]).sum(axis=1))


def better_treatment(p):
    """Posterior probability that one success rate exceeds another: Thompson, Biometrika 25 (1933) 285."""
    control, treated = stats.beta(1 + 12, 1 + 28), stats.beta(1 + 19, 1 + 23)
    return control.pdf(p[:, 0]) * treated.pdf(p[:, 1]) * (p[:, 1] > p[:, 0])


CASES = [
    Case("genetic_linkage", genetic_linkage, linkage_evidence(), limits=[(0, 1)], vectorized=False),
    Case(
        "regression_evidence",
        regression_evidence,
        stats.multivariate_t(shape=2 / 3 * (np.eye(15) + DESIGN @ DESIGN.T), df=6).pdf(RESPONSE),
        limits=[(-np.inf, np.inf)] * 3 + [(0, np.inf)],
    ),
    # Computed with product Gauss-Legendre rules of two orders.
    Case("bioassay", bioassay, 3.2626679003, 3.3e-09, limits=[(-5, 10), (-10, 40)]),
    # Computed with quad over tau, after integrating the normal variables in closed form.
    Case(
        "eight_schools",
        eight_schools,
        2.52147475257e-14,
        2.5e-24,
        distribution=[stats.norm(0, 5), stats.halfcauchy(0, 5)] + [stats.norm()] * 8,
    ),
    # Computed with quad, one patient at a time.
    Case("poisson_mixed_model", poisson_mixed_model, 1.1433634843e-18, 1.1e-28, distribution=5),
    # Computed with product Gauss-Legendre rules of two orders.
    Case(
        "gaussian_process",
        GP.likelihood,
        0.0019215595,
        1.9e-09,
        distribution=[stats.lognorm(0.5), stats.lognorm(0.5), stats.loguniform(0.05, 1)],
    ),
    # Computed with product Gauss-Legendre rules of two orders.
    Case("local_level", local_level, 9.5555577272e-17, 9.6e-26, limits=[(0.1, 3), (0, 2)], vectorized=False),
    # Computed with product Gauss-Legendre rules of two orders.
    Case("hidden_markov", hidden_markov, 9.9056618699e-10, 9.9e-19, distribution=[stats.beta(4, 2)] * 2),
    # Computed with product Gauss-Legendre rules of two orders.
    Case(
        "weibull_survival",
        weibull_survival,
        6.865274784e-14,
        6.9e-23,
        distribution=[stats.gamma(4, scale=0.4), stats.lognorm(0.5, scale=10)],
    ),
    Case(
        "better_treatment",
        better_treatment,
        sum(np.exp(betaln(13 + i, 29 + 24) - betaln(1 + i, 24) - betaln(13, 29)) / (24 + i) for i in range(20)),
        limits=[(0, 1)] * 2,
    ),
]
