"""The regions of adaptive cubature, and the rounds that halve the worst of them."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from gpuint.compiler.primitives import Array, Table
from gpuint.diagnostics.assessment import tolerances
from gpuint.diagnostics.boundary_layers import LAYER, layered_faces
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import scaled, within
from gpuint.estimation.reading import read
from gpuint.estimation.samplers import Deterministic
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.periodic import OverReals
from gpuint.methods.cubature.boxes import can_halve, even_boxes, graded, halved
from gpuint.methods.cubature.rules import rule_for
from gpuint.points.regions import RegionNodes


@dataclass(frozen=True)
class CubatureRules:
    first_line: int = 1 << 10  # nodes of the first round, at most: a peak must fall between them all to be missed
    first_round: int = 17 << 10  # the same in more dimensions: about as many as the first Sobol points
    least_round: int = 400  # nodes, which take no longer than a round's fixed time
    most_numbers: int = 1 << 22  # of one job
    most_regions: int = 1 << 20  # with one output
    caution: float = 1e3  # on the error of a rough region, which may be the foot of a peak
    foot: float = 0.01  # of the whole mass: a region with such an error may be the foot of a peak, whatever atol is
    rounding: float = 32  # times that of one value, up to which null rules show nothing but noise
    noisy: float = 1e-8  # of a region's mass: an error this small that halving does not lessen is f's own noise
    stumbled: int = 60  # binary orders, by which the integral may outgrow what the first round saw


RULES = CubatureRules()
_STUMBLED = (
    "the first nodes all but missed the peak, so parts of it may lie in regions that seemed empty. "
    'Narrow the domain, or use method="laplace".'
)
_ROUGH = "f is rough in places that may hide a peak, and the run ended before they were resolved. Raise n."


@dataclass(frozen=True)
class Cover:
    """Regions, with what the rule found in each. Numbers have a column for each output."""

    boxes: Array
    value: Array
    mass: Array  # the integral of |f|
    errors: Array  # (r, d, m)
    rough: Array
    final: Array  # halving it would not help

    def __getitem__(self, chosen: Array) -> "Cover":
        return Cover(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def __add__(self, other: "Cover") -> "Cover":
        return Cover(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def scaled(self, exponent: Array) -> "Cover":
        return replace(self, **{name: scaled(getattr(self, name), exponent) for name in ("value", "mass", "errors")})


@dataclass(eq=False, kw_only=True)
class CubatureSampler(Deterministic):
    boxes: Array  # to begin with
    caution: float = 1.0
    fixed: bool = False  # it cuts no box
    cover: Cover | None = None
    first_size: float = 0.0  # the binary logarithm of the largest mass that the first round saw

    @classmethod
    def of(cls, run: Run, cautious: bool = False) -> "CubatureSampler":
        """On a line, cuts are so cheap that it is always cautious."""
        domain, most = run.task.domain, run.left // 8
        line, nodes = domain.dim == 1, len(rule_for(domain.dim).nodes)
        wanted = RULES.first_line if line else RULES.first_round
        boxes = even_boxes(domain.dim, max(min(wanted, most) // nodes, 1))
        if line and most >= 2 * wanted and not domain.is_distribution:
            low, high = np.isinf(np.ravel(domain.bounds()))
            boxes = graded(boxes, np.array([low and high, low or high]))
        transform = OverReals() if domain.is_distribution else Direct()
        return cls(transform=transform, boxes=boxes, caution=RULES.caution if line or cautious else 1.0)

    @property
    def nodes(self) -> int:
        return len(rule_for(self.boxes.shape[2]).nodes)

    @property
    def regions(self) -> int:
        return len(self.cover.boxes if self.cover else self.boxes)

    @property
    def repeat_cost(self) -> int:
        return self.regions * self.nodes

    def checked(self, run: Run) -> Self:
        if run.task.integrand.histograms:
            raise ValueError('histograms are not filled by method "cubature", which drops points: use method="qmc".')
        return super().checked(run)

    def frozen(self) -> Self:
        return replace(self.fresh(None), boxes=self.cover.boxes if self.cover else self.boxes, cover=None, fixed=True)

    def _apply(self, run: Run, boxes: Array) -> Steps[tuple[Cover, Estimate]]:
        """The rule in each box, in the units of the estimate that comes with it."""
        rule = rule_for(boxes.shape[2])
        points, indices = RegionNodes(rule.nodes, Table(boxes.ravel())), range(len(boxes) * self.nodes)
        estimate, sums = yield from run.measure(points, self.transform, indices, keep="columns")
        values = sums.kept["columns"].reshape(len(boxes), self.nodes, -1).mT * run.task.domain.volume[0]
        value, errors, rough = rule.sums(values, boxes[:, ::2].mT > 0)
        mass = np.abs(values) @ np.abs(rule.weights)
        noise = errors <= min(RULES.rounding * estimate.rounding, RULES.noisy**0.25) * mass[:, None]
        errors, self.spent = np.where(noise, 0, errors), self.spent + estimate.n
        worst = (errors / (errors.max(axis=1, keepdims=True) + 1e-300)).max(axis=2).argmax(axis=1)
        return Cover(boxes, value, mass, errors, rough, ~can_halve(run.task, boxes, worst)), estimate

    @np.errstate(over="ignore")
    def _take_in(self, kept: Cover | None, new: Cover, found: Estimate) -> None:
        """Make the estimate of the regions that were kept and the new ones."""
        exponent, nonzero, nans = found.exponent, found.nonzero, found.nans
        if kept and (old := self.estimate):
            exponent = np.where(old.nonzero > 0, np.maximum(old.exponent, exponent), exponent)
            exponent = np.where(nonzero > 0, exponent, old.exponent)
            new = kept.scaled(old.exponent - exponent) + new.scaled(found.exponent - exponent)
            nonzero, nans = nonzero + old.nonzero, nans + old.nans
        mass, errors = new.mass.sum(axis=0), new.errors.sum(axis=1)
        size = float(np.max(np.log2(mass + 1e-300) + exponent))
        self.cover, self.first_size = new, self.first_size if kept else size
        self.estimate = found.but(
            n=self.spent,
            df=math.inf,
            nonzero=nonzero,
            nans=nans,
            origin=None,
            statistical=False,
            exponent=exponent,
            mean=np.ascontiguousarray(new.value.T).sum(axis=1),
            variance=(~new.final @ errors) ** 2,
            unreached=new.final @ errors,
            cross=np.zeros_like(found.cross),
            scatter=mass**2 / self.spent,
            peaks=np.zeros((1, len(mass))),
            rounding=4 * found.rounding,
            doubts=(_STUMBLED,) * (size > self.first_size + RULES.stumbled),
        )

    @np.errstate(over="ignore")
    def _excesses(self, run: Run, caution: float) -> Array:
        """For each region and axis: its error over the tolerance, in the worst output."""
        cover, estimate = self.cover, self.estimate
        assert cover and estimate
        form, size, mass = run.task.integrand.form, np.abs(estimate.mean), cover.mass.sum(axis=0)
        allowed = tolerances(run.goal, estimate.mean[: form.outputs], estimate.exponent[: form.outputs], form)
        if form.normalized:  # the tolerance is on ratios, and each term takes half of it
            allowed = run.goal.relative * size[:-1] + scaled(
                run.goal.absolute * size[-1], estimate.exponent[-1] - estimate.exponent[:-1]
            )
            allowed = np.append(allowed, size[-1] * np.min(allowed / (size[:-1] + 1e-300))) / 2
        allowed = np.maximum(allowed, estimate.rounding * mass + estimate.unreached / 2) + 1e-300
        if_rough = within(RULES.noisy / 10 * mass, allowed / caution, allowed)
        weights = ~cover.final[:, None] / np.where(cover.rough, if_rough, allowed)
        return np.minimum(cover.errors * np.minimum(weights, 1e300)[:, None], 1e200).max(axis=2)

    def _feet(self) -> Array:
        """For each region and axis: whether its error is so large beside the mass that the mass itself is unknown."""
        assert self.cover
        return (self.cover.errors > RULES.foot * self.cover.mass.sum(axis=0)).any(axis=2) & ~self.cover.final[:, None]

    def _beside_layers(self, run: Run) -> Array:
        """For each region and axis: whether it lies on a face with a layer that its nodes do not reach."""
        assert self.cover and self.estimate
        boxes, rule = self.cover.boxes, rule_for(self.cover.boxes.shape[2])
        on_faces, reading = boxes[:, ::2].mT == 0, read(self.estimate, run.task.integrand.form, run.goal.confidence)
        nearest = (on_faces * boxes[:, 1, :, None]).max(axis=0) * rule.nodes[rule.weights != 0].min()
        layered = layered_faces(run, Direct(), nearest.ravel(), self.spent, reading)
        return (on_faces & np.resize(layered, nearest.shape)).any(axis=2)

    def _cuts(self, run: Run, excesses: Array, room: int) -> tuple[Array, Array, Array]:
        """The regions to cut, their parts, and the place among those regions that each part came from.

        They are the fewest that leave the rest within half the tolerance (Gladwell, 1987), as far as `room` boxes go.
        """
        assert self.cover
        totals = excesses.sum(axis=1)
        order = np.argsort(-totals, kind="stable")
        rest = np.cumsum(totals[order][::-1])[::-1]
        chosen = order[rest > (0.5 if run.goal.has_tolerance else 0.1 * rest[0])][: room // 2]
        axes = excesses[chosen] >= 0.1 * excesses[chosen].max(axis=1, keepdims=True)
        if np.sum(1 << axes.sum(axis=1)) > room:
            axes = np.arange(axes.shape[1]) == excesses[chosen].argmax(axis=1)[:, None]
        boxes, parents = self.cover.boxes[chosen], np.arange(len(chosen))
        while True:
            for axis in np.flatnonzero(axes.any(axis=0)).tolist():
                boxes, rows = halved(boxes, axis, axes[parents, axis])
                parents = parents[rows]
            if boxes.shape[2] > 1 or 2 * len(boxes) > min(RULES.least_round // self.nodes, room):
                break
        return chosen, boxes, parents

    def _refine(self, run: Run, excesses: Array, room: int) -> Steps[None]:
        assert self.cover and self.estimate
        chosen, boxes, parents = self._cuts(run, excesses, room)
        new, found = yield from self._apply(run, boxes)
        before, after = self.cover.errors[chosen].sum(axis=1), np.zeros((len(chosen), new.value.shape[1]))
        with np.errstate(over="ignore"):
            np.add.at(after, parents, scaled(new.errors.sum(axis=1), found.exponent - self.estimate.exponent))
        stuck = (after == 0) | ((after > 0.7 * before) & (after < RULES.noisy * self.cover.mass[chosen]))
        new.final[stuck.all(axis=1)[parents]] = True
        self._take_in(self.cover[np.bincount(chosen, minlength=len(excesses)) == 0], new, found)

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        """By rounds, until the goal is met or the evaluations have doubled."""
        outputs, doubled = run.task.integrand.form.components, 2 * self.spent
        most = max(RULES.most_numbers // (self.nodes * outputs), 2)
        if self.cover is None and self.repeat_cost <= run.left:
            for first in range(0, len(self.boxes), most):
                self._take_in(self.cover, *(yield from self._apply(run, self.boxes[first : first + most])))
                self.first_size = math.inf if self.fixed else self.first_size
        while self.cover and self.estimate:
            excesses = self._excesses(run, self.caution) + 2 * self._feet()
            room = min(max(limit - self.spent, 2 * self.nodes), run.left) // self.nodes
            room = min(room, most, RULES.most_regions // outputs - len(excesses))
            is_last = self.fixed or room < 2 or self.spent >= doubled
            layers = self._beside_layers(run) if is_last or excesses.sum() <= 1 else np.False_
            if is_last or (excesses + 2 * layers).sum() <= 1:
                rough = run.goal.has_tolerance and excesses.sum() > 1 >= self._excesses(run, 1.0).sum()
                unsettled = (_ROUGH,) * bool(rough and not self.fixed) + (LAYER,) * bool(layers.any())
                self.estimate = self.estimate.but(unsettled=unsettled)
                break
            yield from self._refine(run, excesses + 2 * layers, room)
