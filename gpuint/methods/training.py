"""Training a VEGAS grid."""

import math

import numpy as np

from gpuint.chain import REPLICATES, Training
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Route
from gpuint.maps.grid import Warp, refined, resampled
from gpuint.methods.base import Report, Run, Steps
from gpuint.methods.samplers import floor_power, fresh_sobol
from gpuint.stats.estimate import Estimate
from gpuint.stats.sums import Sums

import os
P = dict(STREAMS=8, FIRST=128, SHARE=0.2, ENOUGH=60, PER_BIN=8, ALPHA=1.5, BINS=128, TMAX=1.0, GROW=1, GAIN=0.85, CELLS=64, BETA=0.75, MIX=0.0)
P.update(eval(os.environ.get("P", "{}")))
BINS, ALPHA = P["BINS"], P["ALPHA"]


class Trainer:
    """Refines a grid, round by round.

    While a few points carry the training data, the bins are coarse and the integrand is tempered:
    the grid then closes in on all peaks together, and not on the first that a point hits.
    """

    def __init__(self, inner: Route, edges: Array, alpha: float = ALPHA, emphasis: Array = None) -> None:
        self.inner, self.edges, self.alpha, self.emphasis = inner, edges, alpha, emphasis
        self.temper, self.rounds, self.size = P["TMAX"], 0, 0
        self.cooling = True
        self.estimates: list[Estimate] = []

    @classmethod
    def uniform(cls, inner: Route, dim: int) -> "Trainer":
        return cls(inner, np.tile(np.linspace(0, 1, BINS + 1), (dim, 1)))

    def route(self, run: Run) -> Warp:
        return Warp.of(self.edges, self.inner, run.task.dtype)

    def _round(self, run: Run) -> Steps[tuple[Estimate, Sums]]:
        emphasis = np.ones(len(run.frame.scale)) if self.emphasis is None else self.emphasis
        training = Training(emphasis, np.float64(self.temper), self.edges.shape[1] - 1)
        STREAMS = P["STREAMS"]
        points, indices = fresh_sobol(run, self.inner, STREAMS), range(self.size // STREAMS)
        return run.measure(points, self.route(run), indices, streams=STREAMS, spread=REPLICATES, training=training)

    def _refine(self, table: Array, effective: float) -> None:
        dim, bins, _ = table.shape
        coarse = bins
        while coarse % 2 == 0 and coarse > max(8, effective / P["PER_BIN"]):
            coarse //= 2
        sums, counts = table.reshape(dim, coarse, -1, 2).sum(axis=2).transpose(2, 0, 1)
        step = refined(np.tile(np.linspace(0, 1, coarse + 1), (dim, 1)), sums / np.maximum(counts, 1), self.alpha)
        # The coarse step is composed with the grid, which so keeps the detail that it has learnt.
        nodes = np.linspace(0, 1, bins + 1)
        self.edges = np.array([np.interp(row, nodes, old) for row, old in zip(resampled(step, bins), self.edges, strict=True)])

    def train(self, run: Run, horizon: int, share: float = P["SHARE"], reports: bool = True) -> Steps[None]:
        """Spend up to `share` of the horizon, or twice that while the grid is still finding its way."""
        start, least = run.spent, floor_power(max(horizon / P["FIRST"] * share / 0.2 / 2, 256))
        self.size, best, stale = max(self.size, min(least, 1 << 15)), math.inf, 0
        while True:
            searching = self.temper < P["TMAX"] or stale == 0
            room = min(horizon * share * (2 if searching else 1) - (run.spent - start), run.left // 2)
            if self.size > room:
                if room < max(self.size // 2, 64):
                    return
                self.size = floor_power(room)
            estimate, sums = yield from self._round(run)
            if reports:
                yield Report(estimate, final=False)
            self.rounds += 1
            self.estimates = [*self.estimates[-15:], estimate]
            total, squares = sums.totals["training"].sum(axis=0)
            effective = total**2 / squares if squares > 0 else 0.0
            seen = estimate.nonzero.max()
            if os.environ.get("V"): print("round", self.size, "T", self.temper, "eff", round(effective), "est", np.ldexp(estimate.mean[0], estimate.exponent[0]), "relsd", np.sqrt(estimate.scatter[0]*estimate.n)/abs(estimate.mean[0]), "qmc", np.sqrt(estimate.variance[0]*estimate.n)/abs(estimate.mean[0]))
            if effective < P["ENOUGH"] / 4 and self.cooling and seen > 8 * P["ENOUGH"] / 4 and self.temper > 1e-3:
                self.temper /= 4
                continue
            if effective >= 3:
                self.cooling = False
                self._refine(sums.totals["bins"].sum(axis=0), effective)
            if self.temper < P["TMAX"]:
                if effective >= P["ENOUGH"]:
                    self.temper = min(2 * self.temper, P["TMAX"])
                else:
                    self.size *= 2
                continue
            with np.errstate(divide="ignore"):
                spread = float(np.max(np.log(estimate.scatter * estimate.n) + 2 * math.log(2) * estimate.exponent[: estimate.components]))
            improved = spread < best + math.log(P["GAIN"]) or effective < 3
            best, stale = min(best, spread) if effective >= 3 else best, 0 if improved else stale + 1
            if stale >= 4 and effective > P["ENOUGH"]:
                return
            if not improved or effective < P["ENOUGH"]:
                self.size *= 2
