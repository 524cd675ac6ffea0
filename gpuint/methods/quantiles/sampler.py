"""Rounds of fresh Sobol replicates, each binned more finely around the quantiles that the last one found."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from gpuint.compiler.primitives import GROUP, Array
from gpuint.estimation.estimate import Estimate, add
from gpuint.estimation.floats import finite_or
from gpuint.estimation.job import Job
from gpuint.estimation.plan import REPLICATES
from gpuint.estimation.probe import scattered
from gpuint.estimation.samplers import Sampler, floor_power, fresh_sobol
from gpuint.estimation.state import Run, Steps, together
from gpuint.methods.quantiles.bins import Bins, edges_around
from gpuint.methods.quantiles.ladder import SURE
from gpuint.methods.quantiles.plan import BinnedValues
from gpuint.methods.quantiles.proposal import Normals

_UNBOUNDED = "too few points lie beyond the quantile for q = {!r} to bound it. Pass a larger n."
_NOTHING_ABOVE = (
    "no point lay above the quantile. That is f's largest value, or a rare excess was missed. Pass a larger n."
)
SEARCHED = 1 << 21  # points, after which a value that none has passed counts as the largest
_TIED = "The distribution function may equal q between two values of f. No number of points tells those apart."


@dataclass(eq=False, kw_only=True)
class QuantileSampler(Sampler):
    """The estimate is the last round's alone, as earlier ones had other edges."""

    q: Array
    mean: bool  # of the tail above each quantile, in its place
    proposal: Normals
    windows: Array  # for each q: a low bound, an estimate and a high bound of its quantile
    span: Array  # of the values seen
    gain: float = 0.5  # the rate so far
    between_atoms: bool = False
    growth = 8

    def rate(self) -> float:
        return self.gain

    def frozen(self) -> None:
        """Its edges follow f."""

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        room = limit - self.spent
        size = room if 2 * wanted > room else wanted
        if self.between_atoms and run.goal.n is None and self.spent >= run.most_in_doubt // 4:
            run.notes.append(_TIED)
        elif not self.estimate or size > 1.25 * self.estimate.n:
            bins, summed = yield from self._round(run, size)
            self.estimate, self.spent = self._read(bins, summed, run.goal.confidence), self.spent + summed.n
            self.windows = np.array([bins.locate(q, SURE)[:3] for q in self.q])
            self.span = np.array([min(self.span[0], bins.edges[0]), max(self.span[1], bins.edges[-1])])

    def _round(self, run: Run, size: int) -> Steps[tuple[Bins, Estimate]]:
        counts = np.array([max(floor_power(share * size / 16), 1) for share in self.proposal.shares])
        replicates, shares, eps = size // int(counts.sum()), counts / counts.sum(), float(np.finfo(run.task.dtype).eps)
        edges, (low, centre, high) = edges_around(self.windows, self.span, eps), self.windows.T
        unit, upper = np.float64(edges[-1] - edges[0]), self.q >= 0.5
        # A level just inside the window lies on no atom, where rounding would decide the indicator.
        margin = 1e4 * eps * np.abs(centre) + np.finfo(float).tiny
        levels = centre if self.mean else np.where(upper, low - margin, high + margin)
        asked = edges, unit, levels.copy(), None if self.mean else np.where(upper, 1.0, -1.0)
        plans = [
            BinnedValues(fresh_sobol(run, part, replicates), part, run.scaling, REPLICATES, None, None, *asked)
            for part in replace(self.proposal, shares=shares).transforms(run.task.dtype)
        ]
        parts = yield from together(
            run.complete(Job.of(plan, replicates, 0, int(count), smallest=max(len(edges) // 16, GROUP)))
            for plan, count in zip(plans, counts, strict=True)
        )
        summed = add([estimate for estimate, _ in parts], shares.tolist())
        span = np.max([sums.peaks["ends"].max(axis=0) for _, sums in parts], axis=0) * [-1, 1]
        totals = sum(sums.totals["ranks"][:, 0] for _, sums in parts) / counts.sum()
        return Bins.of(edges, span, float(unit), totals, summed.n, eps), summed

    def _read(self, bins: Bins, summed: Estimate, confidence: float) -> Estimate:
        """`summed` holds the points' contributions to a tail's chance or excess. They are rescaled to the answer's."""
        count, rows, doubts = len(bins.sums), list[Array](), list[str]()
        errors, self.between_atoms = float(stdtrit(count - 1, (1 + confidence) / 2)), False
        for q in self.q.tolist():
            at, (excess, error) = bins.locate(q, errors), bins.excess(q)
            if not (at.bounded or (self.mean and q < 0.5)):
                doubts.append(_UNBOUNDED.format(q))
            if self.mean:
                replicates, unseen = bins.tail_mean(q, at)
                value, factor = replicates.mean(), 1 / (1 - q)
                stderr = max(math.hypot(*(replicates - value)) / math.sqrt(count * (count - 1)), unseen)
            else:
                atom, middle, edge = bins.atoms[0][at.bin], (at.low + at.high) / 2, at.bin + (q >= 0.5)
                value = middle if np.isnan(atom) and abs(middle - at.value) < (at.high - at.low) / 6 else at.value
                stderr = max(value - at.low, at.high - value) / errors
                replicates, factor = -excess[:, edge], stderr / error[edge]
                if at.high - at.low > 4 * bins.atoms[1][at.bin] and not np.isnan(atom):
                    self.between_atoms = True
                elif not np.isnan(atom):  # it stands many errors clear of q, whatever the weights' tail
                    factor = 0.0
                    doubts += [_UNBOUNDED.format(q)] * (len(self.proposal.shares) > 1 and bins.is_thin_beyond(q, at))
                # Where it lies in its bin is an error of its own, which the quantiles near it do not share.
                own = min((bins.edges[at.bin + 1] - bins.edges[at.bin]) / (errors * stderr), 1) if stderr else 0
                with np.errstate(all="ignore"):
                    shared = finite_or((replicates - replicates.mean()) / replicates.std(), 0)
                replicates = math.sqrt(1 - own**2) * shared + own * ndtri(scattered(len(rows), 0.001, 0.999, count))
            rows.append((value, stderr, factor, replicates))
        values, stderrs, factors, columns = map(np.array, zip(*rows, strict=True))
        with np.errstate(all="ignore"):
            exponent = np.frexp(np.maximum(np.abs(values), stderrs))[1].astype(np.int64)
            values, stderrs = np.ldexp(values, -exponent), np.ldexp(stderrs, -exponent)
            apart = np.ldexp(columns.T - columns.mean(axis=1), -exponent * self.mean)
            apart = finite_or(apart / apart.std(axis=0, ddof=1), 0) * stderrs * math.sqrt(count)
            found = summed.times(np.ldexp(factors, summed.exponent - exponent), exponent).from_replicates(
                values + apart
            )
            gain = finite_or(found.scatter / stderrs**2, math.inf).min()
        self.gain = min(0.5 + 0.5 * math.log(max(gain, 1)) / math.log(summed.n / count), 1.0)
        settled = summed.nonzero == 0 if self.mean else factors == 0
        if self.mean and settled.any() and (summed.n < SEARCHED or not values[settled].all()):
            doubts.append(_NOTHING_ABOVE)
        if not self.mean:  # counts that all but tie look skewed, and their floor has paid for that
            found = found.but(replicates=None, spreads=found.departures())
        return found.but(
            mean=values,
            variance=stderrs**2,
            nonzero=np.where(settled, summed.n, summed.nonzero),
            unsettled=tuple(doubts[:1]),
            origin=None,
            may_tie=False,
        )
