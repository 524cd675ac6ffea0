import json
import math
import subprocess
import sys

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
rise = np.exp
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    (tmp_path / "mine.py").write_text(SCRIPT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_a_catalogue_problem(run):
    code, out, err = run("run asian50 --seed 1 --explain --device cpu")
    assert (code, err) == (0, "")
    assert all(part in out for part in ("4.93", "95% interval", "compiled on cpu", "Effective sample size"))


@pytest.mark.parametrize(("limits", "truth"), [("-1:1,0:inf", 2 / 3), ("0:1 --dim 3", (1 - 1 / math.e) / 3)])
def test_a_users_function_as_json(limits, truth, run):
    code, out, _ = run(f"run mine.py:f --bounds={limits} --n 1e5 --method qmc --seed 1 --json")
    result = json.loads(out)
    assert (code, result["method"]) == (0, "qmc")
    assert abs(result["value"] - truth) < 6 * result["stderr"]


@pytest.mark.parametrize("limits", ["-1:1", "-.5:-1e-1", "-inf:0", "-Inf:-2"])
def test_limits_that_begin_with_a_minus(limits, run):
    code, out, _ = run(f"run mine.py:rise --bounds {limits} --seed 1 --json")
    low, high = map(float, limits.split(":"))
    assert code == 0
    assert json.loads(out)["value"] == pytest.approx(math.exp(high) - math.exp(low), rel=3e-3)


CHATTY = """
import ctypes, os, sys
print("from the module")
os.system("echo from a child")
def f(x):
    print("from f")
    sys.__stdout__.write("from the first stream\\n")
    ctypes.CDLL(None).puts(b"from C")
    return 2 * x
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no libc")
def test_what_the_user_prints_goes_to_standard_error(tmp_path):
    (tmp_path / "chatty.py").write_text(CHATTY)
    line = [sys.executable, "-m", "gpuint", "run", f"{tmp_path}/chatty.py:f", "--bounds", "0:1", "--json"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["value"] == pytest.approx(1)
    assert all(f"from {source}\n" in done.stderr for source in ("the module", "a child", "f", "the first stream", "C"))


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("run gauss8 --n 4096 --rtol 1e-9", 3, "warning: the tolerance was not met"),
        ("run mine.py:spike --bounds=0:1 --n 4096", 4, "warning: heavy tails"),
        ("run gauss9", 2, "use one of"),
        ("run gauss8 --method sobol", 2, "method is 'sobol'"),
        ("run gauss8 --rtol -1e-3", 2, "rtol is -0.001"),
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
