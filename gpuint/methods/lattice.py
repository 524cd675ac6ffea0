"""Randomly shifted rank-1 lattices."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Table
from gpuint.estimation.job import Task
from gpuint.estimation.samplers import Parts, Replicates, Sampler, SobolSampler, replicates_for
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.bells import ModeMixture
from gpuint.maps.periodic import Periodized
from gpuint.methods.base import FIRST_PLAN, Method
from gpuint.methods.host import stays_finite
from gpuint.methods.laplace import sound_fit
from gpuint.methods.pilots import Candidate, Selection, select_by_pilot
from gpuint.points.lattice import WORDS, ShiftedLattice

ORDERS = {f"korobov{order}": order for order in range(1, 6)}
TRANSFORMS = ("auto", "none", "tent", *ORDERS)
# A Korobov map's weight varies by itself. Its lattice overtakes Sobol points at about 2^(9 + order * d) evaluations.
OVERTAKES = 9
LIKE_VOLUMES = 100


@dataclass(eq=False, kw_only=True)
class LatticeSampler(Replicates):
    fold: str
    may_tie = False
    fastest = 4.0

    @property
    def lead(self) -> float:
        return 1.0 if self.fold == "flat" else 0.25

    def draw(self, run: Run, streams: int) -> ShiftedLattice:
        return ShiftedLattice(Table(run.words(WORDS * streams * self.transform.cube(run.task.domain))), self.fold)


def on_lattice(sampler: Sampler, transform: str) -> Sampler:
    """With a lattice in place of its Sobol points."""
    if isinstance(sampler, Parts):
        return replace(sampler.fresh(None), parts=[on_lattice(part, transform) for part in sampler.parts])
    if transform in ORDERS:
        periodized = Periodized(ORDERS[transform], sampler.transform)
        return LatticeSampler(transform=periodized, fold="flat", doubts=sampler.doubts)
    return LatticeSampler(transform=sampler.transform, fold=transform, doubts=sampler.doubts)


def transforms_for(run: Run, sobol: Sampler) -> list[str]:
    """Those that may win at the planned budget, and under which f stays finite."""
    transforms = sobol.transforms
    order = min((math.log2(run.planned / len(transforms)) - OVERTAKES) // transforms[0].cube(run.task.domain), 3)
    # A wide bell's part has a narrow notch at any far smaller one, which may lie between all its points.
    volumes = [float(each.bells[0].log_det) for each in transforms if isinstance(each, ModeMixture)]
    if volumes and np.ptp(volumes) > math.log(LIKE_VOLUMES):
        return []
    flattens = order >= 2 and all(stays_finite(run, Periodized(int(order), each)) for each in transforms)
    return ["tent", f"korobov{order:.0f}"] if flattens else ["tent"]


def lattice_candidate(sobol: Candidate, transform: str) -> Candidate:
    through = "" if sobol.label == "qmc" else f", through {sobol.label}"
    return Candidate("lattice", f"a {transform} lattice{through}", on_lattice(sobol.pilot, transform), sobol.edges)


@dataclass(frozen=True)
class Lattice(Method):
    """The mean of f over the points frac(i z / n + shift), with a Student-t interval over independent shifts.

    n is a power of two, and doubling it keeps the points so far. After a map that makes f periodic, the error falls
    as fast as n^-2 with the tent, and n^-(k + 1) with Korobov's map of order k, which also tames singular faces. That
    map's own weight adds an error that grows with the dimension, so it suits up to about 6.

    Args:
        transform: "tent", "korobov1" to "korobov5", or "none" for an f that is periodic. "auto" lets pilot runs
            choose, and also tries a Laplace fit if f is a logarithm or the domain is infinite.
        shifts: by default 16, or, with a budget, as many from 12 to 23 as use it best.

    >>> import gpuint
    >>> f = lambda x: 1 / (1 - np.prod(x, axis=1))
    >>> round(gpuint.integrate(f, [(0, 1)] * 3, method=Lattice("korobov3"), rtol=1e-8, seed=1).value, 7)
    1.2020569
    """

    transform: str = "auto"
    shifts: int | None = None
    name = "lattice"

    def __post_init__(self) -> None:
        checks.choice("transform", self.transform, TRANSFORMS)
        if self.shifts is not None:
            checks.whole("shifts", self.shifts, 2, 4096)

    def first_plan(self, task: Task) -> int:
        return FIRST_PLAN if self.transform == "auto" else 0

    def begin(self, run: Run) -> None:
        run.require(int(self.shifts or replicates_for(run.budget)))
        run.learnt = None

    def _candidates(self, run: Run) -> list[Candidate]:
        sobols = [Candidate("qmc", "qmc", SobolSampler(transform=Direct()))]
        if self.transform != "auto":
            return [lattice_candidate(sobols[0], self.transform)]
        if run.task.is_peaked and (fit := sound_fit(run)):
            sobols.insert(0, Candidate("laplace", "laplace", fit.sampler("sobol", run.task.domain)))
        return [
            lattice_candidate(each, name) for each in sobols for name in transforms_for(run, each.pilot) or ["tent"]
        ]

    def learn(self, run: Run) -> Steps[Sampler | None]:
        run.learnt = run.learnt or Selection(self._candidates(run))
        if (sampler := (yield from select_by_pilot(run, run.learnt))) and self.shifts:
            for part in getattr(sampler, "parts", [sampler]):
                part.replicates, part.fixed = int(self.shifts), True
        return sampler
