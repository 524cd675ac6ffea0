"""Metropolis chains, side by side."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from gpuint.compiler.primitives import GROUP, Array, Table
from gpuint.errors import IntegrandError
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Job
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.host import random_unit, real_height
from gpuint.methods.metropolis.walk import Walk
from gpuint.points.philox import Random

MAX_RHAT = 1.05
MAX_STEPS = 1 << 12  # in one job, so that float32 sums stay accurate and a launch stays short
MAX_WARM_UP = 1 << 13


@dataclass
class Tally:
    sums: Array
    steps: int

    def moments(self) -> tuple[Array, Array]:
        means, squares = np.split(self.sums[:, 1:] / self.steps, 2, axis=1)
        return means, np.maximum(squares - means**2, 0)

    def rhat(self) -> float:
        means, variances = self.moments()
        between, within = means.var(axis=0, ddof=1), variances.mean(axis=0)
        return float(np.sqrt(1 + np.max(between / np.maximum(within, 1e-12 * np.mean(means**2, axis=0) + 1e-300))))


@dataclass
class Walking:
    centre: Array
    tally: Tally
    estimate: Estimate | None = None


class Chains:
    def __init__(self, run: Run, count: int) -> None:
        self.run, self.count, self.dim = run, count, run.task.domain.dim
        y = 1.5 * ndtri(random_unit(run, count, self.dim).u)
        heights = real_height(run, y)
        if not (alive := np.flatnonzero(heights > -np.inf)).size:
            run.task.integrand.raise_fault(run.task.domain.from_real(y).x)
            raise IntegrandError(
                f"log_density is minus infinity at all {count} starts. Narrow the domain to where it is finite."
            )
        self.states = np.column_stack([y, heights])[np.resize(alive, count)]
        self.walked: Tally | None = None  # of the walk under way
        self.warmed, self.warm_steps = 0, 8
        self.root, self.size = np.eye(self.dim), 2.4 / math.sqrt(self.dim)

    def walk(self, steps: int, centre: Array) -> Steps[Tally]:
        run, dim, dtype = self.run, self.dim, self.run.task.dtype
        sums = np.zeros((self.count, 1 + 2 * len(centre)))
        for done in range(0, steps, MAX_STEPS):
            self.walked = Tally(sums, done)
            states, root = Table(self.states.astype(dtype).ravel()), (self.size * self.root).astype(dtype)
            plan = Walk(
                Random.of(run.words(3)),
                states,
                root,
                centre.astype(dtype),
                np.int64(min(MAX_STEPS, steps - done)),
                len(centre) > dim + 1,
            )
            job = Job(plan, 1, 0, self.count, 4 * GROUP)
            chains = (yield job).kept["chains"].astype(float)
            run.spent += job.evaluations
            if not np.isfinite(chains).all():
                with np.errstate(all="ignore"):
                    run.task.integrand.raise_fault(self.points(chains))
                raise IntegrandError("f or log_density was NaN or infinite at a point that a chain passed through.")
            self.states, sums = chains[:, : dim + 1], sums + chains[:, dim + 1 :]
        self.walked = None
        return Tally(sums, steps)

    def points(self, states: Array = None) -> Array:
        with np.errstate(all="ignore"):
            return self.run.task.domain.from_real((self.states if states is None else states)[:, : self.dim]).x

    def warm_up(self, most: int) -> Steps[float]:
        steps, used, rhat = 8, 0, math.inf
        while used + steps <= most:
            self.warmed, self.warm_steps = used, steps
            tally = yield from self.walk(steps, np.median(self.states, axis=0))
            used, rhat = used + steps, tally.rhat()
            accepted = float(np.clip(tally.sums[:, 0].mean() / steps, 1e-3, 0.97))
            ratio = float(ndtri((0.234 + 0.2 / self.dim) / 2) / ndtri(accepted / 2))  # exact for a normal target
            if 0.7 < ratio < 1.4 and rhat < MAX_RHAT - 0.01:
                break
            # The step takes the shape of the cloud of chains, at the same volume, and a size for the ideal acceptance.
            cov = np.atleast_2d(np.cov(self.states[:, : self.dim], rowvar=False))
            shrink = min(self.dim / self.count, 1.0) + 1e-12
            root = np.linalg.cholesky((1 - shrink) * cov + np.diag(shrink * np.diag(cov) + 1e-300))
            same_volume = math.exp(np.mean(np.log(np.diag(self.root) / np.diag(root))))
            self.size *= ratio ** (1 if accepted > 0.05 else 2) * same_volume
            self.root = root
            steps = min(steps * 3 // 2 if 0.5 < ratio < 2 else steps, max(most - used, 8))
        return rhat


def unmixed(rhat: float) -> tuple[str, ...]:
    if rhat <= MAX_RHAT:
        return ()
    return (
        f"the chains have not mixed (R-hat is {rhat:.3g}): they may be stuck in separate modes. "
        'Try more steps, or method="vegas".',
    )


def _estimate(run: Run, tally: Tally, centre: Array, dim: int) -> Estimate:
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


@dataclass(frozen=True)
class Metropolis(Method):
    chains: int | None = None
    name = "metropolis"
    remedy = "Try more steps."

    def steps(self, run: Run) -> Steps[None]:
        integrand, dim = run.task.integrand, run.task.domain.dim
        if integrand.density is None:
            raise ValueError(
                'method "metropolis" gives expectations under a Density only: chains cannot measure a normalizer.'
            )
        if integrand.control or integrand.histograms or integrand.zero_nan:
            raise ValueError('method "metropolis" takes no control, histograms or on_nan="zero": use another method.')
        count = int(self.chains or min(max((run.goal.n or math.inf) / (1000 * dim), 32), 2048))
        run.require(64 * count)
        chains = run.learnt = Chains(run, count)
        yield from chains.warm_up(min(run.left // count // 2 - 1, MAX_WARM_UP * dim))
        terms = replace(integrand, density=None)(chains.points()[:1])
        centre = np.append(np.median(chains.states, axis=0), np.nan_to_num(terms.values()[0], posinf=0, neginf=0))
        run.spent += 1
        tally, report = Tally(np.zeros((count, 1 + 2 * len(centre))), 0), None
        run.sampler = walking = Walking(centre, tally)
        while True:
            if report:
                run.mind_doubts(report)
            steps = min(max(tally.steps, 128), run.left // count)
            if steps < max(tally.steps // 16, 1):
                yield None
                continue
            run.round = count * (tally.steps + steps), count * (tally.steps + steps)
            more = yield from chains.walk(steps, centre)
            tally = Tally(tally.sums + more.sums, tally.steps + steps)
            accepted = tally.sums[:, 0].mean() / tally.steps
            run.notes = [
                f"{count:,} chains of {tally.steps:,} steps accepted {accepted:.0%}; R-hat {tally.rhat():.3f}."
            ]
            report = Report(_estimate(run, tally, centre, dim), before=report and Report(report.estimate))
            walking.tally, walking.estimate = tally, report.estimate
            yield report
