"""The rounds of some items, side by side: a pilot, Gauss's rule, a Laplace fit, and Sobol points until each is done."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from gpuint.batches.newton import SHARES, STARTS, find_modes
from gpuint.batches.plans import HeightPlan, ItemPlan
from gpuint.batches.policy import Policy
from gpuint.batches.tallies import BITS, REPLICATES, Reads, Tally, rounding
from gpuint.compiler.primitives import GROUP, Array, Table
from gpuint.derivatives.columns import UNSEEN
from gpuint.diagnostics import boundary_layers as layers
from gpuint.diagnostics.poles import MAX_DIMENSION, unit_toward
from gpuint.errors import UNDEFINED
from gpuint.estimation.job import MAX_BLOCK, Job
from gpuint.estimation.samplers import floor_power
from gpuint.estimation.scaling import LN2
from gpuint.estimation.state import Run, Steps
from gpuint.maps.box import Box
from gpuint.methods.auto.rules import MOST_NODES, ORDERS
from gpuint.methods.auto.search import RULES as AUTO
from gpuint.methods.host import random_unit
from gpuint.methods.laplace import widening
from gpuint.methods.quadrature import MAX_ORDER, gauss_rule, tensor_of
from gpuint.points.sobol import Sobol

PILOT = GROUP * REPLICATES
SCOUTS = 64, 128, 256  # in one dimension, in two, and in more
HIGHER_ORDERS = 255, 512  # than those of `auto`: here they cost no Python, and save an item its own call
MOST_POINTS = 1 << 22  # for one item under a tolerance: beside these, a call of its own takes no time
MOST_IN_DOUBT = 1 << 16
MARGIN, LEAP = 1.5, 16  # on the error that a last round aims at; and its size over that of the round which foretells it
MOST_NUMBERS = 1 << 21  # in the table of one job's heights


class Found(NamedTuple):
    """For some items. Arrays have shape (items, outputs), in units of 2^power."""

    items: Array
    method: str
    power: Array
    spent: Array
    mean: Array
    stderr: Array
    quantile: Array
    replicates: Array  # (items, replicates, outputs); for a rule, its last two orders
    clear: Array  # of doubts
    done: Array  # or else it stands in for a better one
    fair: Array  # it would have been reported whatever its points showed


class Rounds:
    """Items are known by their places in `items`. Those that it leaves unfinished need calls of their own."""

    def __init__(self, run: Run, policy: Policy, items: Array, report: Callable[[Found], None]) -> None:
        self.run, self.policy, self.goal, self.items, self.report = run, policy, policy.goal, items, report
        domain: Any = run.task.domain
        self.domain = domain
        self.dim, self.numbers, self.own = self.domain.dim, self.domain.rows(items), slice(-policy.own, None)
        self.spent, self.power = np.zeros(len(items), int), np.zeros((len(items), run.task.integrand.form.outputs))
        count = SCOUTS[min(self.dim, len(SCOUTS)) - 1]
        self.scouts = ndtri(random_unit(run, count, self.dim).u) * np.resize([1, 1, 1, 3], count)[:, None]
        self.scouted: Array = None

    # Jobs

    def _heights(self, at: Array, y: Array) -> Steps[Array]:
        size, found = max(MOST_NUMBERS // (y.shape[1] * (y.shape[2] + self.numbers.shape[1])), 1), []
        for first in range(0, len(at), size):
            part = y[first : first + size].reshape(-1, y.shape[2])
            table = np.concatenate([part, self.numbers[at[first : first + size]].repeat(y.shape[1], axis=0)], axis=1)
            plan = HeightPlan(Table(table.ravel()), self.policy.own, real=y.shape[2] == self.dim)
            (sums,) = yield [Job.of(plan, 1, 0, len(table), 1 << 10)]
            found.append(sums.kept["height"])
        np.add.at(self.spent, at, y.shape[1])
        self.run.spent += y.shape[0] * y.shape[1]
        return np.concatenate(found).reshape(y.shape[:2])

    def _scout(self, at: Array) -> Steps[Array]:
        return self._heights(at, np.broadcast_to(self.scouts, (len(at), *self.scouts.shape)))

    def _tally(self, at: Array, points: Any, count: int, bits: int, bells: Array = None) -> Steps[Tally]:
        parts = [self.power[at], *([] if bells is None else [bells[at]]), self.numbers[at]]
        plan = ItemPlan(points, Table(np.concatenate(parts, axis=1).ravel()), bits, bells is not None)
        block = min(floor_power(2 * max(count, GROUP) - 1), MAX_BLOCK)
        (sums,) = yield [job := Job(plan, len(at) << bits, 0, count, block)]
        self.spent[at] += count << bits
        self.run.spent += job.evaluations
        return Tally.of(sums, len(at))

    def _sobol(self, at: Array, count: int, bells: Array) -> Steps[Tally]:
        words = self.run.words(len(at) * REPLICATES * 2 * self.dim + 1)
        return self._tally(at, Sobol(words[:1], Table(words[1:])), count, BITS, bells)

    def _reads(self, at: Array, tally: Tally, count: int) -> Reads:
        reads = Reads.of(tally, count, self.power[at], self.goal.confidence)
        point = reads.largest + np.abs(reads.mean) / (count * REPLICATES)  # which a step may take to zero
        return replace(reads, stderr=np.hypot(reads.stderr, UNSEEN * point * self.policy.steps))

    def _pilot(self, at: Array, bells: Array = None) -> Steps[tuple[Reads, Tally]]:
        tally = yield from self._sobol(at, GROUP, bells)
        return self._reads(at, tally, GROUP), tally

    def _has_layer(self, at: Array, plain: Reads) -> Steps[Array]:
        """Along a limit, and too thin for the pilot."""
        affordable = self.dim <= MAX_DIMENSION and 2 * self.dim * layers.STEPS <= (self.goal.n or math.inf) / 8
        if not (affordable and isinstance(self.domain.base, Box)):
            return np.zeros(len(at), bool)
        faces, distances = layers.lines(self.dim, 1 / PILOT)
        unit = unit_toward(faces, distances, self.run.task.dtype)
        points = np.concatenate([unit.u, unit.rest], axis=1)
        logs = yield from self._heights(at, np.broadcast_to(points, (len(at), *points.shape)))
        masses = layers.log_masses(logs.T.reshape(*distances.shape, -1), distances[..., None]).max(axis=0)
        sizes = np.log(np.abs(plain.mean)) + LN2 * self.power[at]
        return masses > sizes[:, self.own].max(axis=1) + layers.log_cancelled(self.run.task.dtype)

    # Rules

    def _shortfall(self, at: Array, mean: Array, half: Array) -> Array:
        """Half the interval over the tolerance, in each item's worst output."""
        size, half, goal = np.abs(mean[:, self.own]), half[:, self.own], self.goal
        if self.policy.complex:
            size = np.hypot(size, np.roll(size, self.policy.own // 2, axis=1))
        unit = self.domain.exponents[self.items[at], None] + self.power[at][:, self.own]
        absolute = (
            goal.absolute * np.exp2(-np.clip(unit, -1000, 1000)) / np.abs(self.domain.factors[self.items[at], None])
        )
        return np.where(half == 0, 0, half / np.maximum(absolute, goal.relative * size)).max(axis=1)

    def _is_clear(self, reads: Reads) -> Array:
        return ~(reads.doubted | (reads.unseen & ~self.policy.zero)).any(axis=1)

    def _by_gauss(self, at: Array, pilot: Reads) -> Steps[Array]:
        """As in `auto`: the orders must settle fast, one between must agree, and so must the pilot. Gives the rest."""
        rule = gauss_rule(self.domain.base)
        most, going = min(MOST_NODES, (self.goal.n or math.inf) // 8), np.flatnonzero(self._is_clear(pilot))
        left, coarse, gap = np.ones(len(at), bool), None, None

        def apply(which: Array, order: int) -> Steps[Array]:
            size = order**self.dim
            tally = yield from self._tally(at[which], tensor_of(rule, order, self.dim, self.run.task.dtype), size, 0)
            return np.where(tally.sound[:, None], tally.total[:, 0] / size, np.nan)

        for order in (*ORDERS, *HIGHER_ORDERS):
            if max(order, ORDERS[2]) ** self.dim > most or order > MAX_ORDER[rule] or not len(going):
                break
            fine, before = (yield from apply(going, order)), gap
            floor = 4 * rounding(self.power[at[going]]) * (np.abs(fine) + PILOT * pilot.largest[going])
            gap, stays = None if coarse is None else np.hypot(fine - coarse, floor), np.isfinite(fine).all(axis=1)
            if before is not None:
                exact = gap <= 16 * floor
                settled = ((gap < 1e-3 * before) | exact).all(axis=1) & (self._shortfall(at[going], fine, gap) <= 1)
                cheap = order < 64 or order**self.dim < PILOT
                stays &= ~settled & (((gap < 0.1 * before) | exact).all(axis=1) | cheap)
                if (done := np.flatnonzero(settled)).size:
                    between = yield from apply(going[done], 3 * order // 4)
                    agree = np.abs(between - fine[done]) <= 2 * gap[done] + 16 * floor[done]
                    done = done[(agree & ~pilot[going[done]].differs(fine[done], gap[done])).all(axis=1)]
                    mean, error, yes = fine[done], gap[done], np.ones(len(done), bool)
                    numbers = mean, error, np.ones_like(error), np.stack([mean, coarse[done]], axis=1)
                    self._report(at[going[done]], "quadrature", *numbers, clear=yes, done=yes, fair=yes)
                    left[going[done]] = False
            going, coarse, gap = going[stays], fine[stays], None if gap is None else gap[stays]
        return left

    def _report(self, at: Array, method: str, *numbers: Array, **flags: Array) -> None:
        self.report(Found(self.items[at], method, self.power[at], self.spent[at], *numbers, **flags))

    def _bells(self, at: Array) -> Steps[tuple[Array, Array, Array]]:
        """A row for every item; and of these items, which have one mode and which have more."""
        scouted = (yield from self._scout(at)) if self.scouted is None else self.scouted[at]
        modes = yield from find_modes(self._heights, at, self.scouts, scouted)
        root = modes.root * widening(self.dim)
        bells = np.zeros((len(self.items), self.dim * (self.dim + 1) + 1))
        bells[at] = np.column_stack([modes.centre, root.reshape(len(at), -1), np.linalg.slogdet(root)[1]])
        if self.run.task.integrand.log:
            self.power[at[modes.found]] = np.rint(modes.log_mass[modes.found, None] / LN2)
        return bells, modes.found & modes.alone, ~modes.alone

    def _next_counts(self, at: Array, reads: Reads, count: int) -> tuple[Array, Array]:
        """For each replicate; and whether that many should meet the goal. It is 0 where no more are to be had."""
        room = np.full(len(at), MOST_POINTS) if self.goal.n is None else self.goal.n - self.spent[at]
        most = np.exp2(np.floor(np.log2(np.maximum(room, 1) / REPLICATES)))
        if not self.goal.has_tolerance:
            return most * (most >= GROUP) * self._is_clear(reads), np.ones(len(at), bool)
        shortfall, clear = self._shortfall(at, reads.mean, reads.quantile * reads.stderr), self._is_clear(reads)
        rate = 0.5 + 0.5 * np.log(np.clip(reads.gain[:, self.own].min(axis=1), 1, count)) / math.log(count)
        wanted = np.maximum(count * (MARGIN * shortfall) ** (1 / rate), np.where(clear, 2 * GROUP, 4 * count))
        counts = np.exp2(
            np.ceil(np.log2(np.where(wanted <= LEAP * count, wanted, np.minimum(wanted / 8, LEAP * count))))
        )
        worth = (counts <= most) & (clear | (count * REPLICATES < MOST_IN_DOUBT))
        return np.where(worth, counts, 0), wanted <= LEAP * count

    def _estimate(self, at: Array, bells: Array, own: Reads, plain: Reads) -> Steps[None]:
        """Each round has fresh points, and only one that was sized beforehand to meet the goal can end an item.

        To stop on the points that count would bias each item a little, and their sum by as many times that.
        """
        counts, final = self._next_counts(at, own, GROUP)
        tried, (grains, before) = np.zeros(len(at), bool), (own.stderr / own.largest, np.full(len(at), GROUP))
        while counts.any():
            now = np.flatnonzero(counts == (count := int(counts[counts > 0].min())))
            tally = yield from self._sobol(at[now], count, bells)
            reads = self._reads(at[now], tally, count).wary_of_ties(grains[now], count / before[now, None])
            grains[now], before[now] = reads.stderr / reads.largest, count
            whole = tally.sound & ~plain[now].exceeds(reads.mean, reads.stderr)[:, self.own].any(axis=1)
            done = final[now] & (clear := whole & self._is_clear(reads))
            if self.goal.has_tolerance:
                done &= self._shortfall(at[now], reads.mean, reads.quantile * reads.stderr) <= 1
            numbers = reads.mean, reads.stderr, reads.quantile, tally.total / count
            method, fair = "qmc" if bells is None else "laplace", final[now] & ~tried[now] & whole
            self._report(at[now], method, *numbers, clear=clear, done=done, fair=fair)
            tried[now] |= final[now]
            more, final[now] = self._next_counts(at[now], reads, count)
            counts[now] = np.where(done | ~whole | (not self.goal.has_tolerance), 0, more)

    def _choose(self, at: Array, plain: Reads, sound: Array) -> Steps[None]:
        """Between plain points and a Laplace fit, where few of the pilot's points count."""
        search = STARTS * 8 * (self.dim + 3) ** 2 + len(self.scouts) * len(SHARES)
        searches = self.policy.adapts and self.dim <= AUTO.cheap_search and 4 * search <= (self.goal.n or math.inf)
        poor = ~sound | ~self._is_clear(plain) | (plain.counting[:, self.own] < AUTO.counting).any(axis=1)
        stays = sound.copy()
        if searches and (tried := np.flatnonzero(poor)).size:
            old = self.power.copy()
            bells, found, several = yield from self._bells(at[tried])
            stays[tried[several]], tried = False, tried[found]
            if len(tried):
                bell, tally = yield from self._pilot(at[tried], bells)
                seen = plain[tried].times(np.exp2(np.clip(old - self.power, -900, 900))[at[tried]])
                worse = (bell.stderr > seen.stderr)[:, self.own].any(axis=1) & self._is_clear(seen) & sound[tried]
                worse &= ~bell.exceeds(seen.mean, seen.stderr)[:, self.own].any(axis=1)
                better = tally.sound & ~worse
                yield from self._estimate(at[tried[better]], bells, bell[better], seen[better])
                stays[tried[~worse]] = False
            self.power = old
        yield from self._estimate(at[stays], None, plain[stays], plain[stays])

    def all(self) -> Steps[None]:
        at = np.flatnonzero(self.domain.factors[self.items] != 0)
        if not len(at):
            return
        try:
            if self.run.task.integrand.log:
                self.scouted = np.zeros((len(self.items), len(self.scouts)))
                self.scouted[at] = yield from self._scout(at)
                self.power[:] = np.rint(np.nan_to_num(logsumexp(self.scouted, axis=1), neginf=0) / LN2)[:, None]
            plain, tally = yield from self._pilot(at)
            sound = tally.sound
            no = np.zeros(sound.sum(), bool)
            numbers = (x[sound] for x in (plain.mean, plain.stderr, plain.quantile, tally.total / GROUP))
            # In case time runs out.
            self._report(at[sound], "qmc", *numbers, clear=self._is_clear(plain[sound]), done=no, fair=no)
            left = ~(yield from self._has_layer(at, plain))
            if self.policy.adapts and self.goal.has_tolerance and self.dim <= 3 and not self.policy.kinked:
                ruled = left & sound
                left[ruled] = yield from self._by_gauss(at[ruled], plain[ruled])
            yield from self._choose(at[left], plain[left], sound[left])
        except UNDEFINED:  # f may raise where a search strays. Each item's own call knows what to make of that
            return
