"""Whose code is whose."""

import sys
from functools import lru_cache
from typing import Any

_LIBRARIES = {"numpy", "scipy", "cupy", "cupyx", "vegas", "numba", "jax", "torch", "pandas", *sys.stdlib_module_names}


@lru_cache(1024)
def is_library(module: str | None) -> bool:
    name = module or ""
    return name.partition(".")[0] in _LIBRARIES or (
        name.startswith("gpuint") and not name.startswith("gpuint.problems")
    )


def is_installed(namespace: dict[str, Any]) -> bool:
    """Whether a module's globals are those of a package from elsewhere."""
    return "-packages" in str(namespace.get("__file__"))
