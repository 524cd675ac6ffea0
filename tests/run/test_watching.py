"""The progress bar and Ctrl-C."""

import io
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pytest

import gpuint
from gpuint.run import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "notebook", "mode", "shown"),
    [
        (Terminal, False, "auto", True),
        (io.StringIO, True, "auto", True),
        (io.StringIO, False, "auto", False),
        (io.StringIO, False, True, True),
        (Terminal, False, False, False),
    ],
)
def test_where_the_bar_shows(stream, notebook, mode, shown, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))

    def slow(x):  # or the run may end before the bar is drawn a second time
        time.sleep(1e-6 * len(x))
        return np.exp(x)

    gpuint.integrate(slow, (0, 1), method="mc", n=2**20, progress=mode, engine="arrays")
    text = sys.stderr.getvalue()
    assert all(part in text for part in ("evaluations", "1.7", "+/-", "<00:")) if shown else not text


ENDLESS = """
import signal, sys, gpuint
from gpuint.run import driver
signal.signal(signal.SIGINT, signal.default_int_handler)
sums = driver.Driver._sums
def announce(self, jobs):
    if jobs[0].evaluations > 2**22:
        print(flush=True)
    return sums(self, jobs)
driver.Driver._sums = announce
try:
    gpuint.problems.get("asian50").solve(method="mc", n=2**50, seed=1, checkpoint=sys.argv[1], engine=sys.argv[2])
except KeyboardInterrupt as interrupt:
    result = interrupt.result
    assert abs(result.value - 4.9372028) < 6 * result.stderr and not result.converged
    print("stopped")
"""


def test_ctrl_c_carries_the_result_and_writes_the_checkpoint(cpu, tmp_path):
    command = [sys.executable, "-c", ENDLESS, tmp_path / "run", cpu["engine"]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[0].split() == ["stopped"]
    assert (tmp_path / "run").exists()
