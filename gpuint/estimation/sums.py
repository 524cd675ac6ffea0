"""Sums over blocks of points, and the fixed tree in which they merge.

Block 2k joins block 2k + 1, then pairs of pairs join, and so on. The bits of the result therefore
do not depend on how the blocks were shared out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuint.compiler.outputs import Layout, Peak, Trough
from gpuint.compiler.primitives import GROUP, Array, Index

MARK = 0xFFFF  # the low bits of a peak hold the low bits of the number of its point's group
_SIGN = 1 << 63


def extremes(values: Array, at: Index) -> dict[str, Peak]:
    """For float64 values, (n, m): minus the least size, and the greatest, which also tells where it was."""
    marked = ((values.view(np.uint64) & (_SIGN - 1 - MARK)) | (at.group & MARK)[:, None]).view(np.float64)
    return {"peak": Peak(marked), "trough": Trough(marked)}


def unmarked(peaks: Array) -> tuple[Array, Array]:
    bits = np.ascontiguousarray(np.maximum(peaks, 0.0)).view(np.uint64)
    return (bits & (2**64 - 1 - MARK)).view(np.float64), bits & MARK


def marked_group(mark: int, start: int) -> int:
    """The first index of the first group with this mark, from the one that holds `start` on."""
    return (start // GROUP + (int(mark) - start // GROUP) % (MARK + 1)) * GROUP


def largest(peaks: Array, axis: int = 0) -> Array:
    """The few largest along an axis, in falling order."""
    count = max(1, min(64, 4096 // peaks.shape[-1]))
    return -np.sort(-peaks, axis=axis).take(range(min(count, peaks.shape[axis])), axis)


@dataclass(frozen=True)
class Sums:
    """Of some streams over some indices. Each array of `totals` and `peaks` has one row a stream."""

    totals: dict[str, Array]
    peaks: dict[str, Array]
    top: Array  # the largest of the sections' "peak", for each component
    kept: dict[str, Array]  # point by point

    @classmethod
    def of(cls, layout: Layout, rows: Array, kept: dict[str, Array], streams: int, section: int = 1) -> "Sums":
        """From the rows of whole streams, or of an aligned run of one stream's blocks."""
        rows = rows.reshape(streams, len(rows) // streams, layout.width)
        added, peaks = rows[:, :, : layout.added], rows[:, :, layout.columns.get("peak", (slice(0),))[0]]
        with np.errstate(all="ignore"):
            while (count := added.shape[1]) > 1:
                pairs = added[:, : count - 1 : 2] + added[:, 1::2]
                added = np.concatenate([pairs, added[:, -1:]], axis=1) if count % 2 else pairs
        if section > 1:
            peaks = np.maximum.reduceat(peaks, np.arange(0, rows.shape[1], section), axis=1)
        merged = np.concatenate([added[:, 0], rows[:, :, layout.added :].max(axis=1)], axis=1)
        return cls.merged(layout, merged, peaks.reshape(streams * peaks.shape[1], peaks.shape[2]), kept)

    @classmethod
    def merged(cls, layout: Layout, rows: Array, peaks: Array, kept: dict[str, Array]) -> "Sums":
        """From a row for each stream, and the "peak" of each section."""
        adds = {name: columns.start < layout.added for name, (columns, _) in layout.columns.items()}
        return cls(
            {name: layout.unpack(rows, name) for name in adds if adds[name]},
            {name: layout.unpack(rows, name) for name in adds if not adds[name]},
            largest(unmarked(peaks)[0]) if peaks.size else np.zeros((1, 1)),
            kept,
        )

    @property
    def is_broken(self) -> bool:
        return not all(np.isfinite(total).all() for total in self.totals.values())

    @staticmethod
    def join(parts: Sequence["Sums"], add: Any, peak: Any) -> "Sums":
        """Of parts that keep nothing."""
        if len(parts) == 1:
            return parts[0]

        def each(name: str, function: Any) -> dict[str, Array]:
            return {key: function([getattr(part, name)[key] for part in parts]) for key in getattr(parts[0], name)}

        with np.errstate(all="ignore"):
            top = largest(np.concatenate([part.top for part in parts]))
            return Sums(each("totals", add), each("peaks", peak), top, {})

    def then(self, later: "Sums", same_section: bool = False) -> "Sums":
        """With the next indices of the same stream."""
        both = Sums.join([self, later], lambda pair: pair[0] + pair[1], lambda pair: np.maximum(*pair))
        return replace(both, top=both.top[:1]) if same_section else both


@dataclass
class Tree:
    """Takes in the sums of a job's blocks in order, stream after stream."""

    blocks: int  # a stream
    done: int = 0
    finished: list[Sums] = field(default_factory=list)
    open: list[tuple[int, Sums]] = field(default_factory=list)  # complete subtrees of the current stream, by size
    kept: list[dict[str, Array]] = field(default_factory=list)  # set aside, or each level would copy it
    section: int = 1  # as the job's

    def add(self, sums: Sums, count: int) -> None:
        self.kept += [sums.kept] if sums.kept else []
        sums, self.done = replace(sums, kept={}), self.done + count
        ends = self.done % self.blocks == 0
        while self.open and (ends or self.open[-1][0] == count):
            size, earlier = self.open.pop()
            sums, count = earlier.then(sums, size < self.section), count + size
        if ends:
            self.finished.append(sums)
        else:
            self.open.append((count, sums))

    def next_count(self, start: int, wanted: int, end: int) -> int:
        """The number of blocks, near `wanted`, in a subtree or in whole streams that begin at `start`."""
        within = start % self.blocks
        if within == 0 and wanted >= self.blocks:
            return min(wanted // self.blocks * self.blocks, end - start)
        count = 1 << (max(wanted, 1).bit_length() - 1)
        return min(count, within & -within or count, self.blocks - within)

    def result(self) -> Sums:
        if len(self.kept) > 1:
            self.kept = [{name: np.concatenate([part[name] for part in self.kept]) for name in self.kept[0]}]
        return replace(Sums.join(self.finished, np.concatenate, np.concatenate), kept=self.kept[0] if self.kept else {})
