"""Domains and distributions, from the forms in which users write them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.maps.base import Domain
from gpuint.maps.box import Box
from gpuint.maps.dirichlet import Dirichlet
from gpuint.maps.marginals import Marginals
from gpuint.maps.marginals.laws import is_law
from gpuint.maps.nested import Nested
from gpuint.maps.normal import Normal
from gpuint.maps.student import StudentT


class Density:
    """The distribution whose density on `domain` is proportional to exp(log_density(x)).

    `expect` estimates the integrals of f p and of p on the same points, and returns their ratio
    with its delta-method interval. `log_density` takes the points as f does, and returns shape (n,).

    >>> import gpuint
    >>> r = gpuint.expect(lambda x: x, Density(lambda x: -x / 2, (0, np.inf)), seed=1)
    >>> round(r.value, 2)
    2.0
    """

    def __init__(self, log_density: Callable[..., Any], domain: Any) -> None:
        checks.function("log_density", log_density)
        self.log_density, self.domain = log_density, plain(domain)


def is_distribution(x: Any) -> bool:
    if isinstance(x, Domain):
        return x.is_distribution
    if isinstance(x, list | tuple):
        return any(map(is_law, x))
    return isinstance(x, Density) or is_law(x) or type(x).__module__.startswith("scipy.stats")


def plain(x: Any) -> Domain:
    """A region or a distribution, whichever it is."""
    return distribution(x) if is_distribution(x) else region(x)


def _is_pair(x: Any) -> bool:
    listed = isinstance(x, list | tuple) or np.ndim(x) == 1
    return listed and len(x) == 2 and all(callable(end) or np.ndim(end) == 0 for end in x)


def _is_number(x: Any) -> bool:
    return np.isscalar(x) or units.is_quantity(x) or getattr(x, "shape", None) == ()


def _is_vector(x: Any) -> bool:
    """Of any library's kind. A tuple is taken for a pair of limits."""
    return isinstance(x, list) or (not isinstance(x, tuple) and np.ndim(x) > 0)


def region(x: Any) -> Domain:
    if is_distribution(x):
        raise TypeError(f"domain is the distribution {x!r}: call expect for an expectation, or pass limits.")
    if isinstance(x, Domain):
        return x
    listed = isinstance(x, list | tuple | np.ndarray) or units.is_quantity(x)
    if listed and getattr(x, "shape", None) != ():
        if isinstance(x, tuple) and len(x) == 2 and all(map(_is_vector, x)):
            ends = f"{x[0]!r}, {x[1]!r}" if all(isinstance(end, list | np.ndarray) for end in x) else "a, b"
            raise ValueError(
                f"domain ({ends}) could mean two things. For two corners write Box({ends}); "
                f"for the limits of each axis write a list, [{ends}]."
            )
        if len(x) and all(map(_is_pair, x)):
            dependent = any(callable(end) for pair in x for end in pair)
            return Nested(list(x)) if dependent else Box.of_pairs("domain", x)
        if _is_pair(x) and all(map(_is_number, x)):
            return Box.of_pairs("domain", x)
    kind = ValueError if listed else TypeError
    raise kind(f"domain is {x!r}: pass a pair (a, b), a list with one such pair an axis, a Box or a Simplex.")


def distribution(x: Any, name: str = "distribution") -> Domain:
    if isinstance(x, Domain) and x.is_distribution:
        return x
    if type(x).__name__ == "multivariate_normal_frozen":
        return Normal(x.mean, x.cov)
    if type(x).__name__ == "multivariate_t_frozen":
        return StudentT(x.df, x.loc, x.shape)
    if type(x).__name__ == "dirichlet_frozen":
        return Dirichlet(x.alpha)
    if is_law(x):
        return Marginals(x)
    if isinstance(x, list | tuple) and is_distribution(x):
        for axis, item in enumerate(x):
            if not is_law(item):
                raise TypeError(
                    f"{name} holds {item!r} at axis {axis}: a list takes scipy.stats distributions of one variable, "
                    "such as norm(0, 1) or uniform(0, 1)."
                )
        return Marginals(x)
    raise TypeError(
        f"{name} is {x!r}: pass gpuint's Normal, StudentT or BrownianMotion; a scipy.stats distribution with its "
        "parameters, such as gamma(3) or Uniform(a=0, b=1); or a list of SciPy's. For limits, call integrate."
    )
