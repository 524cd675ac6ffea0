"""What tells one call from another in a checkpoint, and still knows it after an upgrade or on another machine."""

import hashlib
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.casts import parts
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import UserFunction
from gpuint.estimation.job import Task
from gpuint.maps.base import Domain
from gpuint.methods.base import Method

ROUNDING = 1e-11  # of the numbers' own size: what another BLAS or libm may change in a constant that f computes


class Fingerprint(NamedTuple):
    """Text that must match, and for each array in it two sums that must match to rounding."""

    text: str
    sums: Array

    def matches(self, other: "Fingerprint") -> bool:
        return self.text == other.text and bool((abs(self.sums - other.sums) <= ROUNDING * self.sums[:, :1]).all())


def _sums(array: Array) -> tuple[float, float]:
    """Of the sizes, and of the values with uneven weights. Each number that is not finite counts as a large one."""
    values = np.ravel(array).astype(complex if np.iscomplexobj(array) else float).view(float)
    top = min(np.abs(values).max(where=np.isfinite(values), initial=1e-300), 1e290)
    values = np.nan_to_num(values, nan=3 * top, posinf=2 * top, neginf=-2 * top).clip(-1e291, 1e291)
    return float(np.abs(values).sum()), float(values @ (1 + np.arange(len(values)) * 0.6180339887498949 % 1))


def fingerprint(root: Any) -> Fingerprint:
    arrays = []

    def described(item: Any) -> str:
        if item is None or isinstance(item, str | bool | np.bool_):
            return str(item)
        if isinstance(item, Domain):
            return f"{type(item).__name__}{described(item.parameters())}"
        if isinstance(item, list | tuple) and not all(isinstance(part, int | float) for part in item):
            return f"({', '.join(map(described, item))})"
        if isinstance(item, dict) or (is_dataclass(item) and not isinstance(item, type)):
            named = item if isinstance(item, dict) else {f.name: getattr(item, f.name) for f in fields(item) if f.repr}
            return described([(str(name), value) for name, value in named.items()])
        item = item.extract_grid() if hasattr(item, "extract_grid") else item
        if not isinstance(item, int | float | complex | list | tuple) and not hasattr(item, "__array__"):
            return "function" if callable(item) else type(item).__name__
        if (array := np.asarray(item)).dtype.kind not in "biufc":
            return described(array.tolist()) if array.ndim else str(item)
        arrays.append(_sums(array))
        return f"numbers of shape {array.shape}" if array.ndim else "number"

    return Fingerprint(described(root), np.reshape(arrays, (-1, 2)))


@cache
def tracer_version() -> str:
    """It changes with all that a graph depends on but f."""
    folders = [files("gpuint.compiler").joinpath(name) for name in ("ir", "trace", "proxies")]
    sources = sorted(file.read_bytes() for folder in folders for file in folder.iterdir() if file.name.endswith(".py"))
    return hashlib.sha256(b"".join([np.__version__.encode(), scipy.__version__.encode(), *sources])).hexdigest()[:16]


def _graph(function: UserFunction, shape: tuple[int, ...]) -> Fingerprint | None:
    graph = Graph(np.dtype(float))
    try:
        with np.errstate(all="ignore"):
            roots = [
                part.node.id
                for part in parts(function(Tracer(graph, graph.node("input", (), shape, graph.real, "x"), 0)))
            ]
    except Exception:  # f runs on arrays, and is known by its values alone
        return None
    constants = [n for n in graph.nodes if n.op == "captured"]
    sums = [_sums(np.frombuffer(graph.captured.data, n.dtype, n.size, n.attr)) for n in constants]
    return Fingerprint(
        hashlib.sha256(repr((graph.structure(), roots)).encode()).hexdigest()[:16], np.reshape(sums, (-1, 2))
    )


def identity(task: Task, method: Method) -> dict[str, Fingerprint]:
    """By the words for what differs. Only two graphs from the same tracer share a name."""
    integrand = task.integrand
    edges, functions = [histogram.edges for _, histogram in integrand.histograms], integrand.functions()
    found = {
        "domain": fingerprint(task.domain),
        "method": fingerprint([type(method).__name__, method]),
        "dtype": fingerprint(task.dtype.name),
        "choice of log, on_nan, control or histograms": fingerprint(
            [integrand.log, integrand.zero_nan, integrand.form.controls, edges, str(len(functions))]
        ),
        "choice of args": fingerprint(integrand.f.args),
    }
    for k, function in enumerate([] if integrand.random else functions):
        if graph := _graph(function, task.domain.shape):
            found[f"integrand: the code or the constants of {function.name} differ#{k} {tracer_version()}"] = graph
    return found
