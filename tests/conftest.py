import os
import random
import signal
import sys
import tempfile
from types import SimpleNamespace

import pytest

from gpuint import backend
from gpuint.engines import cuda

os.environ.setdefault("GPUINT_DEVICE", "cpu")  # "auto" runs the whole suite with a GPU at hand
CPU = {"arrays": {"engine": "arrays"}, "compiled": {"engine": "compiled"}}
LINUX = sys.platform == "linux"


def pytest_configure(config):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell starts a background job with Ctrl-C ignored
    if not hasattr(config, "workerinput"):  # xdist's workers, and all that tests start, inherit one new cache
        folder = tempfile.TemporaryDirectory(prefix="gpuint-cache-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["GPUINT_CACHE"] = folder.name
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # with a worker a core, more only spin
    # Not in pyproject.toml, from where pytest would import gpuint before coverage starts.
    for name in ("ConvergenceWarning", "ReliabilityWarning"):
        config.addinivalue_line("filterwarnings", f"error::gpuint.{name}")


def pytest_collection_modifyitems(config, items):
    """Tests for a physical GPU are left out where there is none, and emulated ones off Linux."""
    absent = [item for item in items if item.get_closest_marker("gpu") and backend.why_unusable(0)]
    absent += [item for item in items if not LINUX and "emulated" in item.name]
    config.hook.pytest_deselected(items=absent)
    items[:] = [item for item in items if item not in absent]


collect_ignore = [] if LINUX else ["gpu"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"  # a skip could hide a proof that no longer runs
    return report


@pytest.fixture(autouse=True)
def repeatable_seeds(monkeypatch):
    """A call without a seed draws the same one in every run of the suite, so a failure can be repeated."""
    monkeypatch.setattr("gpuint.run.session.secrets", SimpleNamespace(randbits=random.Random(0).getrandbits))


@pytest.fixture
def fake_gpu(monkeypatch):
    """The stand-in's state, with the stand-in in CuPy's place."""
    from tests.gpu import fake_cupy

    monkeypatch.setattr(fake_cupy, "state", fake_cupy.State())
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setattr(cuda, "KERNELS", cuda.KernelCache())
    monkeypatch.setattr(cuda, "MERGERS", cuda.KernelCache())
    backend.why_unusable.cache_clear()
    yield fake_cupy.state
    backend.why_unusable.cache_clear()


@pytest.fixture(params=CPU)
def cpu(request):
    """Options that select each CPU engine."""
    return CPU[request.param]


@pytest.fixture(
    params=[
        *CPU,
        *(f"emulated {name}" for name in CPU),
        *(pytest.param(f"physical {name}", marks=pytest.mark.gpu) for name in CPU),
    ]
)
def engine(request):
    """Options that select each engine on each device."""
    device, _, name = request.param.rpartition(" ")
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    return {"engine": name, "device": "cuda" if device else "cpu"}


@pytest.fixture
def all_architectures(request, engine):
    """Has the stand-in, if it is in use, compile each fused kernel for every architecture."""
    if "fake_gpu" in request.fixturenames and engine["engine"] == "compiled":
        from tests.gpu.toolchain import ARCHITECTURES

        request.getfixturevalue("fake_gpu").architectures = ARCHITECTURES
