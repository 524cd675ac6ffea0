"""Integrands as physicists, quants and statisticians write them. Each takes standard normals or uniforms."""

import numpy as np
from scipy import special, stats
from scipy.special import logsumexp

REALISTIC = {}
rng = np.random.default_rng(7)


def integrand(dim, normal=True):
    def register(f):
        REALISTIC[f.__name__] = (f, dim, normal)
        return f

    return register


@integrand(64)
def heston(z):
    steps, dt = 32, 1 / 32
    kappa, theta, xi, rho = 2.0, 0.04, 0.3, -0.7
    s = np.full(z.shape[0], 100.0)
    v = np.full(z.shape[0], 0.04)
    for t in range(steps):
        dw1 = z[:, 2 * t] * np.sqrt(dt)
        dw2 = rho * dw1 + np.sqrt(1 - rho**2) * z[:, 2 * t + 1] * np.sqrt(dt)
        vp = np.maximum(v, 0)
        s *= np.exp((0.03 - 0.5 * vp) * dt + np.sqrt(vp) * dw1)
        v += kappa * (theta - vp) * dt + xi * np.sqrt(vp) * dw2
    return np.exp(-0.03) * np.maximum(s - 100, 0)


SPOTS, VOLS = np.array([60.0, 80, 100, 120, 160]), np.array([0.35, 0.26, 0.2, 0.18, 0.2])


@integrand(16)
def local_volatility(z):
    n, steps = z.shape
    s = np.zeros((n, steps + 1))
    s[:, 0] = 100
    for t in range(steps):
        sigma = np.interp(s[:, t], SPOTS, VOLS)
        s[:, t + 1] = s[:, t] * np.exp(-0.5 * sigma**2 / steps + sigma * z[:, t] / np.sqrt(steps))
    return np.maximum(100 - s[:, -1], 0)


@integrand(50)
def barrier(z):
    paths = 100 * np.exp(np.cumsum(0.01 / 50 + 0.2 * z / np.sqrt(50), axis=1))
    payoff = np.maximum(paths[:, -1] - 100, 0)
    payoff[(paths > 130).any(axis=1)] = 0.0
    return payoff


CHOLESKY = np.linalg.cholesky(0.4 + 0.6 * np.eye(5))


@integrand(5)
def basket(z):
    z = np.asarray(z)
    s = SPOTS * np.exp(-0.5 * VOLS**2 + VOLS * (z @ CHOLESKY.T))
    return np.maximum(s.dot(np.ones(5) / 5) - 100, 0)


@integrand(12)
def autocallable(z):
    level = np.exp(np.cumsum(0.06 * z - 0.0018, axis=1))
    alive = np.ones(len(z), dtype=bool)
    value = np.zeros(len(z))
    for i in range(2, 12, 3):
        called = alive & (level[:, i] >= 1.0)
        value[called] = 1 + 0.02 * (i + 1) / 3
        alive &= ~called
    value[alive] = np.minimum(level[alive, -1] / 0.7, 1.0)
    return value


@integrand(24)
def lookback(z):
    s = np.hstack([np.ones((len(z), 1)), np.cumprod(1 + 0.04 * z, axis=1)])
    return (1 - s / np.maximum.accumulate(s, axis=1)).max(axis=1)


@integrand(3)
def second_best(z):
    return np.sort(np.exp(0.2 * z), axis=1)[:, -2]


@integrand(21)
def credit_tranche(z):
    defaults = np.sqrt(0.3) * z[:, [0]] + np.sqrt(0.7) * z[:, 1:] < stats.norm.ppf(0.05)
    return np.clip(0.6 * defaults.mean(axis=1) - 0.03, 0, 0.04) / 0.04


def black_scholes(s, k, t, sigma):
    d1 = (np.log(s / k) + 0.5 * sigma**2 * t) / (sigma * np.sqrt(t))
    return s * stats.norm.cdf(d1) - k * stats.norm.cdf(d1 - sigma * np.sqrt(t))


@integrand(1)
def compound_option(z):
    return np.maximum(black_scholes(100 * np.exp(0.2 * z[:, 0] - 0.02), 100, 1.0, 0.2) - 5, 0)


def minkowski(p, q):
    return p[..., 0] * q[..., 0] - np.sum(p[..., 1:] * q[..., 1:], axis=-1)


@integrand(2, normal=False)
def muon_pairs(x):
    cos_theta, phi = 2 * x[:, 0] - 1, 2 * np.pi * x[:, 1]
    sin_theta = np.sqrt(1 - cos_theta**2)
    k = np.array([np.ones_like(phi), sin_theta * np.cos(phi), sin_theta * np.sin(phi), cos_theta]).T
    p1, p2 = np.array([1.0, 0, 0, 1]), np.array([1.0, 0, 0, -1])
    return (minkowski(k, p1) ** 2 + minkowski(k, p2) ** 2) / minkowski(p1, p2) ** 2


METRIC = np.diag([1.0, -1, -1, -1])


@integrand(12, normal=False)
def rambo(x):
    r = x.reshape(-1, 3, 4)
    c, phi, energy = 2 * r[..., 0] - 1, 2 * np.pi * r[..., 1], -np.log(r[..., 2] * r[..., 3])
    q = np.empty(r.shape)
    q[..., 0] = energy
    q[..., 1] = energy * np.sqrt(1 - c * c) * np.cos(phi)
    q[..., 2] = energy * np.sqrt(1 - c * c) * np.sin(phi)
    q[..., 3] = energy * c
    total = q.sum(axis=1)
    return np.einsum("nm,mk,nk->n", q[:, 0], METRIC, q[:, 1]) / np.einsum("nm,mk,nk->n", total, METRIC, total)


@integrand(2, normal=False)
def dalitz(x):
    s12, s23 = x.T
    amplitude = 1 / (s12 - 0.4 + 0.08j) + 0.7 * np.exp(0.5j) / (s23 - 0.3 + 0.1j)
    return np.where(s12 + s23 < 1, np.abs(amplitude) ** 2, 0.0)


@integrand(12, normal=False)
def lennard_jones(x):
    positions = 4 * x.reshape(len(x), 4, 3)
    i, j = np.triu_indices(4, k=1)
    d = positions[:, i] - positions[:, j]
    d -= 4 * np.round(d / 4)
    r = np.linalg.norm(d, axis=-1)
    return np.exp(-np.sum(4 * (r**-12 - r**-6), axis=1) / 2)


@integrand(10)
def soft_spheres(z):
    r = z.reshape(-1, 5, 2)
    squares = ((r[:, :, None, :] - r[:, None, :, :]) ** 2).sum(-1)
    return np.exp(-np.triu(np.exp(-squares), k=1).sum(axis=(1, 2)))


@integrand(9)
def random_determinant(z):
    return np.abs(np.linalg.det(z.reshape(-1, 3, 3)))


@integrand(9)
def smallest_eigenvalue(z):
    m = z.reshape(-1, 3, 3)
    return np.linalg.eigvalsh(m @ m.transpose(0, 2, 1))[:, 0]


@integrand(3, normal=False)
def fermi_sea(x):
    k = np.pi * (2 * np.atleast_2d(x) - 1)
    energy = -2 * np.cos(k).sum(axis=1)
    return energy / (np.exp((energy + 0.5) / 0.3) + 1)


@integrand(2, normal=False)
def form_factor(x):
    q, r = 5 * x[:, 0], 3 * x[:, 1]
    return r * special.j0(q * r) * np.exp(-(r**2))


DATA = rng.normal(size=20)
DESIGN, LABELS = rng.normal(size=(30, 3)), rng.random(30) < 0.5


@integrand(2)
def normal_evidence(theta):
    mu, sigma = 0.3 * theta[:, 0], np.exp(0.2 * theta[:, 1])
    return np.exp(stats.norm.logpdf(DATA[None, :], mu[:, None], sigma[:, None]).sum(axis=1) + 25)


@integrand(3)
def mixture(theta):
    w = special.expit(theta[:, 2:3])
    parts = np.stack(
        [np.log(w) + stats.norm.logpdf(DATA - theta[:, :1]), np.log1p(-w) + stats.norm.logpdf(DATA - theta[:, 1:2])]
    )
    return logsumexp(parts, axis=0).sum(axis=1)


@integrand(3)
def logistic_regression(beta):
    eta = DESIGN @ beta.T
    return np.sum(LABELS[:, None] * eta - np.logaddexp(0, eta), axis=0)


@integrand(10)
def stochastic_volatility(z):
    h, total = 0.0, 0.0
    for t, y in enumerate(DATA[:10]):
        h = 0.9 * h + 0.3 * z[:, t]
        total += stats.t.logpdf(y, df=5, scale=np.exp(h / 2))
    return np.exp(total + 12)


@integrand(4, normal=False)
def piecewise_utility(x):
    wealth = np.float64(2) * x.sum(axis=1) - 3
    return np.piecewise(wealth, [wealth < 0, wealth >= 0], [lambda w: -2.25 * (-w) ** 0.88, lambda w: w**0.88])


@integrand(4)
def kalman_step(z):
    a = np.eye(2) + 0.1 * z.reshape(-1, 2, 2)
    return np.linalg.solve(a @ a.swapaxes(1, 2) + np.eye(2), np.ones((len(z), 2, 1)))[:, 0, 0]
