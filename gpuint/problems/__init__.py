"""Integrals with known values, for tests, benchmarks and the command line.

>>> problem = get("gauss8")
>>> result = problem.solve(seed=1)
>>> abs(result.value - problem.value) < 5 * result.stderr
True
"""

from collections.abc import Callable
from functools import cache

from gpuint import checks
from gpuint.problems import finance, general, genz, physics, statistics
from gpuint.problems.base import Problem

__all__ = ["Problem", "get", "names"]

_CATALOGUE: dict[str, Callable[[str], Problem]] = general.ALL | genz.ALL | physics.ALL | finance.ALL | statistics.ALL


def names() -> list[str]:
    """Of all problems."""
    return list(_CATALOGUE)


@cache
def get(name: str) -> Problem:
    """The problem of this name."""
    checks.choice("the problem", name, _CATALOGUE)
    return _CATALOGUE[name](name)
