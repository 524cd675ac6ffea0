"""Domains and distributions, from the forms in which users write them."""

from collections.abc import Callable, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.maps.base import Domain
from gpuint.maps.box import Box
from gpuint.maps.dirichlet import Dirichlet
from gpuint.maps.joined import Joined
from gpuint.maps.marginals import Marginals
from gpuint.maps.marginals.laws import is_law
from gpuint.maps.nested import Nested
from gpuint.maps.normal import Normal
from gpuint.maps.student import StudentT
from gpuint.names import Names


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
    if isinstance(x, list | tuple | Mapping):
        parts = x.values() if isinstance(x, Mapping) else x
        return any(is_distribution(part) for part in parts if not isinstance(part, tuple))  # which holds limits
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


def _named_region(x: Mapping[Any, Any]) -> Domain:
    """Each name has a pair of limits, or an array of pairs."""
    shapes, pairs = {}, list[Any]()
    for name, given in x.items():
        shape, rows = list[int](), [given]
        while all(isinstance(row, list | tuple | np.ndarray) and not _is_pair(row) for row in rows):
            if len(lengths := set(map(len, rows))) != 1:
                break
            shape, rows = [*shape, *lengths], [part for row in rows for part in row]
        if not (rows and all(map(_is_pair, rows))):
            raise ValueError(f"domain[{name!r}] is {given!r}: pass a pair (a, b), or a list of such pairs.")
        shapes[name], pairs = tuple(shape), pairs + rows
    names = Names.of("domain", shapes)
    domain = region(pairs)
    domain.names = names
    return domain


def region(x: Any) -> Domain:
    if is_distribution(x):
        raise TypeError(f"domain is the distribution {x!r}: call expect for an expectation, or pass limits.")
    if isinstance(x, Domain):
        return x
    if isinstance(x, Mapping):
        return _named_region(x)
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
    raise kind(
        f"domain is {x!r}: pass a pair (a, b), a list with one such pair an axis, a dict of them, a Box or a Simplex."
    )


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
        if all(map(is_law, x)):
            return Marginals(x)
        parts = list[Domain]()
        for are_laws, items in groupby(enumerate(x), lambda pair: is_law(pair[1])):  # which are placed together
            places = dict(items)
            parts += [Marginals(places.values())] if are_laws else [distribution(x[k], f"{name}[{k}]") for k in places]
        return Joined(parts)
    if isinstance(x, Mapping) and is_distribution(x):
        named = {key: distribution(item, f"{name}[{key!r}]") for key, item in x.items()}
        joined = Joined(list(named.values()))
        joined.names = Names.of(name, {key: part.shape for key, part in named.items()})
        return joined
    raise TypeError(
        f"{name} is {x!r}: pass gpuint's Normal, StudentT or BrownianMotion; a scipy.stats distribution with its "
        "parameters, such as gamma(3) or Uniform(a=0, b=1); or a list or dict of these. For limits, call integrate."
    )
