"""Stand-ins for SciPy's functions that are written in Python, and so dispatch on nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.proxies.composites import stacked
from gpuint.compiler.proxies.foreign import one_array
from gpuint.compiler.proxies.libraries.stats import distribution as distribution
from gpuint.compiler.proxies.libraries.stats import geometric_mean as geometric_mean
from gpuint.compiler.trace.tracer import as_float, fault_if


def _finite_top(a: Any, axis: Any) -> Any:
    top = np.max(a, axis=axis, keepdims=True)
    return np.where(np.isfinite(top), top, 0)


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a, b = as_float(stacked(a)), stacked(b)
    if b is not None:
        fault_if((b == 0) & ~(a < 700))  # 0 times an exp that overflows: SciPy gives 0 or NaN, by the other terms
        a = np.where(b == 0, -np.inf, a)
    terms, total = np.exp(a - (top := _finite_top(a, axis))), partial(np.sum, axis=axis, keepdims=True)
    if b is None:  # the top term is left out of the sum, in which it would drown the others
        result = np.log1p(total(np.where(a == top, 0, terms)) + (total(a == top) - 1)) + top
    else:
        result = np.log(total(b * terms)) + top
    return result if keepdims else np.squeeze(result, axis)


def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp((x := one_array(x)) - np.max(x, axis=axis, keepdims=True))
    return terms / np.sum(terms, axis=axis, keepdims=True)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    shifted = (x := one_array(x)) - _finite_top(x, axis)
    return shifted - np.log(np.sum(np.exp(shifted), axis=axis, keepdims=True))


FORMULAS: dict[Any, Callable[..., Any]] = {special.logsumexp: _logsumexp}
COMPOSITES: dict[Any, Callable[..., Any]] = {special.softmax: _softmax, special.log_softmax: _log_softmax}
