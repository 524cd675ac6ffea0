"""The vegas package is not installed from Python 3.15 on."""

import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpuint
from gpuint import cli, problems
from gpuint.cli import selftest
from tests.helpers import assert_covers, quietly

TRAINS = problems.get("corner8")  # "auto" trains a grid for it, if it can


@pytest.fixture
def no_vegas(monkeypatch):
    monkeypatch.setitem(sys.modules, "vegas", None)


@pytest.mark.parametrize(("version", "remedy"), [((3, 14), "pip install vegas"), ((3, 15), "not build on Python 3.15")])
def test_the_method_says_why_it_is_missing(version, remedy, no_vegas, monkeypatch):
    monkeypatch.setattr("gpuint.maps.grid.sys", SimpleNamespace(version_info=version))
    with pytest.raises(ImportError, match=f'method "vegas" cannot train its grid.*{remedy}'):
        gpuint.integrate(np.exp, (0, 1), method="vegas")


def test_a_stored_grid_still_serves(no_vegas):
    grid = gpuint.Grid.on(gpuint.Box(0, 1), np.linspace(0, 1, 9)[None] ** 0.8)
    assert_covers(gpuint.integrate(np.exp, (0, 1), method=gpuint.Vegas(grid=grid, adapt=False), n=2**14), math.e - 1)
    with pytest.raises(ImportError, match="the vegas package is missing"):
        grid.to_vegas()


@pytest.mark.parametrize(
    ("problem", "method"), [(TRAINS, "auto"), selftest.cases()["multichannel"][:2]], ids=["auto", "multichannel"]
)
def test_other_methods_go_without(problem, method, no_vegas):
    with quietly():
        result = problem.solve(method=method, n=2**17, engine="arrays")
    assert_covers(result, problem.value)
    assert result.explain().count("No grid was trained, as the vegas package is missing") == 1


def test_sampling_goes_without(no_vegas):
    x = gpuint.sample(gpuint.Density(np.log, (0, 1)), 10_000, method="rejection", engine="arrays")
    assert x.mean() == pytest.approx(2 / 3, abs=6 * math.sqrt(1 / 18 / len(x)))


@pytest.mark.parametrize("first_has_it", [True, False])
def test_a_checkpoint_from_the_other_side_goes_on(first_has_it, tmp_path, monkeypatch):
    def solve(has_it, n):
        with monkeypatch.context() as patch, quietly():
            if not has_it:
                patch.setitem(sys.modules, "vegas", None)
            return TRAINS.solve(n=n, seed=1, engine="arrays", checkpoint=tmp_path / "run.ckpt")

    first = solve(first_has_it, 2**16)
    assert tuple(solve(not first_has_it, 2**16)) == tuple(first)
    assert_covers(solve(not first_has_it, 2**21), TRAINS.value)


def test_the_self_test_says_what_it_left_out(no_vegas, monkeypatch, capsys):
    cases = {name: selftest.cases()[name] for name in ("vegas sobol", "quadrature")}
    monkeypatch.setattr(selftest, "cases", lambda: cases)
    assert cli.main(["selftest", "--n", "16384"]) == 0
    assert "vegas sobol   not run, as the vegas package is missing" in capsys.readouterr().out
