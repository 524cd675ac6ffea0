"""The calls behind the format-6 checkpoints in tests/data, through the public interface only.

`tools/pin_checkpoints.py` made each call with the release that wrote format 6. A checkpoint opens only under the call
that wrote it, so a change to a case needs new files.
"""

import json
import math
import tarfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats

import gpuint
from tests.helpers import is_traced

ARCHIVE = Path(__file__).parents[1] / "data" / "format6.tar.xz"
RECORDS = ARCHIVE.with_name("format6.json")
SEED = 6


def _filling(x):
    """The copies of its last point that fill out a short batch."""
    return len(x) - len(np.unique(x, axis=0)) if len(x) == 8 else 0


@dataclass(frozen=True)
class Problem:
    call: Callable[..., gpuint.Result]
    f: Callable[..., Any]
    over: Any
    truth: Any
    options: dict[str, Any] = field(default_factory=dict)
    log_density: Callable[..., Any] | None = None  # makes `over` the domain of a `Density`


@dataclass(frozen=True)
class Case:
    """A call, and how its file came about.

    Attributes:
        goal: `n` or a tolerance.
        cut: the phase in which the run was stopped inside a job, "adapting" or "estimating"; None if it finished.
        timeout: "reached" if a timeout made the cut; "not reached" if the call had one that never came into play.
        earlier: the goal of a finished run that the call resumed.
        engine: that wrote the file.
        path: words that `explain()` had in that release, each as often as it is listed.
    """

    problem: Problem
    method: Any
    goal: dict[str, float]
    cut: str | None = None
    timeout: str | None = None
    earlier: dict[str, float] | None = None
    engine: str = "arrays"
    path: tuple[str, ...] = ()

    def run(self, checkpoint, goal=None, **options):
        """The result, and the points given to f; under a `Density`, to its log density, which a warm-up calls alone.

        Points are counted only on arrays.
        """
        problem, sizes = self.problem, []
        options = {"method": self.method, "seed": SEED, "engine": "arrays", "device": "cpu", "threads": 1} | options

        def counting(function):
            def counted(x, *args):
                sizes.append(0 if is_traced(x) else len(x) - _filling(x))  # a checkpoint traces f to know it
                return function(x, *args)

            return counted if options["engine"] == "arrays" else function

        if problem.log_density:
            f, over = problem.f, gpuint.Density(counting(problem.log_density), problem.over)
        else:
            f, over = counting(problem.f), problem.over
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gpuint.ReliabilityWarning)
            warnings.simplefilter("ignore", gpuint.ConvergenceWarning)
            result = problem.call(f, over, checkpoint=checkpoint, **problem.options, **(goal or self.goal), **options)
        return result, sum(sizes)


@cache
def _files():
    with tarfile.open(ARCHIVE) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def unpack(name, folder):
    """The path of a fresh copy of a case's checkpoint."""
    path = Path(folder) / f"{name}.zip"
    path.write_bytes(_files()[path.name])
    return path


def load_records():
    """For each case, what its file holds and what the release resumed it to."""

    def restore(item):
        return np.array(item["real"]) + 1j * np.array(item["imag"]) if set(item) == {"real", "imag"} else item

    return json.loads(RECORDS.read_text(), object_hook=restore)


def in_cube(f, dim, truth, **options):
    return Problem(gpuint.integrate, f, [(0, 1)] * dim, truth, options)


def in_space(log_f, dim, truth):
    return Problem(gpuint.integrate, log_f, [(-np.inf, np.inf)] * dim, truth, {"log": True})


def under(distribution, f, truth, **options):
    return Problem(gpuint.expect, f, distribution, truth, options)


def under_density(log_density, domain, f, truth):
    return Problem(gpuint.expect, f, domain, truth, log_density=log_density)


def normal(dim):
    return gpuint.Normal(np.zeros(dim), std=1)


def total(x):
    return np.sum(x, axis=1)


def exponential(x, rate=1.0):
    return np.exp(rate * total(x))


def bell(x, centre, sharpness):
    return np.exp(-sharpness * total((x - centre) ** 2))


def bell_mass(centre, sharpness):
    """On (0, 1)."""
    root = math.sqrt(sharpness)
    return math.sqrt(math.pi) / (2 * root) * (math.erf(root * centre) + math.erf(root * (1 - centre)))


def ridge(x):
    """A Gaussian along the diagonal. Less than 1e-12 of it lies outside the square."""
    return np.exp(-1500 * (x[:, 0] - x[:, 1]) ** 2 - 30 * (x[:, 0] + x[:, 1] - 1) ** 2)


def log_gammas(x):
    """The logarithms of Gamma(3) variables, without their normaliser, and far below 1."""
    return total(3 * x - np.exp(x)) - 300


def log_two_bells(x):
    return np.logaddexp(-total((x - 3) ** 2), -2 * total((x + 2) ** 2))


E1 = math.e - 1
HISTOGRAMS = [gpuint.Histogram(lambda x: x[:, 0], [0.1, 0.4, 0.5, 0.9]), gpuint.Histogram(total, [0, 1, 2])]

SMOOTH = in_cube(exponential, 3, E1**3)
SMOOTH_5 = in_cube(exponential, 5, E1**5)
BINNED = in_cube(exponential, 2, E1**2, histograms=HISTOGRAMS)
CONTROLLED = in_cube(exponential, 3, E1**3, control=(total, 1.5))
SINGLE = in_cube(exponential, 3, E1**3, dtype="float32")
WITH_ARGS = in_cube(exponential, 20, (math.expm1(0.1) / 0.1) ** 20, args=(0.1,))
VECTOR = in_cube(lambda x: x ** np.array([1, 2, 3]), 3, np.array([1 / 2, 1 / 3, 1 / 4]))
WAVE = in_cube(lambda x: np.exp(2j * total(x)), 3, ((np.exp(2j) - 1) / 2j) ** 3)
ROOTS = in_cube(lambda x: np.prod(np.sqrt(x), axis=1), 3, (2 / 3) ** 3)
PEAK = in_cube(bell, 2, bell_mass(0.4, 200) ** 2, args=(0.4, 200))
BINNED_PEAK = in_cube(bell, 2, bell_mass(0.4, 200) ** 2, args=(0.4, 200), histograms=HISTOGRAMS)
SINGLE_PEAK = in_cube(lambda x: bell(x, 0.4, 200), 2, bell_mass(0.4, 200) ** 2, dtype="float32")
TWO_PEAKS = in_cube(
    lambda x: bell(x, 0.25, 400) + bell(x, 0.7, 400), 2, bell_mass(0.25, 400) ** 2 + bell_mass(0.7, 400) ** 2
)
RIDGE = in_cube(ridge, 2, math.pi / (2 * math.sqrt(1500 * 30)))
POLE = in_cube(lambda x: total(x) ** -1.2, 2, (2**0.8 - 2) / (-0.2 * 0.8))
EDGE_POLES = in_cube(lambda x: np.prod(x, axis=1) ** -0.4, 2, 0.6**-2)
BAND = in_cube(lambda x: np.abs(x[:, 0] - x[:, 1]) < 0.05, 2, 1 - 0.95**2)
DISC = in_cube(lambda x: total((x - 0.5) ** 2) < 0.04, 2, 0.04 * math.pi)
NO_VOLUME = Problem(gpuint.integrate, np.exp, (1, 1), 0.0)
GAMMAS = in_space(log_gammas, 3, 8 * math.exp(-300))
TWO_BELLS = in_space(log_two_bells, 2, 1.5 * math.pi)
RADIAL_TAILS = in_space(lambda x: -5 * np.log1p(total(x**2)), 5, math.pi**2.5 * special.gamma(2.5) / 24)
NEARLY_ODD = under(normal(12), lambda x: total(x) + 0.01 * total(x**2), 0.12)
CALL = under(normal(4), lambda x: np.maximum(total(x) / 2 - 1, 0), stats.norm.pdf(1) - stats.norm.sf(1))
RADIAL = under(normal(6), lambda x: total(x**2) ** 3, 6 * 8 * 10)
TAIL = under(gpuint.Normal(0, std=1), lambda z: z > 4, stats.norm.sf(4))
MARGINALS = under([stats.gamma(3), stats.beta(2, 5), stats.poisson(4)], lambda x: np.prod(x, axis=1), 3 * 2 / 7 * 4)
GAMMA_MEANS = under_density(lambda x: total(2 * np.log(x) - x), [(0, np.inf)] * 2, lambda x: x, np.array([3.0, 3.0]))
SECOND_MOMENT = under_density(
    lambda x: -0.5 * total((x - 1) ** 2), [(-np.inf, np.inf)] * 2, lambda x: x[:, 0] ** 2, 2.0
)

ANTITHETIC = gpuint.MonteCarlo(antithetic=True)
# Few bins keep the files small.
VEGAS, VEGAS_SOBOL, VEGAS_STRATA = (gpuint.Vegas(points, bins=16) for points in ("auto", "sobol", "strata"))
EDGES = np.tile([0, 0.28, 0.34, 0.38, 0.4, 0.42, 0.46, 0.52, 1], (2, 1))
GRID = gpuint.Grid(EDGES, "Box in 2 dimensions (4281fc0321ad)")  # the unit square, as that release's grids name it
FROM_X0 = gpuint.Laplace(x0=[1.0, 1.0, 1.0], points="random")
SHIFTED = gpuint.Importance(stats.expon(loc=4, scale=0.3))
CHANNELS = gpuint.Multichannel([gpuint.Normal([centre] * 2, std=0.05) for centre in (0.25, 0.7)])

FINISHED, ESTIMATING, ADAPTING = "finished", "estimating", "adapting"
WITHOUT_ADAPTATION, EVERY_STATE = (FINISHED, ESTIMATING), (FINISHED, ESTIMATING, ADAPTING)
CASES: dict[str, Case] = {}


def add(name, states, problem, method, *path, timeout=None, earlier=None, engine="arrays", **goal):
    for state in states:
        cut = None if state == FINISHED else state
        CASES[f"{name}-{state}"] = Case(problem, method, goal, cut, timeout, earlier, engine, path)


add("mc", WITHOUT_ADAPTATION, CONTROLLED, "mc", "by mc", n=2**16)
add("mc-antithetic", WITHOUT_ADAPTATION, VECTOR, ANTITHETIC, "by mc", rtol=4e-3)
add("stratified-cells", WITHOUT_ADAPTATION, BINNED, "stratified", "by stratified", n=2**14)
add("stratified-latin", WITHOUT_ADAPTATION, WITH_ARGS, "stratified", "by stratified", n=2**13)
add("qmc", WITHOUT_ADAPTATION, WAVE, "qmc", "by qmc", n=2**16, engine="compiled")
add("qmc-marginals", WITHOUT_ADAPTATION, MARGINALS, "qmc", "by qmc", n=2**12)
add("qmc-float32", [FINISHED], SINGLE, gpuint.QMC(replicates=8), "by qmc", n=2**12)
add("vegas-sobol", EVERY_STATE, BINNED_PEAK, VEGAS_SOBOL, "by vegas", n=2**15)
add("vegas-strata", EVERY_STATE, SINGLE_PEAK, VEGAS_STRATA, "by vegas", n=2**15)
add("vegas", EVERY_STATE, DISC, VEGAS, "Pilot of vegas on Sobol", "Pilot of vegas on adaptive strata", n=2**15)
add("vegas-given-grid", [FINISHED, ADAPTING], PEAK, gpuint.Vegas(grid=GRID), "by vegas", n=2**14)
add("vegas-fixed-grid", WITHOUT_ADAPTATION, PEAK, gpuint.Vegas("sobol", grid=GRID, adapt=False), "by vegas", n=2**14)
add("vegas-widened", WITHOUT_ADAPTATION, RIDGE, gpuint.Vegas("sobol"), "Widened the grid", n=2**15)
add("vegas-tapered", WITHOUT_ADAPTATION, POLE, gpuint.Vegas(bins=64), "Sobol points with tapered ends.", n=2**16)
add("laplace", WITHOUT_ADAPTATION, GAMMAS, "laplace", "by laplace", n=2**14)
add("laplace-two-modes", WITHOUT_ADAPTATION, TWO_BELLS, "laplace", "by laplace", "2 modes", n=2**15)
add("laplace-x0", WITHOUT_ADAPTATION, GAMMAS, FROM_X0, "by laplace", n=2**14)
add("importance", WITHOUT_ADAPTATION, TAIL, SHIFTED, "by importance", n=2**13)
add("multichannel", EVERY_STATE, TWO_PEAKS, CHANNELS, "by multichannel", n=2**14)
add("miser", EVERY_STATE, PEAK, "miser", "by miser", "boxes", n=2**15)
add("quadrature", WITHOUT_ADAPTATION, ROOTS, "quadrature", "by quadrature", n=2**14)
add("quadrature-simpson", [FINISHED], WAVE, gpuint.Quadrature("simpson"), "by quadrature", rtol=1e-3)
add("metropolis", EVERY_STATE, SECOND_MOMENT, gpuint.Metropolis(chains=192), "by metropolis", n=2**17)
add("empty", [FINISHED], NO_VOLUME, "auto", "by exact", n=2**12)

add("auto-gauss", [FINISHED, ADAPTING], SMOOTH, "auto", "Gauss's rule settled", rtol=1e-8)
add("auto-plain", WITHOUT_ADAPTATION, CONTROLLED, "auto", "by qmc", n=2**13)
add("auto-mirrored", WITHOUT_ADAPTATION, NEARLY_ODD, "auto", "mirrored pairs", n=2**13)
add("auto-rotated", EVERY_STATE, CALL, "auto", "Chose qmc on rotated axes", n=2**16)
add("auto-polar", WITHOUT_ADAPTATION, RADIAL, "auto", "Chose qmc in polar coordinates", n=2**16)
add("auto-laplace", EVERY_STATE, GAMMAS, "auto", "Chose laplace.", n=2**15, engine="compiled")
add("auto-laplace-polar", WITHOUT_ADAPTATION, RADIAL_TAILS, "auto", "Chose laplace in polar coordinates", n=2**17)
add("auto-tapered", WITHOUT_ADAPTATION, EDGE_POLES, "auto", "Chose qmc with tapered ends", n=2**16)
add("auto-vegas-sobol", EVERY_STATE, DISC, "auto", "Chose vegas on Sobol points.", n=2**15)
add("auto-vegas-strata", WITHOUT_ADAPTATION, BAND, "auto", "Chose vegas on adaptive strata", n=2**16)
# A second adaptation comes only where a million evaluations would not do.
add("auto-adapts-twice", EVERY_STATE, GAMMAS, "auto", "Chose laplace", "Chose laplace", rtol=1e-5)
add("auto-density", [FINISHED], GAMMA_MEANS, "auto", n=2**14)

add("timeout-budget", [FINISHED], SMOOTH_5, "auto", timeout="not reached", n=2**15)
add("timeout-tolerance", [FINISHED], PEAK, VEGAS_SOBOL, "by vegas", timeout="not reached", rtol=1e-3)
add("timed-out-budget", [ESTIMATING], SMOOTH_5, "auto", timeout="reached", n=2**15)
add("timed-out-tolerance", [ESTIMATING], BINNED, "mc", "by mc", timeout="reached", rtol=4e-3)
add("timed-out-vegas", [ADAPTING], PEAK, VEGAS_SOBOL, "by vegas", timeout="reached", n=2**15)
add("raised-budget-qmc", WITHOUT_ADAPTATION, SMOOTH_5, "qmc", "by qmc", earlier={"n": 2**12}, n=2**15)
add("raised-budget-vegas", [FINISHED], PEAK, VEGAS_STRATA, "by vegas", earlier={"n": 2**13}, n=2**15)
add("tightened-mc", [FINISHED], SMOOTH, "mc", "by mc", earlier={"rtol": 2e-2}, rtol=5e-3)
add("tightened-auto", WITHOUT_ADAPTATION, SMOOTH_5, "auto", earlier={"rtol": 1e-3}, rtol=5e-5)
