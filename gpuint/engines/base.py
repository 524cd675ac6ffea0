"""What every engine provides."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

import numpy as np

from gpuint.compiler.outputs import Layout
from gpuint.compiler.primitives import Array, Index
from gpuint.compiler.program import Program
from gpuint.estimation.job import Blocks, Job
from gpuint.estimation.sums import Sums

ROW_BYTES = 8 << 20  # of the sums of one piece, on the host


class Kernel(Protocol):
    """A program on a processor. `given` is a plan, as `flatten` packs it."""

    layout: Layout

    def kept(self, given: Array, table: Array) -> dict[str, Array]:
        """For rows of (stream, start, stop), and still on the processor. A GPU takes those of one `Blocks`."""

    def most_blocks(self, job: Job) -> int:
        """Whose rows it has room for."""

    def sums(self, given: Array, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        """Starts on them, and gives a function that waits for their sums."""

    def unmerged(self, given: Array, job: Job, blocks: Blocks) -> tuple[Blocks, Array, dict[str, Array]]:
        """On the host: the blocks as `sums` would cut them, the row of each, and the kept arrays."""


class Processor(Protocol):
    """The CPU, or one GPU."""

    device: str
    xp: Any
    blas_wins: int  # multiplications a point in one matrix product, from which a library does it better

    def load(self, program: Program) -> Kernel: ...

    def current(self) -> Any:
        """A context in which new arrays are made on this processor."""

    def batch(self, width: int) -> int:
        """How many points of `width` numbers each to evaluate at once."""


class Engine(Protocol):
    name: str
    device: str
    processor: Processor

    def prepare(self, job: Job) -> Hashable:
        """Get ready, and return the structure of the job's plan. Raises Untraceable if this engine cannot run it."""

    def piece(self, job: Job, wanted: int) -> int:
        """The number of blocks, near `wanted`, that it can take at once."""

    def sums(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        """As `Kernel.sums`."""


def index_of(table: Array, xp: Any = np) -> Index:
    """Every index of rows of (stream, start, stop) that are equally long."""
    length = int(table[0, 2] - table[0, 1])
    on_device = xp.asarray(table)
    index = (on_device[:, 1:2] + xp.arange(length)).ravel()
    return Index.of(np.repeat(on_device[:, 0], length), index)
