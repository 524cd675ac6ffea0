"""NumPy's dtypes in a kernel, which computes in booleans, 64-bit integers and one kind of float.

A narrower integer is held in 64 bits and wrapped, and a float32 is held in the kernel's floats and rounded.
A float32 kernel holds all floats in single precision.
"""

from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.tracer import INT, fault_if, lift
from gpuint.errors import Untraceable


def held(graph: Graph, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype in which numbers of this one, or their real and imaginary parts, are computed."""
    if dtype.char in "fdFD":
        return graph.real
    if dtype.kind not in "biu":
        raise Untraceable(f"numbers of dtype {dtype} are not traced")
    return dtype if dtype.kind == "b" or dtype.itemsize == 8 else INT


def parts(x: Any) -> list[Any]:
    """The real part, and the imaginary part if there is one."""
    return [x.real, x.imag] if isinstance(x, Complex) else [x]


def joined(found: list[Any]) -> Any:
    """The inverse of `parts`."""
    return Complex(*found) if len(found) == 2 else found[0]


def _wrapped(x: Any, dtype: np.dtype[Any]) -> Any:
    least, mask = int(np.iinfo(dtype).min), (1 << 8 * dtype.itemsize) - 1
    return ((x - least) & mask) + least if least else x & mask


def _to_int64(x: Any) -> Any:
    """Out of range, each kind of processor gives numbers of its own. They are often computed, and then masked."""
    with np.errstate(invalid="ignore"):
        above, below, nan = np.array([np.inf, -np.inf, np.nan]).astype(INT).tolist()
    beyond = nan if above == below == nan else np.where(x > 0, above, np.where(x < 0, below, nan))
    return np.where(np.abs(x) < 2.0**63, x.cast(INT), beyond)


def convert(graph: Graph, x: Any, dtype: np.dtype[Any]) -> Any:
    """`x.astype(dtype)`, traced."""
    inside = held(graph, dtype)
    if dtype.kind == "c":
        return Complex(*(convert(graph, part, np.dtype(dtype.char.lower())) for part in (np.real(x), np.imag(x))))
    if isinstance(x, Complex):
        return x != 0 if dtype.kind == "b" else convert(graph, x.real, dtype)
    x = lift(graph, x)
    if dtype.kind == "f":
        return (x.cast(dtype) if dtype.itemsize == 4 else x).cast(inside)
    if dtype == INT and x.dtype.kind == "f":
        return _to_int64(x)
    if dtype.kind != "b" and x.dtype.kind == "f":  # out of range, the result hangs on how NumPy was compiled
        fault_if(~((x > np.iinfo(dtype).min - 1.0) & (x < np.iinfo(dtype).max + 1.0)))
        return x.cast(inside)
    return x.cast(inside) if inside == dtype or x.dtype.kind == "b" else _wrapped(x.cast(inside), dtype)
