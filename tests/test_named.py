"""Dicts as outputs, domains and distributions, and lists of unlike distributions."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import vegas
from scipy import stats

import gpuint
from gpuint import Batch, Histogram, IntegrandError, Result, expect, integrate
from gpuint.cli import main
from tests.helpers import assert_covers, cube

SMALL = {"method": "qmc", "n": 4096, "seed": 1}
DOMAIN = {"x": (0, 1), "y": [(0, 1), (0, 2)]}
TRUTH = {"product": 1.0, "y": np.array([1.0, 2.0]), "outer": np.array([[2 / 3, 1], [1, 8 / 3]])}


def by_rows(p):
    y = p["y"]
    return {"product": p["x"] * y[:, 1], "y": y, "outer": y[:, :, None] * y[:, None, :]}


def by_columns(p):
    """For one point too."""
    y = p["y"]
    return {"product": p["x"] * y[1], "y": y, "outer": [[a * b for b in (y[0], y[1])] for a in (y[0], y[1])]}


def assert_right(result, truth=TRUTH):
    assert list(result.value) == list(result.stderr) == list(result.interval[0]) == list(truth)
    for name, value in truth.items():
        assert name in result
        assert np.shape(result.value[name]) == np.shape(value)
        assert_covers(result[name], value)


def test_dicts_in_and_out(engine):
    assert_right(integrate(by_rows, DOMAIN, **SMALL, **engine))


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (vegas.lbatchintegrand(by_rows), {}),
        (vegas.rbatchintegrand(by_columns), {}),
        (by_columns, {"vectorized": False, "n": 512}),
    ],
    ids=["lbatch", "rbatch", "one point"],
)
def test_other_layouts(f, options, cpu):
    assert_right(integrate(f, DOMAIN, **SMALL | options, **cpu))


def test_entries_are_matched_by_name_in_any_order():
    def f(x):
        return {"a": x, "b": 2 * x} if x < 0.5 else {"b": 2 * x, "a": x}

    assert_right(integrate(f, (0, 1), vectorized=False, engine="arrays", **SMALL | {"n": 512}), {"a": 0.5, "b": 1.0})


def test_a_limit_gets_the_earlier_names():
    triangle = {"x": (0, 1), "y": (0, lambda p: 1 - p["x"])}
    assert_covers(integrate(lambda p: p["x"] * p["y"], triangle, **SMALL), 1 / 24)


def test_unlike_distributions_in_a_list_and_in_a_dict(cpu):
    parts = {"path": gpuint.BrownianMotion([1.0, 2.0]), "count": stats.poisson(3), "shares": stats.dirichlet([1, 2, 3])}
    squares = {"path": np.array([1.0, 2.0]), "count": 12.0, "shares": np.array([2, 6, 12]) / 42}
    assert_right(expect(lambda p: {name: p[name] ** 2 for name in parts}, parts, **SMALL, **cpu), squares)
    assert_covers(expect(lambda x: x**2, list(parts.values()), **SMALL, **cpu), np.hstack(list(squares.values())))


def test_a_density_over_names():
    density = gpuint.Density(lambda p: -p["t"] / 2, {"t": (0, np.inf), "u": (0, 1)})
    assert_right(expect(lambda p: p, density, **SMALL), {"t": 2.0, "u": 0.5})


def scaled(p, a):
    return {"linear": a * p["x"], "pair": np.stack([a * a * p["x"], a + p["x"]], axis=-1)}


def test_derivatives_are_named_too():
    result = integrate(scaled, {"x": (0, 1)}, args=(3.0,), grad=True, **SMALL)
    assert_right(result.grad[0], {"linear": 0.5, "pair": np.array([3.0, 1.0])})
    assert_covers(result["pair"][0].grad[0], 3.0)


def test_a_batch_with_names_and_a_named_limit():
    a, b = np.array([1.0, 2.0, 3.0]), np.array([2.0, 1.0, 4.0])
    result = integrate(scaled, {"x": (0, Batch(b))}, args=(Batch(a),), **SMALL)
    truth = {"linear": a * b**2 / 2, "pair": np.stack([a**2 * b**2 / 2, a * b + b**2 / 2], axis=-1)}
    assert_right(result, truth)
    assert_right(2 * result, {name: 2 * value for name, value in truth.items()})
    assert_right(result.sum(), {name: value.sum(axis=0) for name, value in truth.items()})
    for key in (1, slice(1, None), [2, 0]):
        assert_right(result[key], {name: value[key] for name, value in truth.items()})


def test_pairs_of_limits_as_arrays_beside_a_batch():
    limits = [np.array([0, 1]), np.array([0, 2]), (0, Batch([1.0, 2.0]))]
    assert_covers(integrate(lambda x: x[:, 0] * x[:, 1], limits, **SMALL), np.array([1.0, 2.0]))


def test_on_an_executor_and_from_a_checkpoint(tmp_path):
    options = {"checkpoint": tmp_path / "run.zip", "method": "mc", "seed": 1}
    with ThreadPoolExecutor(2) as executor:
        first = integrate(by_rows, DOMAIN, n=4096, executor=executor, **options)
    later = integrate(by_rows, DOMAIN, n=16384, **options)
    assert_right(first)
    assert_right(later)
    assert later.stderr["product"] < 0.6 * first.stderr["product"]


def test_saving_and_pickling_keep_the_names(tmp_path):
    result = integrate(by_rows, DOMAIN, histograms=[Histogram(lambda p: p["y"], ([0, 1], [0, 1, 2]))], **SMALL)
    result.save(tmp_path / "result.zip")
    for copy in (Result.load(tmp_path / "result.zip"), pickle.loads(pickle.dumps(result))):
        assert_right(copy)
        assert repr(copy) == repr(result)
        assert copy["y"].histograms[0].values.shape == (1, 2, 2)
        assert tuple((copy - result).sum()) == (0, 0)


def test_the_command_prints_names_and_unpacks(tmp_path, capfd, monkeypatch):
    (tmp_path / "f.py").write_text("def f(x, y):\n    return {'x': x, 'xy': x * y}\n")
    monkeypatch.syspath_prepend(tmp_path)  # which restores the path that the command adds to
    options = "--bounds 0:1,0:3 --unpack --json --method qmc --n 4096 --engine arrays".split()
    assert main(["run", f"{tmp_path / 'f.py'}:f", *options]) == 0
    printed = json.loads(capfd.readouterr().out)
    assert printed["value"] == pytest.approx({"x": 1.5, "xy": 2.25}, rel=0.01)


@pytest.mark.parametrize(
    ("f", "domain", "error", "message"),
    [
        (lambda x: {"a": x, "b": 1.0}, (0, 1), IntegrandError, "each entry one row a point"),
        (lambda x: {0: x}, (0, 1), TypeError, "all strings"),
        (lambda x: {}, (0, 1), TypeError, "one or more"),
        (lambda x: {"a": {"b": x}}, (0, 1), IntegrandError, "Return real"),
        (lambda x: {f"of {len(x)}": x}, (0, 1), IntegrandError, "same names and shapes"),
        (lambda x: {"a": x[0]}, cube(2), IntegrandError, r"write x\[:, 0\]"),
        (lambda p: p[:, 0], {"x": (0, 1)}, (TypeError, KeyError), r"x is a dict of \['x'\]"),
        (lambda p: p["x"], {"x": (0, 1), "y": 3}, ValueError, r"domain\['y'\] is 3"),
        (lambda p: p["x"], {"x": stats.norm()}, TypeError, "call expect"),
    ],
)
def test_bad_dicts(f, domain, error, message):
    with pytest.raises(error, match=message):
        integrate(f, domain)


def test_bad_parts_and_selections():
    with pytest.raises(TypeError, match=r"distribution\['x'\] is \(0, 1\)"):
        expect(lambda p: p["x"], {"x": (0, 1), "z": stats.norm()})
    result = integrate(by_rows, DOMAIN, **SMALL)
    assert "z" not in result
    with pytest.raises(KeyError, match="use one of 'product', 'y', 'outer'"):
        result["z"]
    with pytest.raises(TypeError, match="select one by name"):
        float(result)
    with pytest.raises(ValueError, match="select by name"):
        result + result["y"]
