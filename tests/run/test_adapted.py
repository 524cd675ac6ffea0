"""`result.adapted`: a frozen method, for calls that are smooth in their arguments."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import gpuint

CUBE, N = [(0, 1)] * 3, 1 << 15
CHANNELS = gpuint.Multichannel([[stats.beta(3, 3)] * 3, (lambda u: u, lambda x: np.ones(len(x)))])
METHODS = [
    *("auto", "mc", "stratified", "laplace", "miser", "quadrature"),
    gpuint.QMC(replicates=8),
    gpuint.Vegas("sobol"),
    gpuint.Vegas("strata"),
    gpuint.Importance([stats.beta(2, 2)] * 3),
    CHANNELS,
]


def bell(x, a):
    return np.exp(-a * np.sum((x - 0.5) ** 2, axis=1))


def exact(a):
    return (np.sqrt(np.pi / a) * special.erf(np.sqrt(a) / 2)) ** 3


def solve(method, a=60.0, domain=CUBE, **options):
    return gpuint.integrate(bell, domain, args=(a,), method=method, **{"seed": 1, "engine": "arrays"} | options)


@pytest.fixture(scope="module")
def trained():
    return solve("vegas", n=N)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: repr(method)[:24])
def test_the_value_is_right_and_smooth_in_args(method):
    first = solve(method, n=N)
    results = [solve(first.adapted, 60 + step, n=N) for step in (0, 1e-6, 1e-4, 10)]
    assert all(not any(each.pilot for each in r.history) and r.method == first.method for r in results)
    slopes = [(r.value - results[0].value) / step for r, step in zip(results[1:3], (1e-6, 1e-4), strict=True)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-4)
    assert slopes[0] == pytest.approx((exact(60.001) - exact(59.999)) / 0.002, rel=0.2)
    assert abs(results[3].value - exact(70)) < 6 * results[3].stderr
    assert results[0].stderr < 3 * first.stderr


@pytest.mark.parametrize("goal", [{"n": N}, {"rtol": 1e-4}])
@pytest.mark.parametrize("method", ["auto", "laplace", gpuint.Vegas("sobol")])
def test_the_same_call_has_the_points_of_the_estimate(method, goal):
    first = solve(method, **goal)
    again = solve(first.adapted, n=goal.get("n"))
    assert again.value == pytest.approx(first.value, rel=1e-12)
    assert solve(again.adapted, n=goal.get("n")).value == pytest.approx(first.value, rel=1e-12)


def test_other_seeds_and_tolerances_give_fresh_estimates(trained):
    one, other = (solve(trained.adapted, seed=seed, rtol=1e-4) for seed in (2, 3))
    assert one.value != other.value
    assert one.converged
    assert abs(one.value - exact(60)) < 6 * one.stderr < 6e-4 * exact(60)


def test_an_optimiser_finds_the_parameter(trained):
    def model(scales, a):
        return [solve(trained.adapted, a * scale).value for scale in scales]

    scales = np.array([0.9, 1.1])
    (found,), _ = optimize.curve_fit(model, scales, exact(50 * scales), p0=[60.0])
    assert found == pytest.approx(50, rel=0.01)


def test_it_serves_other_limits_and_a_checkpoint(trained, tmp_path):
    wider = solve(trained.adapted, domain=[(-0.1, 1.1)] * 3, n=N, checkpoint=tmp_path / "run")
    assert abs(wider.value - (np.pi / 60) ** 1.5) < 6 * wider.stderr
    with pytest.raises(ValueError, match="another method"):
        solve(solve("vegas", n=N, seed=2).adapted, domain=[(-0.1, 1.1)] * 3, n=N, checkpoint=tmp_path / "run")


def test_it_is_pickled_and_saved_alone_and_with_its_result(trained, tmp_path):
    trained.save(tmp_path / "result")
    trained.adapted.save(tmp_path / "adapted")
    copies = [
        pickle.loads(pickle.dumps(trained)).adapted,
        gpuint.Result.load(tmp_path / "result").adapted,
        gpuint.Adapted.load(tmp_path / "adapted"),
    ]
    assert {solve(copy, n=N).value for copy in copies} == {solve(trained.adapted, n=N).value}


def test_a_method_that_learns_nothing_is_saved_too(tmp_path):
    result = solve("mc", n=N)
    result.save(tmp_path / "result")
    assert solve(gpuint.Result.load(tmp_path / "result").adapted, n=N).value == solve(result.adapted, n=N).value


def test_a_result_with_channels_of_the_users_is_stored_without_them(tmp_path):
    result = solve(CHANNELS, n=N)
    result.save(tmp_path / "result")
    for copy in pickle.loads(pickle.dumps(result)), gpuint.Result.load(tmp_path / "result"):
        assert copy.value == result.value
        with pytest.raises(ValueError, match="stored without your proposal or channels"):
            solve(copy.adapted)


def test_another_kind_of_call_is_refused(trained):
    proposed, rule = solve(METHODS[-2], n=N).adapted, solve("quadrature", n=N).adapted
    for method, options, message in [
        (trained.adapted, {"domain": CUBE[:2]}, "Box in 3 dimensions.*Box in 2"),
        (trained.adapted, {"dtype": "float32"}, "float64.*float32"),
        (proposed, {"domain": [(0, 2)] * 3}, "Adapt afresh"),
        (rule, {"control": (lambda x: x[:, 0], 0.5)}, "control needs a random method"),
        (rule, {"n": 1000}, "Raise n"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(method, **options)
