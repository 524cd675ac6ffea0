"""An integral with a known value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpuint.api.calls import expect, integrate
from gpuint.maps.parse import is_distribution
from gpuint.result import Result


@dataclass(frozen=True, eq=False)
class Problem:
    """`f` is a plain NumPy function, and `domain` is limits or a distribution.

    With `log`, f returns logarithms; `value` is always the integral itself, and is right to within `uncertainty`.
    `needs` names the methods that can do it in a million evaluations, if plain sampling cannot.
    """

    name: str
    summary: str
    f: Callable[..., Any]
    domain: Any
    value: float
    uncertainty: float = 0.0
    log: bool = False
    needs: tuple[str, ...] = ()

    def solve(self, **options: Any) -> Result:
        """`integrate` or `expect`, with these options."""
        call = expect if is_distribution(self.domain) else integrate
        return call(self.f, self.domain, log=self.log, **options)
