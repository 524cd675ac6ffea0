import contextlib
import json
import math
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint import Result, integrate, problems, storage
from gpuint.cli.selftest import cases
from gpuint.estimation.state import State
from gpuint.methods import pilots
from gpuint.methods.vegas import training
from gpuint.run import checkpoint as checkpoints
from gpuint.run import codec, identity, outcome, schedule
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


@pytest.mark.parametrize("method", ["auto", "qmc", "vegas", "mc", "stratified", "miser", "laplace"])
@pytest.mark.parametrize(("first", "then"), [(1e3, 2e5), (5e3, 1e6), (1e5, 1.6e5), (1e5, 1e6)])
def test_a_larger_budget_is_spent(method, first, then, path):
    with quietly():
        for n in (first, then):
            result = integrate(
                lambda x: np.abs(x.sum(axis=1) - 1), cube(2), method=method, n=n, seed=1, checkpoint=path
            )
    assert 0.7 * then < result.n_evals <= then
    assert_covers(result, 1 / 3)


@pytest.mark.parametrize(("first", "then"), [(1000, 2**19), (16_000, 100_000)])
def test_a_far_larger_budget_adapts_afresh(first, then, path):
    with quietly():
        GAUSS.solve(n=first, seed=1, checkpoint=path)
        resumed, whole = GAUSS.solve(n=then, checkpoint=path), GAUSS.solve(n=then, seed=1)
    assert_covers(resumed, GAUSS.value)
    assert resumed.stderr < 4 * whole.stderr


def interrupted(monkeypatch, ticks, solve):
    left = iter(range(ticks, -(10**9), -1))

    def interrupt(self):
        if not next(left):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoints.Checkpoint, "save_if_due", interrupt)
        solve()


@pytest.mark.parametrize("method", ["mc", "qmc", "vegas", "miser", "auto"])
@pytest.mark.parametrize("goal", [{"n": 2**19}, {"n": 2**19, "rtol": 1e-9}])
@pytest.mark.parametrize("ticks", [2, 4])
def test_the_rules_may_change_between_saving_and_resuming(method, goal, ticks, path, monkeypatch):
    problem = problems.get("asian12")
    solve = partial(problem.solve, method=method, seed=1, engine="arrays", **goal)
    with quietly():
        whole = solve()
        interrupted(monkeypatch, ticks, partial(solve, checkpoint=path))
        monkeypatch.setattr(schedule, "SCHEDULE", replace(schedule.SCHEDULE, first_round=700, leap=3, margin=1.4))
        monkeypatch.setattr(pilots, "RULES", replace(pilots.RULES, close=1.5))
        monkeypatch.setattr(training, "STREAMS", 4)
        resumed = solve(checkpoint=path)
    assert_covers(resumed, problem.value, problem.uncertainty)
    assert resumed.stderr < 2.5 * whole.stderr


@pytest.mark.parametrize("method", ["auto", "vegas", gpuint.Vegas("sobol"), "miser", "qmc"])
def test_a_finished_file_is_about_as_large_as_what_was_learnt(method, path):
    with quietly():
        problems.get("peak4").solve(method=method, n=2**22, seed=1, checkpoint=path)
    assert path.stat().st_size < 300_000


KILLED = """
import os, random, signal, sys, time, warnings
import gpuint, vegas
from gpuint.cli.selftest import cases
from gpuint.run import checkpoint
warnings.simplefilter("ignore")
problem, method, _ = cases()[sys.argv[2]]
solve = lambda **options: problem.solve(method=method, n=2**17, seed=1, engine="arrays", threads=1, **options)
solve()
began, whole = time.perf_counter(), solve()
seconds, moments, kills = time.perf_counter() - began, random.Random(1), 0
checkpoint.Checkpoint.save_if_due = checkpoint.Checkpoint.save  # so that many kills land in a save
for _ in range(6):
    before = os.path.exists(sys.argv[1]) and os.stat(sys.argv[1]).st_ino
    if not (child := os.fork()):
        solve(checkpoint=sys.argv[1])
        time.sleep(60)
    while before == (os.path.exists(sys.argv[1]) and os.stat(sys.argv[1]).st_ino):
        time.sleep(0.001)
    time.sleep(moments.uniform(0, seconds / 3))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
resumed = solve(checkpoint=sys.argv[1])
assert repr((*resumed, resumed.n_evals, resumed.history)) == repr((*whole, whole.n_evals, whole.history))
"""


@pytest.mark.parametrize("name", cases())
def test_sigkill_at_random_moments_changes_no_bit(name, path):
    assert python(KILLED, path, name).returncode == 0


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


def barrier_call(z, barrier):
    s = 100 * np.exp(np.cumsum(0.06 * z, axis=1))
    return np.maximum(s[:, -1] - 100, 0) * (s.min(axis=1) > barrier)


def untraced(z, barrier):
    return barrier_call(np.array(z.tolist()), barrier)


# A barrier that matters at too few points for any probe to show it
CHANGES = {
    "an argument": (r"args\[0\]", lambda barrier: {"f": untraced, "args": (barrier,)}),
    "a constant": ("constants of f", lambda barrier: {"f": lambda z: barrier_call(z, barrier)}),
    "one number in a table": (
        "constants of f",
        lambda barrier: {"f": partial(barrier_call, barrier=np.array([barrier]))},
    ),
    "the code": (
        "code",
        lambda barrier: {"f": lambda z: barrier_call(z, 50) if barrier == 50 else barrier_call(z, 50) + 0},
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_rare_change_in_the_integrand_is_refused(name, path):
    cause, call = CHANGES[name]
    solve = partial(gpuint.expect, distribution=gpuint.Normal.standard(12), method="mc", n=2**12, checkpoint=path)
    first = solve(**call(50))
    assert numbers(solve(**call(50))) == numbers(first)
    with pytest.raises(ValueError, match=cause):
        solve(**call(50.001))


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ([(0, 1), (0, 1e-12)], [(0, 1), (0, 2e-12)]),
        ([(1e30, 2e30), (0, 1)], [(1e30, 2e30), (0, 2)]),
        ([(0, 1), (0, 1)], [(0, 1), (1, 0)]),
    ],
)
def test_a_small_number_is_not_hidden_by_a_large_one(first, then, path):
    integrate(lambda x: np.ones(len(x)), first, n=2**10, checkpoint=path)
    with pytest.raises(ValueError, match="another domain"):
        integrate(lambda x: np.ones(len(x)), then, n=2**10, checkpoint=path)


@dataclass
class Node:
    parent: object = None


def test_the_same_arguments_are_never_refused(path):
    def f(x, large, node, options, count, buffer):
        count["calls"] += 1
        buffer[0] = count["calls"] if isinstance(x, np.ndarray) else 0
        return x * options["a"]

    node, count = Node(), {"calls": 0}
    node.parent = node
    found = [
        integrate(f, (0, 1), args=(math.factorial(30), node, options, count, np.empty(9)), n=2**12, checkpoint=path)
        for options in ({"a": 1, "b": 2}, {"b": 2, "a": 1}, {"a": 1, "b": 2})
    ]
    assert len(set(map(numbers, found))) == 1


@pytest.mark.parametrize(
    "method", ["auto", "vegas", "miser", "laplace", gpuint.Multichannel([gpuint.Normal([0.5] * 4, std=1)])]
)
@pytest.mark.parametrize("ticks", [3, 6])
def test_a_run_that_is_cut_early_may_resume_with_a_smaller_budget(method, ticks, path, monkeypatch):
    problem = problems.get("peak4")
    solve = partial(problem.solve, method=method, seed=1, engine="arrays", checkpoint=path)
    with quietly():
        interrupted(monkeypatch, ticks, partial(solve, n=4e6))
        result = solve(n=4e5)
    assert 2e5 < result.n_evals <= 4e5
    assert_covers(result, problem.value)


def test_an_upgrade_may_change_graphs_rounding_and_quantiles(path, monkeypatch):
    def solve(slope, **options):
        return gpuint.expect(lambda x: slope * x * x, stats.t(5), method="qmc", checkpoint=path, **options)

    first = solve(0.6, n=2**12, seed=1, engine="arrays")
    assert numbers(solve(np.nextafter(0.6, 1), n=2**12, engine="compiled")) == numbers(first)
    monkeypatch.setattr(identity, "_graph", lambda *args: identity.fingerprint("a graph")._replace(version="another"))
    monkeypatch.setattr("gpuint.maps.marginals.laws._MARKS", np.array([0.2, 0.4]))
    with quietly():
        assert_covers(solve(0.6, n=2**14), 1)


@pytest.mark.parametrize("other", [stats.poisson(3.001), stats.nbinom(3000, 0.999), stats.poisson(3, loc=1e-3)])
def test_a_distribution_is_known_by_its_name_and_parameters(other, path):
    solve = partial(gpuint.expect, np.cos, method="mc", n=2**12, checkpoint=path)
    assert numbers(solve(stats.poisson(3))) == numbers(solve(stats.poisson(mu=3.0)))
    with pytest.raises(ValueError, match="another domain"):
        solve(other)


def test_the_stored_classes_are_those_of_the_format():
    """To change one, raise the format's version, and convert older files."""
    classes = codec.CLASSES | {"State": State}
    found = {name: [each.name for each in fields(kind)] for name, kind in classes.items() if is_dataclass(kind)}
    assert found == json.loads((DATA / f"checkpoint-{storage.VERSIONS['checkpoint']}.json").read_text())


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
OPENERS = {
    "checkpoint": lambda path: sample_call(checkpoint=path),
    "result": Result.load,
    "grid": gpuint.Grid.load,
    "method": gpuint.Adapted.load,
}


@pytest.mark.parametrize("kind", OPENERS)
@pytest.mark.parametrize(("spoil", "cause"), [(truncate, "damaged"), (flip, "damaged"), (from_the_future, "newer")])
def test_a_spoilt_file_is_refused_and_left_alone(kind, spoil, cause, path):
    path.write_bytes((DATA / f"{kind}-{storage.VERSIONS[kind]}.zip").read_bytes())
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        OPENERS[kind](path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(("kind", "version"), [("checkpoint", 6), ("result", 1), *storage.VERSIONS.items()])
def test_every_format_still_opens(kind, version, path):
    path.write_bytes((DATA / f"{kind}-{version}.zip").read_bytes())
    opened = OPENERS[kind](path)
    if kind in ("grid", "method"):
        opened = sample_call(method=gpuint.Vegas(grid=opened) if kind == "grid" else opened, seed=1)
    assert opened.seed == 1
    assert opened.grid.edges.shape == (2, 17)
    assert_covers(opened, SAMPLE_VALUE)


def test_a_result_comes_back_whole(path):
    result = sample_call(seed=2**100)
    result.save(path)
    loaded = Result.load(path)
    np.testing.assert_equal(
        *(
            vars(replace(r))  # without what it has cached
            | {"grid": vars(r.grid), "adapted": vars(r.adapted), "histograms": [vars(h) for h in r.histograms]}
            for r in (loaded, result)
        )
    )
    assert loaded.explain() == result.explain()
    with pytest.raises(ValueError, match="holds a gpuint result"):
        sample_call(checkpoint=path)
