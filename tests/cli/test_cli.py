import json
import math

import pytest

from gpuint import problems
from gpuint.cli import main, selftest

SCRIPT = """
import numpy as np
def f(x):
    return x[:, 0] ** 2 * np.exp(-x[:, 1])
def spike(x):
    return 1 / x
def broken(x):
    return x + undefined
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine.py").write_text(SCRIPT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_a_catalogue_problem(run):
    code, out, err = run("run asian50 --seed 1 --explain")
    assert (code, err) == (0, "")
    assert all(part in out for part in ("4.93", "95% interval", "compiled on cpu", "Effective sample size"))


@pytest.mark.parametrize(("limits", "truth"), [("-1:1,0:inf", 2 / 3), ("0:1 --dim 3", (1 - 1 / math.e) / 3)])
def test_a_users_function_as_json(limits, truth, run):
    code, out, _ = run(f"run mine.py:f --bounds={limits} --n 1e5 --method qmc --seed 1 --json")
    result = json.loads(out)
    assert (code, result["method"]) == (0, "qmc")
    assert abs(result["value"] - truth) < 6 * result["stderr"]


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("run gauss8 --n 4096 --rtol 1e-9", 3, "warning: the tolerance was not met"),
        ("run mine.py:spike --bounds=0:1 --n 4096", 4, "warning: heavy tails"),
        ("run gauss9", 2, "use one of"),
        ("run gauss8 --method sobol", 2, "method is 'sobol'"),
        ("run gauss8 --dim 3", 2, "leave out"),
        ("run gauss8 --plot nowhere/x.png", 2, "--plot is"),
        ("run mine.py:f", 2, "--bounds is missing"),
        ("run mine.py:f --bounds=0,1", 2, "low:high"),
        ("run mine.py:g --bounds=0:1", 2, "It has: f, spike, broken"),
        ("run yours.py:f --bounds=0:1", 2, "no file"),
        ("run mine.py:broken --bounds=0:1", 2, 'mine.py", line 8'),
    ],
)
def test_exit_codes_and_messages(line, code, message, run):
    found, out, err = run(f"{line} --seed 1")
    assert (found, bool(out)) == (code, code != 2)
    assert message in err
    assert "gpuint/" not in err
    assert "arning" not in out


def test_plot(run, tmp_path):
    assert run("run peak4 --n 262144 --seed 1 --plot run.png")[0] == 0
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_problems_and_info(run):
    assert [line.split()[0] for line in run("problems")[1].splitlines()] == problems.names()
    assert "-bit vectors" in run("info")[1]


def test_selftest_fails_on_a_wrong_value(run, monkeypatch):
    problem, method, adapts = selftest.cases()["qmc"]
    monkeypatch.setattr(selftest, "cases", lambda: {"qmc": (problem, method, adapts)})
    assert run("selftest --n 16384")[0] == 0
    monkeypatch.setitem(vars(problem), "value", 5.0)
    code, out, _ = run("selftest --n 16384")
    assert code == 1
    assert "FAILED" in out
