"""`grad=` and `hessian=`, against closed forms."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import gpuint
from tests.helpers import assert_covers, cube, is_traced, quietly

Z, PHI, CDF = gpuint.Normal(0, std=1), stats.norm.pdf, special.ndtr
SPOT, STRIKE, VOL = 100.0, 110.0, 0.2
D1 = math.log(SPOT / STRIKE) / VOL + VOL / 2
D2 = D1 - VOL


def price(z, spot, vol):
    return spot * np.exp(vol * z - vol**2 / 2)


def call(z, spot, vol):
    return np.maximum(price(z, spot, vol) - STRIKE, 0)


def digital(z, spot, vol):
    return price(z, spot, vol) > STRIKE


def untraced_digital(z, spot, vol):
    return np.asarray(list(digital(z, spot, vol)))


# Delta, vega, gamma, vanna and volga, by Black and Scholes.
OF_CALL = CDF(D1), SPOT * PHI(D1), PHI(D1) / SPOT / VOL, -PHI(D1) * D2 / VOL, SPOT * PHI(D1) * D1 * D2 / VOL
OF_DIGITAL = PHI(D2) / SPOT / VOL, -PHI(D2) * D1 / VOL, -PHI(D2) * D1 / (SPOT * VOL) ** 2


def greeks(result):
    return result.grad[0], result.grad[1], result.hess[0][0], result.hess[1][0], result.hess[1][1]


def test_a_calls_greeks(engine):
    result = gpuint.expect(call, Z, args=(SPOT, VOL), hessian=True, method="qmc", n=2**14, seed=1, **engine)
    for found, truth in zip(greeks(result), OF_CALL, strict=True):
        assert_covers(found, truth)
        assert found.engine == engine["engine"]
    assert result.hess[0][0].stderr < 0.02 * OF_CALL[2]
    assert "own derivative" in result.grad[0].explain() and "kink" in result.hess[0][0].explain()


@pytest.mark.parametrize("f", [digital, untraced_digital])
def test_a_digitals_greeks(f):
    result = gpuint.expect(f, Z, args=(SPOT, VOL), hessian=True, n=2**18, seed=1)
    for found, truth in zip(greeks(result), OF_DIGITAL, strict=False):
        assert_covers(found, truth)
        assert 0 < found.stderr < abs(truth) * (0.02 if found in result.grad.values() else 0.6)
    assert "differences" in result.explain()


def test_the_value_is_that_of_a_call_without():
    plain, full = (gpuint.expect(call, Z, args=(SPOT, VOL), seed=3, grad=grad) for grad in (False, True))
    assert (plain.value, plain.n_evals, plain.grad, full.hess) == (full.value, full.n_evals, None, None)
    # The price is homogeneous in spot and strike at each point, and so on common points.
    both = gpuint.expect(lambda z, s, k: np.maximum(price(z, s, VOL) - k, 0), Z, args=(SPOT, STRIKE), seed=3, grad=True)
    assert SPOT * both.grad[0].value + STRIKE * both.grad[1].value == pytest.approx(both.value, rel=1e-12)


def test_a_barriers_vega():
    def survives(z, vol):
        x, alive = np.zeros(len(z)), np.ones(len(z), bool)
        for i in range(3):
            x = x + vol * z[:, i]
            alive &= x > -0.2
        return alive

    def exact(vol):
        return gpuint.gaussian.probability(
            np.full(3, -0.2 / vol), np.full(3, np.inf), cov=walk, rtol=1e-7, seed=1
        ).value

    walk = np.minimum.outer(*[np.arange(1.0, 4)] * 2)
    result = gpuint.expect(survives, gpuint.Normal.standard(3), args=(VOL,), grad=True, n=2**18, seed=1)
    assert_covers(result.grad[0], (exact(VOL + 1e-3) - exact(VOL - 1e-3)) / 2e-3, 1e-4)
    assert result.grad[0].stderr < 0.03


def test_many_parameters_of_a_loop_take_one_short_kernel():
    def local(z, vols):
        x = np.zeros(len(z))
        for i in range(z.shape[1]):
            x = x + vols[i] * z[:, i] / 10 - vols[i] ** 2 / 200
        return np.maximum(SPOT * np.exp(x) - STRIKE, 0)

    vols = np.full(100, VOL)
    result = gpuint.expect(local, gpuint.Normal.standard(100), args=(vols,), grad=True, method="mc", n=2**17, seed=1)
    assert_covers(result.grad[0], np.full(100, OF_CALL[1] / 100))
    assert result.grad[0].engine == "compiled"


def test_an_evidence_far_beyond_any_float():
    a = np.array([1.0, 2, 3])
    space = [(-np.inf, np.inf)] * 3
    result = gpuint.integrate(lambda x, a: -5000 - x**2 @ a, space, args=(a,), hessian=True, log=True, seed=1)
    assert_covers(result.log_grad[0], -0.5 / a)
    hess = result.hess[0][0]
    relative = hess.sign * np.exp(hess.log_value - result.log_value)
    np.testing.assert_allclose(relative, (0.25 + 0.5 * np.eye(3)) / np.outer(a, a), rtol=0.02)


def test_the_edge_of_a_logarithms_support():
    result = gpuint.integrate(
        lambda x, a: np.where(x < a, 800 + x, -np.inf), (0, 1), args=(0.5,), grad=True, log=True, seed=1
    )
    assert_covers(result.log_grad[0], 1 / (1 - math.exp(-0.5)))


@pytest.mark.parametrize("method", ["auto", "mc", "stratified", "vegas", "laplace", "miser", "quadrature"])
def test_each_method(method):
    def bell(x, a):
        return np.exp(-a * np.sum((x - 0.5) ** 2, axis=1))

    result = gpuint.integrate(
        bell, cube(2), args=(150.0,), hessian=True, method=method, n=2**15, seed=1, engine="arrays"
    )
    for found, truth in ((result.grad[0], -np.pi / 150**2), (result.hess[0][0], 2 * np.pi / 150**3)):
        assert_covers(found, truth, 1e-12 * abs(truth))
    assert_covers(result.log_grad[0], -1 / 150, 1e-14)


@pytest.mark.parametrize("method", ["auto", "metropolis"])
def test_under_a_density(method):
    law = gpuint.Density(lambda x: -(x**2) / 2, (-np.inf, np.inf))
    with quietly():
        result = gpuint.expect(lambda x, t: np.cos(t * x), law, args=(0.5,), grad=True, method=method, n=2**17, seed=1)
    assert_covers(result.grad[0], -0.5 * math.exp(-0.125))
    assert_covers(result.log_grad[0], -0.5)


def test_shapes_and_zeros():
    def f(x, n, pair, matrix, c):
        return np.stack([pair[0] * x**n, np.exp(1j * c * x) + matrix[1, 0] * pair[1]], axis=1)

    args = 2, [1.0, 2.0], np.ones((2, 3)), 3.0
    result = gpuint.integrate(f, (0, 1), args=args, hessian=True, method="qmc", n=2**12, seed=1)
    assert list(result.grad) == [1, 2, 3] and result.log_grad is None
    assert result.hess[1][2].value.shape == (2, 2, 2, 3)
    assert_covers(result.grad[1], np.array([[1 / 3, 0], [0, 1]]))
    assert_covers(result.grad[3], np.array([0, np.exp(3j) / 3 - (np.exp(3j) - 1) / 9j]))
    assert result.hess[2][1].value[1, 1, 0, 1] == 1 and np.abs(result.hess[2][1].value).sum() == 1


def test_a_jump_that_no_point_crosses_is_never_silently_zero():
    with pytest.warns(gpuint.ReliabilityWarning, match=r"grad\[0\].*no point"):
        result = gpuint.expect(lambda z, a: 1 + (z > a), Z, args=(7.0,), grad=True, n=4096, seed=1)
    assert not result.grad[0].reliable


def test_a_derivative_that_does_not_exist_says_so():
    with pytest.warns(gpuint.ReliabilityWarning, match="may not exist"):
        gpuint.integrate(
            lambda x, a: 1 + np.cbrt(a - 1) * (1 + (x > a / 2)), (0, 1), args=(1.0,), grad=True, n=2**14, seed=1
        )


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x, k: 1 + 0 * x if k == 0 else np.expm1(k * x) / (k * x), 0.25),
        (lambda x, k: np.logaddexp(0, k * x), 0.25),
        (lambda x, k: np.prod(np.stack([k + 0 * x, x]), axis=0) + 1, 0.5),
    ],
)
def test_a_parameter_on_a_special_case(f, slope):
    assert_covers(gpuint.integrate(f, (0, 1), args=(0.0,), grad=True, seed=1).grad[0], slope)


def test_a_jump_that_f_makes_of_an_error():
    def f(x, a):
        try:
            return 1 + 0 * math.sqrt(a - x)
        except ValueError:
            return 0.0

    result = gpuint.integrate(f, (0, 1), args=(0.9,), grad=True, vectorized=False, method="qmc", n=2**14, seed=1)
    assert_covers(result.grad[0], 1)
    assert result.grad[0].stderr < 0.05


def test_a_narrow_bump_in_the_parameter():
    def f(x, a):
        return a + (np.abs(x - 400 * (a - 1)) < 0.3)

    assert_covers(gpuint.integrate(f, (0, 1), args=(1.0,), grad=True, n=2**16, seed=1).grad[0], 401)


def test_steps_stay_where_f_is_defined():
    result = gpuint.expect(lambda z, rho: z * math.sqrt(1 - rho) > 0.1, Z, args=(0.99,), grad=True, n=2**16, seed=1)
    assert_covers(result.grad[0], -PHI(1) * 50)


def test_an_executor_a_checkpoint_and_a_file(tmp_path):
    seen = []

    def counted(z, spot, vol):
        seen.append(0 if is_traced(z) else len(z))
        return untraced_digital(z, spot, vol)

    options = {"args": (SPOT, VOL), "grad": (0,), "method": "mc", "n": 2**15, "seed": 1}
    with ThreadPoolExecutor(2) as pool:
        shared = gpuint.expect(call, Z, executor=pool, **options)
    assert shared.grad[0].value == gpuint.expect(call, Z, **options).grad[0].value
    first = gpuint.expect(counted, Z, checkpoint=tmp_path / "run", **options)
    seen.clear()
    assert gpuint.expect(counted, Z, checkpoint=tmp_path / "run", **options).grad[0].value == first.grad[0].value
    assert sum(seen) < 2**13
    result = gpuint.expect(call, Z, hessian=True, **options)
    result.save(tmp_path / "result")
    for again in (gpuint.Result.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert repr([again.grad, again.log_grad, again.hess]) == repr([result.grad, result.log_grad, result.hess])


def test_a_timeout_gives_derivatives_too():
    with quietly():
        result = gpuint.expect(call, Z, args=(SPOT, VOL), grad=True, method="mc", n=1e13, timeout=0.3, seed=1)
    assert_covers(result.grad[0], OF_CALL[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": (100, 2), "grad": True}, "no float to differentiate by"),
        ({"args": (100, 0.2), "grad": (0,)}, r"args\[0\], which is 100"),
        ({"grad": (2,)}, "args has 2 items"),
        ({"grad": 1}, "tuple of positions"),
        ({"grad": ()}, "tuple of positions"),
        ({"hessian": (0,)}, "True or False"),
        ({"args": (np.nan, 0.2), "grad": True}, r"args\[0\] holds nan"),
        ({"args": (np.ones(65), 0.2), "hessian": True}, "the limit is 64"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gpuint.expect(lambda z, a, b: z * b, Z, **{"args": (SPOT, VOL)} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("f", "truths"), [(call, OF_CALL), (digital, OF_DIGITAL)], ids=["call", "digital"])
@pytest.mark.parametrize("method", ["mc", "auto"])
def test_intervals_cover(f, truths, method):
    """Of 200 true 95% intervals, 24 miss once in ten thousand times."""
    with quietly():
        results = [
            gpuint.expect(f, Z, args=(SPOT, VOL), hessian=True, method=method, n=2**14, seed=seed)
            for seed in range(200)
        ]
    for found, truth in zip(zip(*map(greeks, results), strict=True), truths, strict=False):
        misses = sum(not each.interval[0] <= truth <= each.interval[1] for each in found)
        assert misses < 24


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda z, k: k * z * z + (k - z) / np.abs(k - z), 1 + 2 * PHI(0.3)),
        (lambda z, k: k * z * z + 2 / np.pi * np.arctan(1e9 / (k - z)), 1 + 2 * PHI(0.3)),
        (lambda z, k: k * z * z + np.clip((k - z) / 1e-7, 0, 1), 1 + PHI(0.3)),
        (lambda z, k: k * z * z + special.expit((k - z) / 1e-7), 1 + PHI(0.3)),
    ],
    ids=["quotient", "phase", "ramp", "sigmoid"],
)
def test_a_jump_that_no_comparison_shows(f, slope):
    with quietly():
        assert_covers(gpuint.expect(f, Z, args=(0.3,), grad=True, n=2**16, seed=1).grad[0], slope)


@pytest.mark.parametrize("size", [lambda d: np.sqrt(d**2), lambda d: np.linalg.norm(d[:, None], axis=1)])
def test_a_kink_under_a_root(size):
    with quietly():
        result = gpuint.expect(lambda z, k: size(z - k), Z, args=(0.3,), hessian=True, n=2**16, seed=1)
    assert_covers(result.hess[0][0], 2 * PHI(0.3))


def test_a_narrow_resonance_keeps_the_derivative_of_its_graph():
    result = gpuint.integrate(lambda x, m: 1 / ((x - m) ** 2 + 1e-4), (80, 100), args=(91.0,), grad=True, seed=1)
    assert "own derivative, which" in result.explain()
    assert_covers(result.grad[0], 1 / (11**2 + 1e-4) - 1 / (9**2 + 1e-4))
