"""Stand-ins for interpolants, polynomials and columns of data."""

from typing import Any

from gpuint.compiler.proxies.libraries import linalg
from gpuint.compiler.proxies.libraries.interpolants import Interpolant
from gpuint.compiler.proxies.libraries.wrapped import Wrapped

linalg.register()


def stand_in(value: Any) -> Any:
    """What replaces such an object, or None."""
    if issubclass(type(value), Wrapped):
        return value
    return next((kind(value) for kind in (Interpolant,) if kind.serves(value)), linalg.stand_in(value))
