"""Many small integrals as a `Batch`, beside a loop of calls and SciPy's routines on the stacked function."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from scipy.integrate import cubature, quad_vec

import gpuint
from bench.harness import SLOW, Table, median_seconds

ITEMS, LOOPED, MANY = 2000, 100, 100_000


def bell(x: Any, centre: Any, sharpness: Any) -> Any:
    return np.exp(-sharpness * np.sum((x - centre) ** 2, axis=-1))


@dataclass(frozen=True)
class Scan:
    """Gaussians on the unit cube, at random places, with sharpnesses from 1 to `sharpest`."""

    dim: int
    sharpest: float
    rtol: float
    items: int

    def numbers(self) -> tuple[Any, Any]:
        rng = np.random.default_rng(0)
        return rng.uniform(0.2, 0.8, (self.items, self.dim)), self.sharpest ** rng.random(self.items)

    def check(self, values: Any, every: int = 1) -> None:
        centres, sharpness = (x[::every] for x in self.numbers())
        root = np.sqrt(sharpness)[:, None]
        truth = np.prod((special.erf(root * (1 - centres)) + special.erf(root * centres)) * np.pi**0.5 / 2 / root, 1)
        if (worst := np.abs(values / truth - 1).max()) > 5 * self.rtol:
            raise AssertionError(f"an item is off by {worst:.2g} of its value")

    def call(self, *args: Any) -> Any:
        return gpuint.integrate(bell, [(0, 1)] * self.dim, args=args, rtol=self.rtol, seed=1, device="cpu").value

    def as_batch(self) -> None:
        self.check(self.call(*map(gpuint.Batch, self.numbers())))

    def in_a_loop(self, every: int) -> None:
        self.check(np.array([self.call(*item) for item in list(zip(*self.numbers(), strict=True))[::every]]), every)

    def by_cubature(self, rule: str) -> None:
        centres, sharpness = self.numbers()
        corners = np.zeros(self.dim), np.ones(self.dim)
        self.check(
            cubature(lambda x: bell(x[:, None], centres, sharpness), *corners, rule=rule, rtol=self.rtol).estimate
        )

    def by_quad_vec(self) -> None:
        centres, sharpness = self.numbers()
        self.check(quad_vec(lambda x: bell(x, centres, sharpness), 0, 1, epsrel=self.rtol, norm="max")[0])

    def peers(self) -> dict[str, Callable[[], None]]:
        rules = ["gk21"] * (self.dim < 3) + ["genz-malik"] * (self.dim > 1)
        found: dict[str, Callable[[], None]] = {f"cubature, {rule}": partial(self.by_cubature, rule) for rule in rules}
        return found | ({"quad_vec": self.by_quad_vec} if self.dim == 1 else {})


def times(quick: bool) -> Table:
    items, repeats = (200, 1) if quick else (ITEMS, 5)
    method = (
        f"Seconds for {items:,} Gaussians on the unit cube: warm, the median of {repeats}, each item checked. "
        f"A call of over {SLOW} s is timed once. "
        f"The loop is timed on {LOOPED} of them, and scaled."
    )
    columns = ["Scan", "Batch", "loop of calls", "ratio", "SciPy's best", "which", "ratio"]
    table, every = Table("A batch of small integrals", method, columns), items // LOOPED
    for scan in Scan(1, 1e3, 1e-8, items), Scan(2, 1e3, 1e-4, items), Scan(3, 100, 1e-3, items):
        name = f"d={scan.dim}, sharpness to {scan.sharpest:g}, rtol={scan.rtol:g}"
        batch, loop = median_seconds(scan.as_batch, repeats), median_seconds(partial(scan.in_a_loop, every), repeats)
        scipy, which = min((median_seconds(peer, repeats), which) for which, peer in scan.peers().items())
        table.add(name, batch, every * loop, every * loop / batch, scipy, which, scipy / batch)
        table.target(f"{name}: the loop's time over ours", every * loop / batch, 20)
        table.target(f"{name}: SciPy's time over ours", scipy / batch, 3)
    return table


def _mebibytes(scan: Scan) -> float:
    scan.as_batch()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)


def memory(quick: bool) -> Table:
    table = Table("Memory", "The peak of a new process, for the scan in 4 dimensions.", ["Items", "MiB"])
    for items in (200, 2000) if quick else (ITEMS, MANY):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:  # whose workers start with no peak of ours
            table.add(f"{items:,}", pool.apply(_mebibytes, (Scan(4, 100, 1e-3, items),)))
    table.target(f"MiB for {table.rows[-1][0]} items", table.rows[-1][1], 1024, at_least=False)
    return table


def run(quick: bool) -> list[Table]:
    return [times(quick), memory(quick)]
