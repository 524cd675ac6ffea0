"""Stand-ins for interpolants, polynomials and columns of data."""

from typing import Any

from gpuint.compiler.proxies.libraries import linalg
from gpuint.compiler.proxies.libraries.columns import Pandas
from gpuint.compiler.proxies.libraries.interpolants import Interpolant
from gpuint.compiler.proxies.libraries.polynomials import Polynomial
from gpuint.compiler.proxies.libraries.wrapped import Wrapped

linalg.register()


def stand_in(value: Any) -> Any:
    """What replaces such an object, or None."""
    if issubclass(type(value), Wrapped):
        return value
    for kind in (Interpolant, Polynomial, Pandas):
        if kind.serves(value):
            return kind.wrap(value)
    return linalg.stand_in(value)
