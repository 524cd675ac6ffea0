"""Marginal likelihoods and random inequalities."""

import math
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numpy as np
from scipy.special import betainc, gammaln

from gpuint.maps.normal import Normal
from gpuint.problems.base import Problem


def glmm_data() -> tuple[Any, Any, Any, Any]:
    """Synthetic counts y, a covariate x, and each count's two crossed groups."""
    y, x, a, b = np.loadtxt(
        files(__package__).joinpath("poisson-glmm.csv").read_text().splitlines()[1:], delimiter=","
    ).T
    return y, x, a.astype(int), 2 + b.astype(int)


def glmm(name: str) -> Problem:
    y, x, a, b = glmm_data()
    constant = gammaln(y + 1).sum()

    def log_likelihood(u: Any) -> Any:
        eta = 3 * x + u[:, a] + u[:, b]
        return np.sum(y * eta - np.exp(eta), axis=1) - constant

    value = math.exp(-68.4797199932)
    return Problem(
        name,
        "the marginal likelihood of a Poisson mixed model",
        log_likelihood,
        Normal.standard(4),
        value,
        1e-10 * value,
        log=True,
    )


def eggbox(name: str) -> Problem:
    def log_f(x: Any) -> Any:
        return (2 + np.cos(x[:, 0] / 2) * np.cos(x[:, 1] / 2)) ** 5 - 2 * math.log(10 * math.pi)

    return Problem(
        name, "an evidence with 18 sharp modes", log_f, [(0, 10 * math.pi)] * 2, math.exp(235.8559403322541), log=True
    )


def gamma_inequality(name: str) -> Problem:
    from scipy.stats import gamma

    value = float(betainc(5, 3, 2 / 3))
    return Problem(
        name, "P(X > Y) for two gamma variables", lambda x: x[:, 0] > x[:, 1], [gamma(3, scale=2), gamma(5)], value
    )


def beta_inequality(name: str) -> Problem:
    from scipy.stats import beta

    domain = [beta(10, 30), beta(6, 34)]
    return Problem(
        name, "P(X > Y + 0.05) for two beta variables", lambda x: x[:, 0] > x[:, 1] + 0.05, domain, 0.71737054076, 1e-11
    )


ALL: dict[str, Callable[[str], Problem]] = {
    "glmm": glmm,
    "eggbox": eggbox,
    "inequality-gamma": gamma_inequality,
    "inequality-beta": beta_inequality,
}
