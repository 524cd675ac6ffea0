"""Statistics: sampling distributions, multivariate analysis and simulation."""

# ruff: noqa: ANN001, ANN201, ANN202, ANN204, N803, N806

import math
from statistics import NormalDist

import numpy as np
from scipy import linalg, special, stats

from .case import Case


def make_mvn_probability(cov, upper):
    C = linalg.cholesky(cov, lower=True)
    m = len(upper)

    def integrand(w):
        """Multivariate normal probability by separation of variables: Genz, J. Comput. Graph. Stat. 1 (1992) 141."""
        y = np.zeros((w.shape[0], m - 1))
        e = special.ndtr(upper[0] / C[0, 0])
        f = e
        for i in range(1, m):
            y[:, i - 1] = special.ndtri(w[:, i - 1] * e)
            e = special.ndtr((upper[i] - y[:, :i] @ C[i, :i]) / C[i, i])
            f = f * e
        return f

    return integrand


def t_test_power(z, effect=0.8, alpha=0.05):
    """Power of the one-sample t test: Lehmann and Romano, Testing Statistical Hypotheses, chapter 5."""
    sample = effect + z
    n = sample.shape[1]
    t = sample.mean(axis=1) / (sample.std(axis=1, ddof=1) / np.sqrt(n))
    p_value = 2 * stats.t.sf(np.abs(t), n - 1)
    return (p_value < alpha).astype(float)


def noncentral_power(n, effect):
    critical = stats.t.isf(0.025, n - 1)
    return stats.ncf.sf(critical**2, 1, n - 1, n * effect**2)


def interquartile_range(x):
    """Mean interquartile range of nine exponential observations: David and Nagaraja, Order Statistics."""
    q1, q3 = np.percentile(x, [25, 75], axis=1)
    return q3 - q1


SIGMA = linalg.toeplitz(0.6 ** np.arange(3))


def wishart_logdet(x):
    """E log det W by the Bartlett decomposition: Anderson, An Introduction to Multivariate Statistical Analysis."""
    p = len(SIGMA)
    A = np.zeros((len(x), p, p))
    A[:, range(p), range(p)] = np.sqrt(x[:, :p])
    rows, cols = np.tril_indices(p, -1)
    A[:, rows, cols] = x[:, p:]
    LA = np.linalg.cholesky(SIGMA) @ A
    return np.log(np.linalg.det(LA @ np.swapaxes(LA, 1, 2)))


P = stats.multivariate_normal([0.5, 0.0, -0.3], SIGMA)
Q = stats.multivariate_normal(np.zeros(3), 2 * np.eye(3))


def kl_divergence(x):
    """Relative entropy of two normal distributions: Kullback, Information Theory and Statistics."""
    log_p = P.logpdf(x)
    return np.exp(log_p) * (log_p - Q.logpdf(x))


MIXTURE = [(0.5, (0.0, 0.0), 1.0), (0.3, (2.5, 1.0), 0.6), (0.2, (-1.0, 3.0), 0.8)]  # weight, mean, sd


def mixture_entropy(x):
    """Differential entropy of a Gaussian mixture: Cover and Thomas, Elements of Information Theory."""
    components = [np.log(w) + stats.norm(mean, sd).logpdf(x).sum(-1) for w, mean, sd in MIXTURE]
    return special.entr(np.exp(special.logsumexp(components, axis=0)))


class Clayton:
    def __init__(self, theta):
        self.theta = theta

    def cdf(self, u, v):
        return np.power(u**-self.theta + v**-self.theta - 1, -1 / self.theta)

    def pdf(self, u, v):
        th = self.theta
        return (1 + th) * (u * v) ** (-th - 1) * (u**-th + v**-th - 1) ** (-2 - 1 / th)


def kendall_tau(x):
    """Kendall's tau of the Clayton copula: Nelsen, An Introduction to Copulas, chapter 5."""
    copula = Clayton(theta=2.0)
    return 4 * copula.cdf(*x.T) * copula.pdf(*x.T) - 1


def ishigami(X, a=7, b=0.1):
    return np.sin(X[..., 0]) + a * np.sin(X[..., 1]) ** 2 + b * X[..., 2] ** 4 * np.sin(X[..., 0])


def total_effect(x, i=0):
    """Jansen's total effect, for the Ishigami function: Saltelli et al., Comput. Phys. Commun. 181 (2010) 259."""
    A, B = np.split(x, 2, axis=1)
    AB = A.copy()
    AB[:, i] = B[:, i]
    return 0.5 * (ishigami(A) - ishigami(AB)) ** 2


def group_sequential(z, nominal=0.0158):
    """Size of a trial with five interim looks: Pocock, Biometrika 64 (1977) 191."""
    boundary = NormalDist().inv_cdf(1 - nominal / 2)
    total = 0.0
    for look, increment in enumerate(z, start=1):
        total += increment
        if abs(total) / math.sqrt(look) > boundary:
            return 1.0
    return 0.0


def queue_wait(u, arrival_rate=0.8, service_rate=1.0):
    """Wait of the seventh customer of an M/M/1 queue: Lindley, Proc. Cambridge Philos. Soc. 48 (1952) 277."""
    wait = 0
    for u_arrival, u_service in zip(u[::2], u[1::2], strict=True):
        gap = -math.log(1 - u_arrival) / arrival_rate
        service = -math.log(1 - u_service) / service_rate
        wait = max(0, wait + service - gap)
    return wait


def spitzer_mean(n, lam, mu):
    """The sum over k <= n of E max(S_k, 0) / k, where S_k is a difference of two gamma variables."""
    return sum((k - j) / (k * mu) * stats.nbinom.pmf(j, k, lam / (lam + mu)) for k in range(1, n + 1) for j in range(k))


CASES = [
    Case("mvn_orthant", make_mvn_probability(0.5 + 0.5 * np.eye(8), np.zeros(8)), 1 / 9, limits=[(0, 1)] * 7),
    Case("t_test_power", t_test_power, noncentral_power(10, 0.8), distribution=10),
    Case("interquartile_range", interquartile_range, 1 / 3 + 1 / 4 + 1 / 5 + 1 / 6, distribution=[stats.expon()] * 9),
    Case(
        "wishart_logdet",
        wishart_logdet,
        special.digamma([3.5, 3, 2.5]).sum() + np.log(8 * np.linalg.det(SIGMA)),
        distribution=[stats.chi2(7 - i) for i in range(3)] + [stats.norm()] * 3,
    ),
    Case(
        "kl_divergence",
        kl_divergence,
        0.5 * ((np.trace(SIGMA) + P.mean @ P.mean) / 2 - 3 + np.log(8 / np.linalg.det(SIGMA))),
        limits=[(-np.inf, np.inf)] * 3,
    ),
    # Computed with product Gauss-Legendre rules of two orders.
    Case("mixture_entropy", mixture_entropy, 3.317054439, 3.3e-09, limits=[(-np.inf, np.inf)] * 2),
    Case("kendall_tau", kendall_tau, 2 / (2 + 2), limits=[(0, 1)] * 2),
    Case(
        "total_effect",
        total_effect,
        0.5 + 0.1 * np.pi**4 / 5 + 0.01 * np.pi**8 / 18,
        distribution=[stats.uniform(-np.pi, 2 * np.pi)] * 6,
    ),
    # Computed by recursion over the looks, with Gauss-Legendre rules of two orders.
    Case("group_sequential", group_sequential, 0.049958809989, 1.0e-11, distribution=5, vectorized=False),
    Case("queue_wait", queue_wait, spitzer_mean(6, 0.8, 1.0), limits=[(0, 1)] * 12, vectorized=False),
]
