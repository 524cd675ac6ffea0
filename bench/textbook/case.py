"""One integration problem and its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    """The integral of `f` over `limits`, or its expectation under `distribution`.

    `limits` holds one (low, high) pair per axis, possibly infinite. `distribution` is an int d, for d independent
    standard normals, or a list of frozen `scipy.stats` distributions. A vectorized `f` maps shape (n, d) to (n,); any
    other maps shape (d,) to a number. `uncertainty` is the standard uncertainty of `value`, 0 for a closed form.
    """

    name: str
    f: Callable[..., Any]
    value: float
    uncertainty: float = 0.0
    limits: list[tuple[float, float]] | None = None
    distribution: int | list[Any] | None = None
    vectorized: bool = True

    def __post_init__(self) -> None:
        if (self.limits is None) == (self.distribution is None):
            raise ValueError(f"{self.name}: give exactly one of limits and distribution")
