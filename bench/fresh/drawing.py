"""What the families share.

A family takes its dimension from a short list, and f captures every other random number as a constant. So many
problems share a kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class Drawn(NamedTuple):
    summary: str
    f: Callable[[Any], Any]
    domain: Any
    value: float  # the integral itself, also where f returns logarithms
    log: bool = False


def pick(rng: np.random.Generator, choices: Sequence[T]) -> T:
    return choices[rng.integers(len(choices))]


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rotation(rng: np.random.Generator, dim: int) -> np.ndarray:
    """Uniform over the orthogonal matrices (Mezzadri 2007)."""
    q, r = np.linalg.qr(rng.standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))


def unit_cube(dim: int) -> list[tuple[float, float]]:
    return [(0, 1)] * dim


def whole_space(dim: int) -> list[tuple[float, float]]:
    return [(-np.inf, np.inf)] * dim
