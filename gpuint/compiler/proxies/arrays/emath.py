"""`np.emath`, which makes a whole array complex if one element lies outside a function's real domain.

A batch is taken to hold such an element. One point's array goes through NumPy's own code, which looks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.proxies.composites import as_array
from gpuint.compiler.proxies.proxy import guarded, proxies_in, variable_of


def _complex(x: Any) -> Any:
    """A constant is looked at, as NumPy does."""
    x = as_array(x)
    if x.dtype.kind == "c" or not (proxies_in(x) or np.any(x < 0)):
        return x
    return x.astype(np.complex64 if x.dtype.char in "fbBhH" else np.complex128)


FORMULAS: dict[Any, Callable[..., Any]] = {
    np.emath.sqrt: lambda x: np.sqrt(_complex(x)),
    np.emath.log: lambda x: np.log(_complex(x)),
    np.emath.log2: lambda x: np.log(_complex(x)) / float(np.log(2)),
    np.emath.log10: lambda x: np.log(_complex(x)) / float(np.log(10)),
    np.emath.logn: lambda n, x: np.log(_complex(x)) / np.log(_complex(n)),
    np.emath.power: lambda x, p: np.power(_complex(x), as_array(p) * 1.0),
}


def call(real: Any, by_source: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    if all(variable_of(x).axis is None for x in proxies_in((args, kwargs))):
        return by_source(*args, **kwargs)
    return guarded(FORMULAS[real], *args, **kwargs)
