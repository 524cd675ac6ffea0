"""The plan of every estimator that is a sum: points, a transform into the domain, the integrand, sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint.compiler.outputs import Binned, Count, Kept, Output, Peak, Total
from gpuint.compiler.primitives import Array, Index, widen
from gpuint.compiler.program import remembered
from gpuint.compiler.trace.tracer import Tracer
from gpuint.estimation.estimate import Estimate, column_sums
from gpuint.estimation.far_tails import forgiving_terms
from gpuint.estimation.integrand import Terms
from gpuint.estimation.job import Job, Task
from gpuint.estimation.scaling import LN2, Scaling, wide_exp
from gpuint.estimation.sums import Sums, extremes, largest, unmarked
from gpuint.maps.base import Direct, Sample, Transform
from gpuint.points.unit import Points, Unit

# Where the variance comes from
POINTS, PAIRS, REPLICATES = "independent indices", "pairs within cells", "replicates"
LEAST_STREAMS = 16  # whose scatter stands in for the covariances that a kernel leaves out


@dataclass(frozen=True)
class Training:
    """Asks for the per-bin sums of J |f|^temper and of its square, where J is the grid's Jacobian."""

    emphasis: Array  # of each component
    temper: Array
    bins: int
    slopes: bool = False  # also keeps each index's log J


class Deferred:
    """A value that is computed when it is first asked for, or stored."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute = compute

    @cached_property
    def value(self) -> Any:
        return self._compute()


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the point of a job lies that departs most, in an integrand of one component."""

    plan: "SumPlan"  # with no points
    even: bool  # they covered the domain evenly
    mirrored: bool
    top: Deferred  # its normal scores, its value, and the value that it departs from; or None if it is lost


def weigh(terms: Terms, sample: Sample, power: Array) -> tuple[Array, Array]:
    """The values that are summed, in float64 and over 2^power, and their logarithms if the integrand has them."""
    log = terms.log
    if sample.log_weight is not None:
        log_weight = sample.log_weight[:, None]
        log = log_weight if log is None else np.where(log_weight == -np.inf, log_weight, log + log_weight)
    value = None if terms.factor is None else widen(terms.factor)
    if log is not None:
        size = wide_exp(log if terms.log is None else (widen(log) - power * LN2).astype(log.dtype))
        value = size if value is None else np.where((size == 0) | (value == 0), 0.0, value * size)
    if sample.weight is not None:
        value = value * widen(sample.weight)[:, None]
    return value, None if terms.log is None else log


@dataclass(frozen=True)
class SumPlan:
    points: Points
    transform: Transform
    scaling: Scaling
    spread: str = POINTS
    training: Training | None = None
    keep: str | None = None  # each index's squared "spread" or "training" value, its "values", or its "columns"

    @property
    def _antithetic(self) -> bool:
        return getattr(self.points, "antithetic", False)

    @property
    def evaluations(self) -> int:
        return 2 if self.spread == PAIRS or self._antithetic else 1

    def draw(self, task: Task, at: Index) -> Sequence[Sample]:
        if task.domain.fixed and self.transform.fixed and isinstance(at.index, Tracer):
            samples: Sequence[Sample] = remembered(lambda c, at: c._draw(task, at), self, at, key=task.domain.key())
            return samples
        return self._draw(task, at)

    def _draw(self, task: Task, at: Index) -> Sequence[Sample]:
        units = remembered(type(self.points).__call__, self.points, at, self.transform.cube(task.domain), task.dtype)
        if self._antithetic and self.transform.odd(task.domain):
            sample = self.transform(units[0], task.domain)
            return [sample, Sample(0 - sample.x)]  # a zero keeps its sign
        samples = [self.transform(unit, task.domain).weighted(unit.weight) for unit in units]
        if (
            self.training and not self.training.slopes and units[0].weight is not None
        ):  # no weight of the sampler's own is tempered
            return [replace(samples[0], log_jacobian=samples[0].log_jacobian + np.log(units[0].weight))]
        return samples

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]:
        return self.summed(task, self.evaluate(task, samples), at)

    def evaluate(self, task: Task, samples: Sequence[Sample]) -> dict[str, Array]:
        """All that the sums need of the user's functions and of the samples, one row an index."""
        found = self._weighed(task, samples)
        if self.training:
            found |= {"bins": samples[0].bins, "log jacobian": samples[0].log_jacobian}
        for k, sample in enumerate(samples):
            for h, entries in enumerate(task.integrand.slots(sample.x)):
                for e, (slot, lost) in enumerate(entries, k * len(entries)):
                    found |= {f"slot {h} {e}": slot, f"lost {h} {e}": lost}
        return found

    def _weighed(self, task: Task, samples: Sequence[Sample]) -> dict[str, Array]:
        found, logs, nans = {}, [], []
        for k, sample in enumerate(samples):
            terms = forgiving_terms(task, sample) if task.forgives else task.integrand(sample.x)
            value, log = weigh(terms, sample, self.scaling.power)
            found[f"value {k}"] = np.copy(value) if len(samples) > 1 else value  # f may reuse its buffer
            logs.append(log)
            nans.append(terms.nans)
        if logs[0] is not None:
            found["log peak"] = logs[0] if len(logs) == 1 else np.maximum(*logs)
        if nans[0] is not None:
            found["nans"] = sum(nan.astype(task.dtype) for nan in nans)
        return found

    def without_points(self) -> "SumPlan":
        """Enough for `summed`, and the same structure whatever drew the points."""
        return replace(self, points=None, transform=None)  # type: ignore[arg-type]

    def summed(self, task: Task, found: dict[str, Array], at: Index) -> dict[str, Output]:
        alone, form = SumPlan.without_points(self), task.integrand.form
        values = tuple(value for name, value in found.items() if name.startswith("value"))
        grid = Sample(None, bins=found["bins"], log_jacobian=found["log jacobian"]) if self.training else None
        outputs, spread = remembered(SumPlan._moments, alone, form.crossed, task.dtype, grid, values, at)
        if task.integrand.histograms:
            outputs |= self._histograms(task, found, values, spread)
        return outputs | {
            name: kind(found[name]) for name, kind in (("log peak", Peak), ("nans", Total)) if name in found
        }

    def _moments(
        self, crossed: int, dtype: np.dtype[Any], grid: Sample, values: Sequence[Array], at: Index
    ) -> tuple[dict[str, Output], Array]:
        scaling = self.scaling
        mean = values[0] if len(values) == 1 else (values[0] + values[1]) * 0.5
        centred = mean - scaling.shift
        term = spread = centred * scaling.scale
        if self.spread == PAIRS:
            centred = (values[0] - values[1]) * 0.5
            spread = centred * scaling.scale
        noise = float(np.finfo(dtype).eps) ** 0.75 * (1 + np.abs(scaling.power)) * np.abs(scaling.shift * scaling.scale)
        outputs: dict[str, Output] = {
            "sum": Total(term, noise),
            "squares": Total(spread * spread),
            "nonzero": Count(mean) if len(values) == 1 else Total(sum((each != 0).astype(dtype) for each in values)),
            **extremes(centred, at),
        }
        if crossed and self.spread != REPLICATES:
            outputs["cross"] = Total(spread[:, :, None] * spread[:, None, -crossed:])
        if self.keep == "spread":
            outputs["spread"] = Kept(np.sum(spread * spread, axis=1))
        elif self.keep == "values":
            outputs["values"] = Kept(np.stack([np.sum(value * scaling.scale, axis=1) for value in values], axis=1))
        elif self.keep == "columns":
            outputs["columns"] = Kept(mean * scaling.scale)
        if self.training:
            outputs |= self._train(self.training, grid, mean)
        return outputs, spread

    def _train(self, training: Training, sample: Sample, value: Array) -> dict[str, Output]:
        squares = np.sum((value * self.scaling.scale) ** 2 * training.emphasis, axis=1)
        jacobian = widen(sample.log_jacobian)
        size = np.exp(np.minimum(training.temper * (0.5 * np.log(squares) - jacobian) + jacobian, 150.0))
        outputs: dict[str, Output] = {"bins": Binned(sample.bins, np.stack([size, size * size], axis=1), training.bins)}
        if training.slopes:
            outputs["slopes"] = Kept(jacobian)
        return outputs | {"training": Kept(size * size)} if self.keep == "training" else outputs

    def _histograms(
        self, task: Task, found: dict[str, Array], values: Sequence[Array], spread: Array
    ) -> dict[str, Output]:
        """For each slot and component: the sum, and what its error needs. An index's entries may share a slot."""
        outputs: dict[str, Output] = {}
        anchors = task.integrand.form.anchors
        shares = [value * (self.scaling.scale / len(values)) for value in values]
        signs = (1, -1 if self.spread == PAIRS else 1)
        for h, (_, histogram) in enumerate(task.integrand.histograms):
            owners = [k for k in range(len(shares)) for _ in range(histogram.count)]
            for e, k in enumerate(owners):
                share, slot, lost = shares[k], found[f"slot {h} {e}"], found[f"lost {h} {e}"]
                columns = [np.where(lost[:, None] & (share != 0), np.nan, share)]
                if self.spread == REPLICATES:
                    columns.append((share != 0).astype(share.dtype))
                else:
                    together = sum(
                        2 * signs[k] * signs[j] * shares[j] * (slot == found[f"slot {h} {earlier}"])[:, None]
                        for earlier, j in enumerate(owners[:e])
                    )
                    columns += [
                        share * (share + together),
                        *(signs[k] * share * spread[:, a, None] for a in range(-anchors, 0)),
                    ]
                outputs[f"histogram {h} {e}"] = Binned(
                    slot[:, None], np.concatenate(columns, axis=1), histogram.slots, 0.0
                )
        return outputs

    def review(self, job: Job, sums: Sums) -> tuple[bool, Scaling]:
        """Whether the scaling suited these sums, and the scaling for the next job."""
        with np.errstate(all="ignore"):
            mean, squares = (sums.totals[name].sum(axis=0) / job.indices for name in ("sum", "squares"))
            variance = squares + 1e-7 * mean**2 if self.spread == PAIRS else squares - mean**2
            peak = unmarked(sums.peaks["peak"].max(axis=0))[0]
            if self.spread == PAIRS:  # two values may be large, and alike
                peak = np.fmax(peak, np.abs(mean) / self.scaling.scale)
        return self.scaling.review(
            mean, variance, peak, sums.peaks["log peak"].max(axis=0) if "log peak" in sums.peaks else None
        )

    def _departures(self, sums: Sums, centre: Array) -> Array:
        """The largest distances from the mean. The kernel measured them from the scaling's shift, `centre` away."""
        inward = centre + sums.peaks["trough"].max(axis=0) * self.scaling.scale
        distances = np.concatenate([np.abs(sums.top * self.scaling.scale - centre), inward[None]])
        return largest(distances)[: len(sums.top)]

    def values(self, task: Task, units: Sequence[Unit]) -> Array:
        """The first component at some points of the cube, one row for each unit."""
        found = self._weighed(task, [self.transform(unit, task.domain) for unit in units])
        return np.stack([found[f"value {k}"][:, 0] for k in range(len(units))])

    @np.errstate(all="ignore")
    def _top(self, task: Task, job: Job, peaks: Array, mean: float, departure: float) -> tuple[Array, ...] | None:
        units = self.points(job.around(peaks), self.transform.cube(task.domain), task.dtype)
        seen, paired = self.values(task, units), self.spread == PAIRS
        departures = (seen[0] - seen[1]) / 2 if paired else seen.mean(axis=0) - mean
        sizes = np.abs(departures) * (1 if units[0].weight is None else units[0].weight)
        row = np.argmax(sizes)
        if not sizes[row] > 0.9 * departure:
            return None
        member = np.argmax(np.abs(seen[:, row] - mean))
        top, base = (seen[member, row], seen[1 - member, row]) if paired else (seen[:, row].mean(), mean)
        u, rest = units[member].u[row], units[member].rest[row]
        return np.where(u < rest, ndtri(u), -ndtri(rest)).astype(float), top, base

    def estimate(self, task: Task, job: Job, sums: Sums) -> Estimate:
        scaling, form, n = self.scaling, task.integrand.form, job.indices
        m, c = form.components, form.crossed
        totals = {name: total.sum(axis=0) for name, total in sums.totals.items() if name != "bins"}
        streams, squares, cross = sums.totals["sum"], totals["squares"], totals.get("cross", np.zeros((m, c)))
        grain = np.zeros(m)
        for h, (_, histogram) in enumerate(task.integrand.histograms):
            filled: Any = sum(sums.totals[f"histogram {h} {e}"] for e in range(self.evaluations * histogram.count))
            filled = filled.reshape(job.streams, filled.shape[2], -1, m)
            streams = np.concatenate([streams, filled[:, :, 0].reshape(job.streams, -1)], axis=1)
            padded = np.zeros((filled.shape[1], m, 1 + c))
            if self.spread == REPLICATES:  # each edge is a step
                total, count = filled.sum(axis=0).swapaxes(0, 1).reshape(2, -1)
                grain = np.append(grain, 1.5 * np.abs(total) / np.maximum(count, 1) / n)
            else:
                padded[..., [0, *range(1 + c - form.anchors, 1 + c)]] = filled[:, :, 1:].sum(axis=0).swapaxes(1, 2)
            squares, cross = (
                np.append(squares, padded[..., 0]),
                np.concatenate([cross, padded[..., 1:].reshape(len(padded) * m, c)]),
            )
        mean, pairs = column_sums(streams) / n, self.spread == PAIRS
        centre, df = (0 * mean, n) if pairs else (mean, max(n - 1, 1))
        variance = np.maximum(squares / n - centre**2, 0) / df
        shift, exponent = np.zeros(len(mean)), np.concatenate([scaling.exponent] * (len(mean) // m))
        shift[:m] = scaling.shift * scaling.scale
        log_size = np.abs(scaling.power).max() * LN2
        departures, scale = self._departures(sums, np.abs(centre[:m])), scaling.scale[0]
        top = partial(
            self._top, task, job, sums.peaks["peak"][:, 0], (mean[0] + shift[0]) / scale, departures[0, 0] / scale
        )
        even = isinstance(self.transform, Direct) and getattr(self.points, "weights", None) is None
        origin = Origin(replace(self, points=None), even, self._antithetic, Deferred(top))  # type: ignore[arg-type]
        estimate = Estimate(
            exponent=exponent,
            mean=mean + shift,
            variance=variance,
            cross=(cross / n - centre[:, None] * centre[m - c : m]) / df,
            df=df,
            n=job.evaluations,
            peaks=departures / n,
            scatter=variance[:m],
            nonzero=totals["nonzero"],
            nans=int(totals.get("nans", 0)),
            rounding=float(np.finfo(task.dtype).eps * (1 + log_size)) + 2.0**-52,
            origin=origin if m == 1 and not self.training else None,  # rounds of training are many, and large
        )
        if self.spread == REPLICATES:
            estimate = estimate.but(grain=grain).from_replicates(streams / (job.stop - job.start) + shift)
        elif pairs:
            estimate = estimate.from_pairs()
        if self.spread != REPLICATES and c < m and job.streams >= LEAST_STREAMS:
            estimate = estimate.but(
                spreads=estimate.but(replicates=streams / (job.stop - job.start) + shift).departures()
            )
        return estimate.times(task.domain.volume[0], exponent + task.domain.volume[1])
