"""What a launch sends back, and how often the host waits for it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuint
from bench.speed.launches import FIRST_ROUND, MC, counted, long_calls
from gpuint.compiler.outputs import Binned, Peak, Total
from gpuint.compiler.primitives import Table
from gpuint.compiler.program import flatten, trace
from gpuint.engines import cuda
from gpuint.estimation import job as jobs
from gpuint.estimation.job import Job
from gpuint.methods.pilots import Candidate, run_pilots
from gpuint.run.workers import local
from tests.helpers import cube, quietly


def product(x):
    return x[:, 0] * x[:, 1]


@pytest.mark.parametrize(("streams", "start", "stop"), [(1, 0, 32), (1, 5, 1200), (3, 64, 64 + 32 * 13), (2, 0, 1024)])
def test_a_launch_gives_the_sums_of_each_stream_and_the_peaks_of_sections(streams, start, stop, fake_gpu, monkeypatch):
    monkeypatch.setattr(jobs, "SECTIONS", 8)
    values = np.random.default_rng(0).integers(1, 1 << 30, (streams, stop)).astype(float)

    def outputs(table, at):
        value = table.at(at.stream * stop + at.index.astype(np.uint32))[:, None]
        return {"sum": Total(value), "odd": Binned((at.lane & 1)[:, None], value, 2), "peak": Peak(value)}

    job, table = Job(None, streams, start, stop, 32), Table(values.ravel())
    kernel = cuda.Gpu(0).load(trace(outputs, table, np.dtype(float)))
    sums = kernel.sums(flatten(table)[1], job, job.blocks(0, streams * job.blocks_a_stream))()
    np.testing.assert_array_equal(sums.totals["sum"][:, 0], values[:, start:].sum(axis=1))
    np.testing.assert_array_equal(sums.totals["odd"][:, 0, 1, 0], values[:, start | 1 :: 2].sum(axis=1))
    np.testing.assert_array_equal(sums.peaks["peak"][:, 0], values[:, start:].max(axis=1))
    sections = np.maximum.reduceat(values, np.arange(start, stop, 32 * job.section), axis=1)
    np.testing.assert_array_equal(sums.top[:, 0], np.sort(sections, axis=None)[::-1])


@pytest.mark.parametrize("method", ["mc", "qmc"])
def test_the_bits_do_not_depend_on_how_a_job_is_cut(method, engine, monkeypatch):
    def solve():
        bins = gpuint.Histogram(product, [0, 0.2, 1])
        with quietly():
            result = gpuint.integrate(
                lambda x: product(x) ** -0.4, cube(2), method=method, n=3000, histograms=[bins], seed=1, **engine
            )
        return result.value, result.interval, result.histograms[0].stderr.tolist(), result.explain().splitlines()[1:]

    monkeypatch.setattr(jobs, "SECTIONS", 8)
    monkeypatch.setattr(cuda.Gpu, "batch", lambda self, width: 512)
    whole = solve()
    monkeypatch.setattr(local, "PIECE_SECONDS", dict.fromkeys(local.PIECE_SECONDS, 1e-9))
    assert solve() == whole


@pytest.mark.parametrize("method", ["mc", "qmc"])
def test_a_histogram_changes_no_bit_of_the_total(method, engine):
    options, bins = (
        {"method": method, "n": 2**15, "seed": 1} | engine,
        gpuint.Histogram(product, np.linspace(0, 1, 101)),
    )
    plain, binned = (gpuint.integrate(product, cube(2), histograms=each, **options) for each in ([], [bins]))
    assert tuple(plain) == tuple(binned)


def test_a_thread_waits_for_the_stream_of_the_last_before_it_takes_the_buffers(fake_gpu):
    gpu = cuda.Gpu(0)

    def take_two_turns():
        for _ in range(2):
            with gpu.turn():
                pass
        return fake_gpu.synchronised

    with ThreadPoolExecutor(1) as pool:
        assert [take_two_turns(), pool.submit(take_two_turns).result(), take_two_turns()] == [0, 1, 2]


def test_small_jobs_of_a_slow_f_still_get_their_threads(fake_gpu, monkeypatch):
    monkeypatch.setenv("GPUINT_DEVICE", "auto")
    monkeypatch.setattr(local, "HANDOVER_SECONDS", 0)
    seen = set()
    result = gpuint.integrate(
        lambda x: seen.add(threading.get_ident()) or x, (0, 1), method="mc", n=2**14, engine="arrays", threads=2
    )
    assert result.device == "cpu" and seen > {threading.get_ident()}


def test_a_long_run_moves_little_and_allocates_nothing_after_its_first_round():
    found = counted(long_calls()[MC], 1, device="cuda")
    assert found["moved"] < 1 << 20 and found["waits"] <= 12
    assert max(found["allocated_at"]) < FIRST_ROUND


def test_the_jobs_of_a_round_share_one_wait():
    def waits(count):
        class Pilots(gpuint.MonteCarlo):
            def learn(self, run):
                for _ in range(2):  # the first is audited
                    pilots = [Candidate("mc", "mc", self.sampler(run)) for _ in range(count)]
                    yield from run_pilots(run, pilots, 1024, 1024)
                return self.sampler(run)

        def solve(**options):
            return gpuint.integrate(product, cube(2), method=Pilots(), n=2**14, **options)

        return counted(solve, 1, device="cuda")

    one, five = waits(1), waits(5)
    assert five["launches"] > one["launches"] and five["waits"] == one["waits"]
