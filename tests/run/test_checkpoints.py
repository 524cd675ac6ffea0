import contextlib
import json
import random
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpuint
from gpuint import Result, integrate, problems, storage
from gpuint.cli.selftest import cases
from gpuint.run import checkpoint as checkpoints
from gpuint.run import outcome
from tests.helpers import assert_covers, cube, python, quietly
from tests.run.test_damage import members_of, pack

DATA, GAUSS = Path(__file__).parents[1] / "data", problems.get("gauss8")


def numbers(result):
    return result.value, result.stderr, result.n_evals, result.method


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize("name", cases())
def test_an_interrupted_run_resumes_to_the_same_bits(name, path, monkeypatch):
    problem, method, _ = cases()[name]
    options, ticks = {"method": method, "n": 2**15, "engine": "arrays"}, iter(range(10**6))

    def interrupt(self):
        if next(ticks) % 5 == 1:
            raise KeyboardInterrupt

    with quietly():
        whole, resumed, seed = problem.solve(seed=1, **options), None, {"seed": 1}
        monkeypatch.setattr(checkpoints.Checkpoint, "save_if_due", interrupt)
        while resumed is None:
            with contextlib.suppress(KeyboardInterrupt):
                resumed = problem.solve(checkpoint=path, **seed, **options)
            seed = {} if path.exists() else seed
    assert next(ticks) > 1
    assert numbers(resumed) == numbers(whole)


@pytest.fixture
def no_look_at_the_limits(monkeypatch):
    """Every result takes one anew, outside its budget."""
    for name in ("doubts_of_truncation", "doubts_of_layers"):
        monkeypatch.setattr(outcome, name, lambda *args: [])


@pytest.mark.parametrize("method", ["mc", "qmc", "stratified", "vegas", "miser", "auto", "laplace"])
@pytest.mark.parametrize(("first", "then"), [({"n": 2**16}, {"n": 2**18}), ({"rtol": 1e-2}, {"rtol": 1e-3})])
def test_a_larger_goal_keeps_the_work(method, first, then, path, no_look_at_the_limits):
    seen = []

    def f(x):
        seen.append(len(x))
        return GAUSS.f(x)

    options = {"method": method, "checkpoint": path, "engine": "arrays"}
    with quietly():
        short = integrate(f, cube(8), seed=1, **options, **first)
        seen.clear()
        long = integrate(f, cube(8), **options, **then)
    assert_covers(long, GAUSS.value)
    assert long.converged
    assert long.stderr < short.stderr or "rtol" in first
    assert sum(seen) < long.n_evals - short.n_evals / 2


KILLED = """
import sys, time, warnings
import numpy as np, gpuint, vegas
from gpuint.run import checkpoint
warnings.simplefilter("ignore")
checkpoint.Checkpoint.save_if_due = checkpoint.Checkpoint.save  # so that many kills land in a save
print(flush=True)
r = gpuint.problems.get("diagonal4").solve(method="vegas", n=2**20, seed=1, engine="arrays", checkpoint=sys.argv[1])
print(r.value.hex())
"""


def test_sigkill_at_random_moments(path):
    with quietly():
        whole = problems.get("diagonal4").solve(method="vegas", n=2**20, seed=1, engine="arrays")
    moments = random.Random(1)
    for _ in range(5):
        with subprocess.Popen([sys.executable, "-c", KILLED, path], stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            before = path.exists() and path.stat().st_mtime_ns
            while child.poll() is None and before == (path.exists() and path.stat().st_mtime_ns):
                time.sleep(0.002)
            time.sleep(moments.uniform(0, 0.05))
            child.kill()
        assert child.returncode in (0, -signal.SIGKILL)
    assert python(KILLED, path).stdout.split() == [whole.value.hex()]


def test_a_full_disk_leaves_the_last_checkpoint_whole(path):
    GAUSS.solve(method="mc", n=2**12, seed=1, checkpoint=path)
    before = path.read_bytes()
    script = """
import resource, signal, sys, gpuint, pytest
problem = gpuint.problems.get("gauss8")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
with pytest.warns(UserWarning, match="checkpoint .* could not be saved"):
    assert problem.solve(method="mc", n=2**14, checkpoint=sys.argv[1]).n_evals == 2**14
"""
    python(script, path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"f": lambda x: 1.000001 * GAUSS.f(x)}, "integrand"),
        ({"domain": [(0, 2)] * 8}, "domain"),
        ({"method": "qmc"}, "method"),
        ({"method": gpuint.MonteCarlo(antithetic=True)}, "method"),
        ({"seed": 2}, "seed"),
        ({"dtype": "float32"}, "dtype"),
    ],
)
def test_another_call_is_refused(change, cause, path):
    call = {"f": GAUSS.f, "domain": cube(8), "method": "mc", "n": 4096, "seed": 1, "checkpoint": path}
    integrate(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"from another {cause}"):
        integrate(**call | change)
    assert path.read_bytes() == before


def test_an_integrand_that_is_mostly_zero_is_recognised(path):
    def call(height):
        return integrate(lambda x: height * (x > 0.995), (0, 1), method="mc", n=2**16, seed=1, checkpoint=path)

    call(1)
    with pytest.raises(ValueError, match="another integrand"):
        call(2)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip(path):
    data = bytearray(path.read_bytes())
    data[200] ^= 1
    path.write_bytes(data)


def from_the_future(path):
    members = members_of(path)
    pack(path, members | {"header.json": json.dumps(json.loads(members["header.json"]) | {"version": 99})})


def sample_call(**options):
    """The call that made the files in tests/data."""
    halves = gpuint.Histogram(lambda x: x[:, 0], [0, 0.5, 1])
    options = {"method": gpuint.Vegas(bins=16), "n": 2**13, "histograms": [halves], "engine": "arrays"} | options
    return integrate(lambda x: np.exp(x[:, 0] + 1j * x[:, 1]), cube(2), **options)


SAMPLE_VALUE = (np.e - 1) * (np.exp(1j) - 1) / 1j
OPENERS = {"checkpoint": lambda path: sample_call(checkpoint=path), "result": Result.load, "grid": gpuint.Grid.load}


@pytest.mark.parametrize("kind", OPENERS)
@pytest.mark.parametrize(("spoil", "cause"), [(truncate, "damaged"), (flip, "damaged"), (from_the_future, "newer")])
def test_a_spoilt_file_is_refused_and_left_alone(kind, spoil, cause, path):
    path.write_bytes((DATA / f"{kind}-1.zip").read_bytes())
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        OPENERS[kind](path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("kind", "version"), [(kind, k + 1) for kind, newest in storage.VERSIONS.items() for k in range(newest)]
)
def test_every_format_still_opens(kind, version, path):
    path.write_bytes((DATA / f"{kind}-{version}.zip").read_bytes())
    opened = OPENERS[kind](path)
    if kind == "grid":
        opened = sample_call(method=gpuint.Vegas(grid=opened), seed=1)
    assert opened.seed == 1
    assert opened.grid.edges.shape == (2, 17)
    assert_covers(opened, SAMPLE_VALUE)


@pytest.mark.parametrize(
    ("edition", "name", "options"),
    [
        (1, "asian12", {"method": "auto", "n": 2**17}),
        (1, "diagonal4", {"method": "laplace", "n": 2**15}),
        (1, "corner8", {"method": "mc", "n": 2**20, "rtol": 0.05}),
        (2, "asian12", {"method": "auto", "n": 2**17}),
        (2, "wheel3", {"method": "auto", "n": 2**17}),
        (2, "peak4", {"method": "auto", "n": 2**16}),
        (2, "diagonal4", {"method": gpuint.Vegas(bins=16), "n": 2**13}),
        (2, "corner8", {"method": "qmc", "n": 2**18, "rtol": 0.02}),
        (3, "peaks20", {"method": "auto", "n": 2**18}),
        (3, "genz-corner", {"method": "qmc", "n": 2**18, "rtol": 0.002}),
        (4, "orthant10", {"method": gpuint.Vegas(bins=16), "n": 2**15}),
        (4, "watson3", {"method": gpuint.Vegas(bins=32), "n": 2**15}),
        (4, "ball6", {"method": "auto", "n": 2**15}),  # kept compressed, as it is large
        (5, "corner8", {"method": "auto", "n": 2**17}),
        (5, "ball6", {"method": "miser", "n": 2**14}),
    ],
)
def test_a_stored_run_resumes_by_the_rules_of_its_edition(edition, name, options, path, no_look_at_the_limits):
    pack(path, members_of(DATA / f"checkpoint-{edition}-{name}.zip"))
    problem, seen = problems.get(name), []

    def f(x):
        seen.append(len(x))
        return problem.f(x)

    with quietly():
        stored = replace(problem, f=f).solve(checkpoint=path, engine="arrays", **options)
        longer = problem.solve(checkpoint=path, engine="arrays", **options | {"n": 2 * options["n"]})
    assert sum(seen) < stored.n_evals / 8
    assert longer.n_evals >= stored.n_evals
    assert_covers(longer, problem.value, problem.uncertainty)


def test_a_result_comes_back_whole(path):
    result = sample_call(seed=2**100)
    result.save(path)
    loaded = Result.load(path)
    np.testing.assert_equal(
        *(vars(r) | {"grid": vars(r.grid), "histograms": [vars(h) for h in r.histograms]} for r in (loaded, result))
    )
    assert loaded.explain() == result.explain()
    with pytest.raises(ValueError, match="holds a gpuint result"):
        sample_call(checkpoint=path)
