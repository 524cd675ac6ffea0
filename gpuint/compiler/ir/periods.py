"""Where a sequence repeats itself: its tandem repeats, at the distances between equal stretches.

Stretches are compared by hashes that double in length (Karp, Miller and Rosenberg, 1972). They only propose periods.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

FEWEST_TRIPS = 3
LEAST_SAVED = 200  # operations: fewer compile at once, and run quicker written out
_PROPOSALS = 6  # for each length of stretch
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Repeat(NamedTuple):
    """The items from `start` to `stop`, each of which is like the one that comes a period later."""

    start: int
    stop: int
    period: int

    @property
    def trips(self) -> int:
        return (self.stop - self.start) // self.period

    @property
    def saved(self) -> int:
        return (self.trips - 1) * self.period

    @property
    def pays(self) -> bool:
        return self.trips >= FEWEST_TRIPS and self.saved >= LEAST_SAVED


def stretches(holds: Any, shortest: int = 1) -> list[list[int]]:
    """The start and the stop of each stretch of true values."""
    ends = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    found: list[list[int]] = ends[ends[:, 1] - ends[:, 0] >= shortest].tolist()
    return found


def _common_distances(hashes: Any) -> list[int]:
    """From an item to the next equal one."""
    order = np.argsort(hashes, kind="stable")
    distances, counts = np.unique(np.diff(order)[np.diff(hashes[order]) == 0], return_counts=True)
    common: list[int] = distances[np.argsort(-counts, kind="stable")[:_PROPOSALS]].tolist()
    return common


def _periods(items: Any) -> set[int]:
    hashes, length, found = items.astype(np.uint64), 1, set()
    while FEWEST_TRIPS * length < len(items):
        for _ in range(2):
            hashes = (hashes[:-length] ^ (hashes[:-length] >> 29)) * _MIXER + hashes[length:]
            length *= 2
        found.update(_common_distances(hashes))
    return found


def repeats(items: Any) -> Iterator[Repeat]:
    """Those of an array of integers that are long enough to pay. They may overlap."""
    for period in sorted(_periods(items)):
        for start, stop in stretches(items[period:] == items[:-period], LEAST_SAVED):
            if (repeat := Repeat(start, stop + period, period)).pays:
                yield repeat
