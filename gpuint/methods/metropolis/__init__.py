"""Metropolis chains, side by side."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from gpuint import checks
from gpuint.compiler.primitives import GROUP, Array, Table
from gpuint.errors import IntegrandError
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Job
from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.methods.base import Method
from gpuint.methods.host import random_unit, real_height
from gpuint.methods.metropolis.walk import Walk
from gpuint.points.philox import Random

MAX_RHAT = 1.05
MAX_STEPS = 1 << 12  # in one job, so that float32 sums stay accurate and a launch stays short
FIRST_STEPS = 128  # in a round, at least
MAX_WARM_UP = 1 << 13


@dataclass
class Tally:
    """For each chain: the sums over its steps of acceptances, and of the watched values and their squares."""

    sums: Array
    steps: int

    def moments(self) -> tuple[Array, Array]:
        means, squares = np.split(self.sums[:, 1:] / self.steps, 2, axis=1)
        return means, np.maximum(squares - means**2, 0)

    def rhat(self) -> float:
        """Gelman and Rubin's: how much wider all chains range together than each alone."""
        means, variances = self.moments()
        between, within = means.var(axis=0, ddof=1), variances.mean(axis=0)
        return float(np.sqrt(1 + np.max(between / np.maximum(within, 1e-12 * np.mean(means**2, axis=0) + 1e-300))))


@dataclass(eq=False)
class Chains:
    """Chains under the run's density. A step is size * root @ z."""

    states: Array  # each one's position and height
    root: Array
    size: float
    warmed: int = 0  # steps so far of the warm-up
    warm_steps: int = 8  # in its next round

    @classmethod
    def scattered(cls, run: Run, count: int) -> "Chains":
        dim = run.task.domain.dim
        y = 1.5 * ndtri(random_unit(run, count, dim).u)
        heights = real_height(run, y)
        if not (alive := np.flatnonzero(heights > -np.inf)).size:
            run.task.integrand.raise_fault(run.task.domain.from_real(y).x)
            raise IntegrandError(
                f"log_density is minus infinity at all {count} starts. Narrow the domain to where it is finite."
            )
        return cls(np.column_stack([y, heights])[np.resize(alive, count)], np.eye(dim), 2.4 / math.sqrt(dim))

    def walk(self, run: Run, steps: int, centre: Array = None) -> Steps[Tally]:
        """The sums are about `centre`. One that is longer than a state has f watched too."""
        (count, width), dtype = self.states.shape, run.task.dtype
        centre = np.median(self.states, axis=0) if centre is None else centre
        sums = np.zeros((count, 1 + 2 * len(centre)))
        for done in range(0, steps, MAX_STEPS):
            states, root = Table(self.states.astype(dtype).ravel()), (self.size * self.root).astype(dtype)
            length, random = np.int64(min(MAX_STEPS, steps - done)), Random.of(run.words(3))
            job = Job(
                Walk(random, states, root, centre.astype(dtype), length, len(centre) > width), 1, 0, count, 4 * GROUP
            )
            chains = (yield [job])[0].kept["chains"].astype(float)
            run.spent += job.evaluations
            self.states, sums = chains[:, :width].copy(), sums + chains[:, width:]
            if not np.isfinite(chains).all():
                with np.errstate(all="ignore"):
                    run.task.integrand.raise_fault(self.points(run))
                raise IntegrandError("f or log_density was NaN or infinite at a point that a chain passed through.")
        return Tally(sums, steps)

    def points(self, run: Run) -> Array:
        with np.errstate(all="ignore"):
            return run.task.domain.from_real(self.states[:, :-1]).x

    def warm_up(self, run: Run, most: int) -> Steps[bool]:
        """One round that tunes the step. False once the chains have mixed, or have taken `most` steps."""
        steps, dim = self.warm_steps, len(self.root)
        if self.warmed + steps > most:
            return False
        tally = yield from self.walk(run, steps)
        accepted = float(np.clip(tally.sums[:, 0].mean() / steps, 1e-3, 0.97))
        ratio = float(ndtri((0.234 + 0.2 / dim) / 2) / ndtri(accepted / 2))  # exact for a normal target
        if 0.7 < ratio < 1.4 and tally.rhat() < MAX_RHAT - 0.01:
            return False
        # The step takes the shape of the cloud of chains, at the same volume, and a size for the ideal acceptance.
        cov = np.atleast_2d(np.cov(self.states[:, :dim], rowvar=False))
        shrink = min(dim / len(self.states), 1.0) + 1e-12
        root = np.linalg.cholesky((1 - shrink) * cov + np.diag(shrink * np.diag(cov) + 1e-300))
        same_volume = math.exp(np.mean(np.log(np.diag(self.root) / np.diag(root))))
        self.size *= ratio ** (1 if accepted > 0.05 else 2) * same_volume
        self.root, self.warmed = root, self.warmed + steps
        self.warm_steps = min(steps * 3 // 2 if 0.5 < ratio < 2 else steps, max(most - self.warmed, 8))
        return True


def unmixed(rhat: float) -> tuple[str, ...]:
    if rhat <= MAX_RHAT:
        return ()
    return (
        f"the chains have not mixed (R-hat is {rhat:.3g}): they may be stuck in separate modes. "
        'Try more steps, or method="vegas".',
    )


def estimate_of(run: Run, tally: Tally, centre: Array, dim: int) -> Estimate:
    """Each chain's mean is a replicate. A last component of one stands for the density's integral."""
    means, variances = (moment[:, dim + 1 :] for moment in tally.moments())
    count, m = len(means), means.shape[1] + 1
    means, n = np.column_stack([means + centre[dim + 1 :], np.ones(count)]), count * tally.steps
    spread = np.abs(means - means.mean(axis=0)) / count
    moving = np.append(np.count_nonzero((means[:, :-1] != 0) | (variances > 0), axis=0), count)
    blank = Estimate(
        exponent=np.zeros(m, int),
        mean=means[0],
        variance=np.zeros(m),
        cross=np.zeros((m, run.task.integrand.form.crossed)),
        df=count - 1,
        n=n,
        peaks=-np.sort(-spread, axis=0)[: min(64, count // 4)],
        scatter=np.sum(spread**2, axis=0),
        nonzero=np.where(moving == count, n, moving),
        nans=0,
        rounding=4 * float(np.finfo(run.task.dtype).eps),
        unsettled=unmixed(tally.rhat()),
    )
    return blank.from_replicates(means)


@dataclass(eq=False, kw_only=True)
class ChainSampler(Sampler):
    chains: Chains
    centre: Array
    tally: Tally

    def frozen(self) -> None:
        """Chains never see f or its args, so they need no freezing."""

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        count, so_far = len(self.chains.states), self.tally
        steps = min(max((wanted - self.spent) // count, FIRST_STEPS), run.left // count)
        if steps >= max(so_far.steps // 16, 1):
            more = yield from self.chains.walk(run, steps, self.centre)
            self.tally = tally = Tally(so_far.sums + more.sums, so_far.steps + steps)
            self.spent, self.estimate = count * tally.steps, estimate_of(run, tally, self.centre, len(self.chains.root))
            accepted = tally.sums[:, 0].mean() / tally.steps
            run.notes = [
                f"{count:,} chains of {tally.steps:,} steps accepted {accepted:.0%}; R-hat {tally.rhat():.3f}."
            ]


@dataclass(frozen=True)
class Metropolis(Method):
    """E f under a `Density`, from many random-walk chains. The error comes from the spread between them.

    The step is tuned during a warm-up, of at most half the budget, and then fixed. R-hat above 1.05 makes the
    result unreliable. By default there are 2048 chains, or fewer if the budget would make them short.
    Chains cannot weigh modes that they do not travel between.

    >>> import gpuint
    >>> density = gpuint.Density(lambda x: -0.5 * np.sum(x**2, axis=1), [(-np.inf, np.inf)] * 3)
    >>> r = gpuint.expect(lambda x: x[:, 0] ** 2, density, method="metropolis", rtol=0.01, seed=1)
    >>> round(r.value, 1)
    1.0
    """

    chains: int | None = None
    name = "metropolis"
    remedy = "Try more steps."

    def __post_init__(self) -> None:
        if self.chains is not None:
            checks.whole("chains", self.chains, 16, 1 << 20)

    def begin(self, run: Run) -> None:
        integrand, dim = run.task.integrand, run.task.domain.dim
        if integrand.density is None:
            raise ValueError(
                'method "metropolis" gives expectations under a Density only: chains cannot measure a normalizer.'
            )
        if integrand.control or integrand.histograms or integrand.zero_nan:
            raise ValueError('method "metropolis" takes no control, histograms or on_nan="zero": use another method.')
        count = int(self.chains or min(max((run.goal.n or math.inf) / (1000 * dim), 32), 2048))
        run.require(64 * count)
        run.learnt = Chains.scattered(run, count)

    def learn(self, run: Run) -> Steps[Sampler | None]:
        chains, count = run.learnt, len(run.learnt.states)
        most = min((run.left // count + chains.warmed) // 2 - 1, MAX_WARM_UP * len(chains.root))
        if (yield from chains.warm_up(run, most)):
            return None
        terms = replace(run.task.integrand, density=None)(chains.points(run)[:1])
        centre = np.append(np.median(chains.states, axis=0), np.nan_to_num(terms.values()[0], posinf=0, neginf=0))
        run.spent += 1
        return ChainSampler(chains=chains, centre=centre, tally=Tally(np.zeros((count, 1 + 2 * len(centre))), 0))
