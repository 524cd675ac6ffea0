"""The errors of runs, as they enter a function of their results."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtridf, stdtrit

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import finite_or, within

MOST_DF = 1e9
STOPPING_BIAS = 0.25  # standard errors. It was 0.2 on lognormal payoffs that stopped as soon as they met a tolerance.
CANCELLING = 1e-7  # of errors: the least that correlations, which are rounded, can show to be left of them


def dfs_of(quantiles: Array, confidence: float) -> Array:
    """The degrees of freedom of Student's intervals that are so many standard errors wide on each side."""
    distinct, places = np.unique(quantiles, return_inverse=True)
    found = finite_or(stdtridf((1 + confidence) / 2, distinct), MOST_DF)
    return np.where(found > 0, within(found, 0.1, MOST_DF), MOST_DF)[places].reshape(np.shape(quantiles))


@np.errstate(all="ignore")
def combined(random: Array, dfs: Array, bounds: Array, confidence: float) -> tuple[Array, Array]:
    """The standard error, and half the interval over it.

    The rows of `random` are independent errors, with Satterthwaite's degrees of freedom. `bounds` add to their whole.
    """
    spread = np.hypot.reduce(random, axis=0, initial=0)
    inverse = np.nan_to_num(np.sum((random / spread) ** 4 / dfs, axis=0))
    half, stderr = (
        stdtrit(1 / np.maximum(inverse, 1 / MOST_DF), (1 + confidence) / 2) * spread + bounds,
        spread + bounds,
    )
    return stderr, np.nan_to_num(half / stderr, nan=1.0)


@dataclass(frozen=True, eq=False)
class Source:
    """A run. Arrays have an entry for each real output, in that output's own units."""

    key: str  # equal for a run and any copy of it
    seed: int
    item: int  # of the batch that it was taken from, or -1
    size: Array
    stderr: Array
    df: Array
    random: Array  # or else the error is a rule's
    spreads: Array = None  # (k, outputs): the dot products of its columns are their correlations
    items: Array = None  # of a batch: the one that each belongs to
    drift: Array = None  # of a batch: each less its fair estimate, or NaN

    def errors(self, slopes: Any) -> tuple[Array, Array, Array]:
        """For a real sparse matrix of slopes: the random error, its degrees of freedom, and a bound on the rest.

        Errors whose correlation is not known add up, as they would at worst.
        """
        from scipy import sparse

        sizes, random = abs(slopes), self.stderr * self.random
        error = whole = sizes @ random
        bias = 0.0
        if self.spreads is not None:
            unknown = sizes @ (random * ~self.spreads.any(axis=0))
            error = np.linalg.norm(slopes @ (self.spreads * random).T, axis=1) + unknown
            error = np.maximum(error, CANCELLING * whole)
        elif self.items is not None:
            by_item = sizes @ sparse.csr_array((random, (np.arange(len(random)), self.items)))
            error = np.sqrt((by_item**2).sum(axis=1))
            worst = STOPPING_BIAS * (sizes @ (self.stderr * np.isnan(self.drift)))
            bias = (np.abs(slopes @ np.nan_to_num(self.drift)) + worst) * (np.diff(by_item.indptr) > 1)
        rounding = 2.0**-52 * (sizes @ self.size) * (np.diff(slopes.indptr) > 1)
        df = finite_or(whole / (sizes @ (random / self.df)), MOST_DF)
        return error, df, sizes @ (self.stderr - random) + bias + rounding


@np.errstate(all="ignore")
def errors_of(terms: Iterable[tuple[Source, Any]], size: int, confidence: float) -> tuple[Array, Array]:
    """As `combined`. Runs are independent if their seeds differ, and so are the items of a batch."""
    groups: dict[int, dict[int, Array]] = defaultdict(lambda: defaultdict(lambda: np.zeros((2, size))))
    bounds = np.zeros(size)
    for source, slopes in terms:
        error, df, bound = source.errors(slopes)
        groups[source.seed][source.item] += error, error / df
        bounds += bound
    random, dfs = np.zeros((2, len(groups), size))
    for k, by_item in enumerate(groups.values()):
        errors, over_dfs = np.sum(list(by_item.values()), axis=0)
        whole = by_item.pop(-1, np.zeros((2, size)))[0]
        random[k] = whole + np.hypot.reduce([np.zeros(size), *(each[0] for each in by_item.values())], axis=0)
        dfs[k] = finite_or(errors / over_dfs, MOST_DF)
    return combined(random, dfs, bounds, confidence)
