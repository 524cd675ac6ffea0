"""Kinds of input on which other integrators failed their users, for every method and engine that they apply to."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import gpuint
from gpuint import IntegrandError, ReliabilityWarning, problems
from tests.helpers import assert_covers, cube, quietly

METHODS = ["mc", "qmc", "stratified", "vegas", "miser", "auto"]
INF = np.inf


def phi(x):
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture
def integrate(method, cpu):
    return partial(gpuint.integrate, method=method, n=2**15, seed=1, **cpu)


def covers_or_warns(call, truth):
    with quietly():
        result = call()
    assert not result.reliable or abs(result.value - truth) < 6 * result.stderr


def shifts_its_points(x):
    x -= 0.5
    return x[:, 0] ** 2


RIGHT = {
    "constant": (lambda x: np.ones(len(x)), [(-(70**0.5), 70**0.5)] * 4, 78400),
    "squares underflow": (lambda x: 1e-240 * np.exp(x.sum(axis=1)), cube(5), 1e-240 * (math.e - 1) ** 5),
    "cancellation": (lambda x: 1e8 + x, (0, 1), 100000000.5),
    "reversed": (np.ones_like, (0, -1), -1),
    "reversed and infinite": (lambda x: np.exp(-(x**2)), (INF, 0), -math.sqrt(math.pi) / 2),
    "integer limits": (lambda x: x[:, 0], np.array([[0, 1]]), 0.5),
    "half-infinite": (phi, (-INF, -1.5), special.ndtr(-1.5)),
    "dependent limits": (lambda x: x[:, 0] * x[:, 1], [(0, 1), (lambda x: x[:, 0], 1)], 1 / 8),
    "complex": (lambda x: np.exp(1j * np.pi * x), (0, 1), 2j / np.pi),
    "writes to x": (shifts_its_points, cube(2), 1 / 12),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_right_with_no_warning(kind, integrate):
    f, domain, truth = RIGHT[kind]
    result = integrate(f, domain)
    assert_covers(result, truth)
    assert 1e-16 * abs(truth) < abs(result.stderr) < 0.02 * abs(truth)
    assert result.grid is None or np.isfinite(result.grid.edges).all()


def test_equal_limits(integrate):
    assert integrate(np.exp, (2, 2)).value == 0
    with pytest.warns(ReliabilityWarning, match="zero width"):
        assert integrate(lambda x: x[:, 0], [(0, 1), (2, 2)]).value == 0


def test_nothing_seen(integrate):
    with pytest.warns((ReliabilityWarning, gpuint.ConvergenceWarning)):
        result = integrate(lambda x: 0 * x[:, 0], cube(3), rtol=1e-3)
    assert (result.value, result.converged, result.reliable) == (0, False, False)
    assert "non-zero" in result.warnings[0]


def test_next_to_nothing_seen(method):
    with pytest.warns(ReliabilityWarning, match="non-zero"):
        gpuint.integrate(lambda x: np.all(np.diff(x, axis=1) > 0, axis=1), cube(10), n=1e5, method=method, seed=1)


def test_nothing_seen_ends_with_no_budget():
    with pytest.warns((ReliabilityWarning, gpuint.ConvergenceWarning)):
        result = gpuint.integrate(lambda x: 0 * x[:, 0], cube(3), engine="arrays", seed=1)
    assert not result.converged
    assert result.n_evals <= 2**22


def test_mixed_scales(integrate):
    with quietly():
        result = integrate(lambda x: x.sum(axis=1)[:, None] * [0, 1e-8, 0] + [0, 0, 1e60], cube(4))
    assert_covers(result, np.array([0, 2e-8, 1e60]))
    assert (result.stderr <= [0, 1e-10, 1e58]).all()


def test_float32_sums():
    result = gpuint.integrate(lambda x: np.full_like(x, 0.1), (0, 1), method="mc", n=1e8, dtype="float32", seed=1)
    assert result.value == pytest.approx(0.1, abs=1e-7)
    assert_covers(result, 0.1)


def test_no_hidden_tolerance(method):
    result = gpuint.integrate(lambda x: phi(x) / (1 + np.exp(x + 30)), (-100, 100), rtol=1e-2, method=method, seed=1)
    assert_covers(result, 1.5428112e-13, 1e-20)
    assert result.stderr < 1e-15


def test_nan(integrate):
    with pytest.raises(IntegrandError, match="nan at x") as caught:
        integrate(lambda x: np.sqrt(x - 0.25), (0, 1))
    assert caught.value.point < 0.25
    result = integrate(lambda x: np.sqrt(x - 0.25), (0, 1), on_nan="zero")
    assert_covers(result, 3**0.5 / 4)
    assert result.n_nan > 0


def test_singular_end(integrate, method):
    with quietly():
        result = integrate(lambda x: np.log(x) / np.sqrt(x), (0, 1))
    assert not result.reliable or abs(result.value + 4) < 6 * result.stderr
    assert method != "mc" or "heavy tails" in result.warnings[0]


@pytest.mark.parametrize("method", ["auto", "laplace", "vegas"])
@pytest.mark.parametrize("power", [-0.9, -1])
def test_mass_within_rounding_of_a_limit(method, power):
    with pytest.warns(ReliabilityWarning) as caught:
        result = gpuint.integrate(lambda x: (1 - x) ** power, (0, 1), method=method, n=2**17, seed=1)
    beyond = 10 * 2**-5.3 if power == -0.9 else np.inf  # the mass within 2^-53 of 1, which an outlier's error can pass
    assert any("singular at a limit" in str(warning.message) for warning in caught) or result.stderr > beyond


@pytest.mark.parametrize("method", ["qmc", "auto"])
@pytest.mark.parametrize(
    ("f", "law", "dtype"),
    [
        (lambda x: np.log(1 - x), stats.beta(2, 0.2), "float64"),
        (np.log, stats.gamma(0.01), "float64"),
        (lambda x: x[:, 0] + np.log1p(-x[:, 1]), [stats.norm(), stats.beta(2, 0.3)], "float32"),
    ],
    ids=["at 1", "at 0", "in float32"],
)
def test_a_distribution_with_mass_within_rounding_of_a_limit(f, law, dtype, method):
    with pytest.warns(ReliabilityWarning, match="singular at a limit"):
        gpuint.expect(f, law, method=method, n=2**17, dtype=dtype, seed=1)


@pytest.mark.parametrize(
    ("call", "f", "domain"),
    [
        (gpuint.expect, lambda x: np.exp(0.99 * x), stats.gamma(2)),
        (gpuint.expect, lambda x: np.exp(3.0 * x), stats.poisson(3)),
        (gpuint.expect, np.square, stats.t(2.1)),
        (gpuint.expect, lambda x: x, gpuint.Density(lambda x: np.log(x) - 0.9 * np.log(1 - x), (0, 1))),
        (gpuint.integrate, lambda x: (x[:, 0] - x[:, 1]) ** -0.9, [(0, 1), (0, lambda x: x[:, 0])]),
        (gpuint.integrate, lambda x: (1 - np.sum(x, axis=1)) ** -0.9, gpuint.Simplex(3)),
        (gpuint.integrate, lambda x: 1 / (x * np.log(x) ** 2), (2, np.inf)),
    ],
    ids=["gamma", "poisson", "t", "density", "nested", "simplex", "past the largest float"],
)
def test_mass_that_no_point_can_reach(call, f, domain):
    with quietly():
        result = call(f, domain, method="laplace", n=2**17, seed=1)
    assert not result.reliable and "beyond the reach" in result.warnings[-1]


def test_a_far_tail_is_within_reach_of_a_proposal_or_a_box():
    """The mean of exp(t x) under gamma(2) is (1 - t)^-2."""
    law, method = stats.gamma(2), gpuint.Importance(stats.gamma(2, scale=11))
    assert_covers(gpuint.expect(lambda x: np.exp(0.9 * x), law, method=method, n=2**14, seed=1), 100)
    assert_covers(gpuint.integrate(lambda x: 0.99 * x + law.logpdf(x), (0, np.inf), log=True, seed=1), 1e4)


def test_such_mass_does_no_harm_to_a_continuous_f():
    assert_covers(gpuint.expect(lambda x: x * x, stats.beta(2, 0.2), n=2**17, seed=1), 2 * 3 / (2.2 * 3.2))


def test_a_strong_singularity_at_zero_is_within_reach():
    result = gpuint.integrate(lambda x: x**-0.9, (0, 1), n=2**16, seed=1)
    assert_covers(result, 10)
    assert result.stderr < 0.01


@pytest.mark.parametrize("options", [{}, {"n": 2**16}, *({"method": m, "n": 2**13} for m in ("mc", "qmc", "vegas"))])
@pytest.mark.parametrize(
    ("f", "domain", "truth"),
    [
        (lambda x: np.cos(x) + 1e8 * np.exp(-1e9 * x), (0, 1), np.sin(1) + 0.1),
        (lambda x: x - 1e8 * np.exp(-1e9 * (1 - x)), (0, 1), 0.4),
        (lambda x: np.exp(-x) + 1e-9, (0, 1e9), 2),
        (lambda x: x.prod(axis=1) + 1e8 * np.exp(-1e9 * x[:, 3]), cube(6), 0.5**6 + 0.1),
    ],
    ids=["lower", "upper and negative", "a long interval", "six dimensions"],
)
def test_a_thin_layer_along_a_limit(f, domain, truth, options):
    with quietly():
        result = gpuint.integrate(f, domain, seed=1, engine="arrays", **options)
    if result.method == "cubature":  # which cuts its way into the layer
        assert_covers(result, truth)
    else:
        assert not result.reliable and "thin layer" in result.warnings[0]


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: (1 - np.cos(x)) / x**2, special.sici(1)[0] + np.cos(1) - 1),
        (lambda x: 1 / x - 1 / np.tan(x), -np.log(np.sin(1))),
        (lambda x: np.exp(-300 * x), 1 / 300),
        (lambda x: np.sin(np.log(x)), -0.5),
    ],
    ids=["cancels", "cancels to noise", "wide enough to see", "never settles"],
)
def test_what_is_no_thin_layer(f, truth):
    result = gpuint.integrate(f, (0, 1), seed=1, engine="arrays")
    assert result.reliable and result.value == pytest.approx(truth, rel=0.01)


def test_divergent(integrate):
    with pytest.warns(ReliabilityWarning):
        integrate(lambda x: 1 / x, (0, 1))


@pytest.mark.parametrize("method", ["vegas", "auto"])
def test_an_integral_that_converges_only_conditionally(method):
    with pytest.warns(ReliabilityWarning):
        gpuint.integrate(lambda x: np.sin(x) / x, (0, INF), method=method, n=1e6, seed=1)


def test_no_point_on_the_edge(cpu):
    for seed in range(100):
        options = {"method": ("mc", "qmc")[seed % 2], "n": 1024, "dtype": "float32", "seed": seed}
        with quietly():
            assert (
                abs(gpuint.integrate(lambda x: special.ndtri(x) ** 2, cube(64), **options, **cpu).value - 1).max() < 1
            )


@pytest.mark.slow
def test_float32_does_not_cut_off_the_tails():
    result = problems.get("tail5").solve(method="mc", n=2**32, dtype="float32", seed=1)
    assert_covers(result, special.ndtr(-5), sigmas=4.5)  # 17% too low would be 6 standard errors


@pytest.mark.parametrize("method", ["laplace", "auto"])
def test_several_modes(method):
    for seed in range(3):
        covers_or_warns(
            partial(problems.get("eggbox").solve, method=method, n=2**17, seed=seed), math.exp(235.8559403322)
        )


def test_a_proposal_too_narrow(cpu):
    with pytest.raises(ValueError, match="does not cover"):
        gpuint.integrate(phi, (-INF, INF), method=gpuint.Importance(stats.expon()), **cpu)


def test_far_or_narrow_peak(integrate):
    covers_or_warns(partial(integrate, lambda x: x * phi(x - 800), (-INF, INF)), 800)
    covers_or_warns(partial(integrate, lambda x: np.exp(-np.abs(x)) / 2, (-1e8, 1e8)), 1)


def test_far_or_narrow_peak_with_no_options():
    covers_or_warns(partial(gpuint.integrate, lambda x: x * phi(x - 800), (-INF, INF), seed=1), 800)
    covers_or_warns(partial(gpuint.integrate, lambda x: np.exp(-np.abs(x)) / 2, (-1e8, 1e8), seed=1, n=2**22), 1)


@pytest.mark.slow
def test_vegas_has_no_bias():
    problem = problems.get("peak4")
    with quietly():
        values = [problem.solve(method="vegas", n=1e4, seed=s, engine="arrays").value for s in range(1000)]
    assert abs(np.mean(values) - problem.value) < 4.5 * stats.sem(values)


@pytest.mark.slow
def test_eight_replicates_cover_at_the_stated_rate():
    call = partial(gpuint.integrate, lambda x: x.sum(axis=1) ** 2, cube(2), method=gpuint.QMC(8), n=512)
    with quietly():
        results = [call(seed=seed) for seed in range(1000)]
    assert results[0].interval[1] - results[0].value == pytest.approx(2.3646 * results[0].stderr, rel=1e-4)
    assert abs(np.mean([r.interval[0] < 7 / 6 < r.interval[1] for r in results]) - 0.95) < 4.5 * 0.0069


def test_logarithms(integrate):
    result = integrate(lambda x: -1000 + 10 * x, (0, 1), log=True)
    assert abs(result.log_value - (-1000 + math.log(math.expm1(10) / 10))) < 6 * result.log_stderr < 0.2


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: np.sin(x[0]) + np.cos(x[1]), "one row a point"),
        (lambda x: x[:, 0] * np.exp(-np.sum(x**2)), "depends on the other"),
        (lambda x: x[:, 0] / x[:, 0].max(), "depends on the other"),
        (lambda x: math.exp(x[0]), "vectorized=False"),
        (lambda x: 1.0 if x[0] > 0.5 else 0.0, "vectorized=False"),
        (lambda x: 1, "one number"),
        (lambda x: np.sum(x), "needs its axis"),
    ],
)
@pytest.mark.parametrize("d", [2, 11, 64])
def test_mistakes_of_layout(f, message, d):
    with pytest.raises(IntegrandError, match=message):
        gpuint.integrate(f, cube(d), n=64)


def test_scalar_code(method):
    result = gpuint.integrate(
        lambda x: 1.0 if x[0] > 0.5 else 0.0, cube(2), vectorized=False, n=2048, method=method, seed=1
    )
    assert_covers(result, 0.5)


@pytest.mark.parametrize("method", [*METHODS, gpuint.MonteCarlo(antithetic=True)])
def test_a_reused_output_buffer(method):
    buffer = np.empty(2**16)
    assert_covers(
        gpuint.integrate(lambda x: np.square(x, out=buffer[: len(x)]), (0, 1), n=2**15, method=method, seed=1), 1 / 3
    )


@pytest.mark.parametrize("n", [1, 200, 3e9, 2**62])
def test_odd_budgets(n, method):
    try:
        with quietly():
            result = gpuint.integrate(lambda x: 30 + np.exp(x), (0, 1), n=n, rtol=1e-4, method=method, seed=1)
    except ValueError as error:
        assert n == 1
        assert "at least" in str(error)
    else:
        assert result.n_evals <= min(n, 1e7)
        assert result.converged or n == 200
        assert_covers(result, 29 + math.e)
