"""Stand-ins for interpolants, polynomials and columns of data."""

from typing import Any

KINDS: dict[type, Any] = {}


def stand_in(value: Any) -> Any:
    """What replaces such an object, or None."""
    return KINDS[type(value)](value) if type(value) in KINDS else None
