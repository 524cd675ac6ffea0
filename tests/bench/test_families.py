"""The closed forms of the fresh problems, against a mean over SciPy's Sobol points."""

import re

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import exprel, ndtri
from scipy.stats import qmc

import gpuint
from bench import fresh

REPLICATES, PRECISION = 8, 0.003
# A plain mean finds these integrals only in few dimensions. Their closed forms are the same in all.
MOST_DIMENSIONS = {"genz-corner": 8, "peaks-gaussian": 2, "peaks-breit-wigner": 3, "beta-gamma": 5, "evidence": 2}
MOST_DIMENSIONS |= {"student": 3, "tail-one-sided": 2, "tail-two-sided": 2}
TAIL_WIDENING = 3.0


def dimension(problem):
    return int(re.match(r"d=(\d+)", problem.summary)[1])


def box_points(limits, u):
    """With a cubic that damps singular ends, and a logit to infinite limits."""
    (low, high), s = np.array(limits).T, u * u * (3 - 2 * u)
    if (high - low == 1).all():
        return u, 1.0
    odds = s / (1 - s)
    x = np.select([np.isinf(low), np.isinf(high)], [np.sinh(np.log(odds)), odds], s)
    slope = np.select([np.isinf(low), np.isinf(high)], [np.hypot(x, 1) / (s * (1 - s)), (1 - s) ** -2], 1)
    return x, np.prod(slope * 6 * u * (1 - u), axis=1)


def points_and_weights(problem, u):
    domain, z = problem.domain, ndtri(u)
    if isinstance(domain, list):
        return box_points(domain, u)
    if isinstance(domain, gpuint.BrownianMotion):
        values, vectors = np.linalg.eigh(np.minimum.outer(domain.times, domain.times))
        return z @ (vectors * np.sqrt(values))[:, ::-1].T, 1.0
    if problem.name.startswith("tail"):
        return TAIL_WIDENING * z, np.prod(TAIL_WIDENING * np.exp((1 - TAIL_WIDENING**2) * z**2 / 2), axis=1)
    return domain.from_normals(z), 1.0


def sobol_mean(problem, points=1 << 12):
    means = []
    for seed in range(REPLICATES):
        u = qmc.Sobol(dimension(problem), seed=seed).random(points) * (1 - 2e-7) + 1e-7
        x, weights = points_and_weights(problem, u)
        means.append(np.mean(weights * (np.exp(problem.f(x)) if problem.log else problem.f(x))))
    mean, stderr = np.mean(means), np.std(means, ddof=1) / REPLICATES**0.5
    return (mean, stderr) if stderr < PRECISION * abs(mean) or points >= 1 << 18 else sobol_mean(problem, 4 * points)


def kinds_of(family):
    """One problem for each shape of summary: each variant, in each dimension that a plain mean can do."""
    drawn = [fresh.draw(family, seed) for seed in fresh.WORKING[:40]]
    easy = [problem for problem in drawn if dimension(problem) <= MOST_DIMENSIONS.get(family, 32)]
    return {(dimension(problem), re.sub(r"[^a-zA-Z]", "", problem.summary)): problem for problem in easy}.values()


@pytest.mark.parametrize("family", fresh.FAMILIES)
def test_the_closed_form_is_the_integral(family):
    problems = kinds_of(family)
    assert problems
    for problem in problems:
        mean, stderr = sobol_mean(problem)
        assert abs(mean - problem.value) < 6 * stderr + 1e-5 * abs(problem.value), problem.name
        assert stderr < 2 * PRECISION * abs(problem.value), problem.name


@pytest.mark.parametrize("family", fresh.FAMILIES)
def test_a_problem_is_a_function_of_its_name_and_compiles(family):
    problem = fresh.get(f"{family}/5")
    assert problem.value == fresh.draw(family, 5).value != fresh.draw(family, 6).value
    assert gpuint.kernel_source(problem.f, problem.domain, "cuda")


def test_the_corner_peak_in_twenty_dimensions():
    """With T ~ Gamma(d + 1), (1 + s)^-(d + 1) is E exp(-T s), whose integral over the cube is a product."""
    drawn = (fresh.draw("genz-corner", seed) for seed in fresh.WORKING)
    problem = next(problem for problem in drawn if dimension(problem) == 20)
    a = problem.f(np.eye(20)) ** (-1 / 21) - 1
    value, _ = integrate.quad(lambda t: stats.gamma.pdf(t, 21) * np.prod(exprel(-a * t)), 0, 200, epsabs=0)
    assert value / problem.value == pytest.approx(1, rel=1e-9)


def test_no_held_out_seed_is_worked_on():
    assert fresh.WORKING.stop <= fresh.HELD_OUT.start
