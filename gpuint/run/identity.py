"""What tells one call from another in a checkpoint, and still knows it after an upgrade or on another machine."""

import hashlib
import math
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpuint import backend
from gpuint.compiler.cache import sources
from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.casts import parts
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import UserFunction
from gpuint.estimation.job import Task
from gpuint.maps.base import Domain
from gpuint.methods.base import Method

ROUNDING = 1e-12  # of each number: what another BLAS or libm may change in a constant that f computes
DEPTH = 8  # of the containers in an argument that are looked into, which also ends a cycle


class Fingerprint(NamedTuple):
    """Text that must match; and for each array in it a length, and two sums that must match to rounding."""

    text: str
    sums: Array
    version: str = ""  # of what took it. Two of different versions say nothing.

    def differs(self, other: "Fingerprint") -> bool:
        if self.version != other.version:
            return False
        return self.text != other.text or bool((abs(self.sums - other.sums) > ROUNDING * self.sums[:, :1]).any())


def _sums(array: Array) -> tuple[float, ...]:
    """With uneven weights: of the logarithms, so that a small number counts as a large one does; and of the signs."""
    values = np.ravel(array).astype(complex if np.iscomplexobj(array) else float).view(float)
    weights = 1 + np.arange(len(values)) * (5**0.5 - 1) / 2 % 1
    logs = np.log(np.where(np.isfinite(values) & (values != 0), np.abs(values), 1))
    kinds = np.where(np.isnan(values), 3, np.sign(values) * (1 + np.isinf(values)))
    return len(values), math.fsum(weights * logs), math.fsum(weights * kinds)


def _parts(item: Any) -> Any:
    """What an object holds, as a list; or the object itself."""
    if isinstance(item, Domain):
        return [type(item).__name__, *item.parameters()]
    if isinstance(item, dict):
        return [part for name in sorted(item, key=str) for part in (str(name), item[name])]
    if is_dataclass(item) and not isinstance(item, type):
        return [type(item).__name__, *(getattr(item, each.name, None) for each in fields(item) if each.repr)]
    return item.extract_grid() if hasattr(item, "extract_grid") else item


def fingerprint(root: Any) -> Fingerprint:
    arrays = []

    def described(item: Any, depth: int) -> str:
        item = _parts(item)
        if item is None or isinstance(item, str | bool | np.bool_) or (type(item) is int and abs(item) > 2**53):
            return hex(item) if type(item) is int else str(item)
        if isinstance(item, list | tuple) and not all(type(part) is float for part in item):
            return f"({', '.join(described(part, depth + 1) for part in item)})" if depth < DEPTH else "..."
        if not isinstance(item, int | float | complex | list | tuple) and not hasattr(item, "__array__"):
            return "function" if callable(item) else type(item).__name__
        if (array := np.asarray(backend.to_host(item))).dtype.kind not in "biufc":
            return described(array.tolist(), depth + 1) if array.ndim else array.dtype.name
        arrays.append(_sums(array))
        return f"numbers of shape {array.shape}" if array.ndim else "a number"

    return Fingerprint(described(root, 0), np.reshape(arrays, (-1, 3)))


@cache
def tracer_version() -> str:
    """It changes with all that a graph depends on but f."""
    folders = [files("gpuint.compiler").joinpath(name) for name in ("ir", "trace", "proxies")]
    texts = [text for folder in folders for text in sources(folder)]
    return hashlib.sha256(b"".join([np.__version__.encode(), scipy.__version__.encode(), *texts])).hexdigest()[:16]


def _graph(function: UserFunction, shape: tuple[int, ...]) -> Fingerprint | None:
    graph = Graph(np.dtype(float))
    try:
        with np.errstate(all="ignore"):
            roots = [part.node.id for part in parts(function(Tracer.input(graph, "x", shape)))]
    except Exception:  # f runs on arrays, and is known by its values alone
        return None
    constants = [n for n in graph.nodes if n.op == "captured"]
    sums = [_sums(np.frombuffer(graph.captured.data, n.dtype, n.size, n.attr)) for n in constants]
    structure = hashlib.sha256(repr((graph.structure(), roots)).encode()).hexdigest()[:16]
    return Fingerprint(structure, np.reshape(sums, (-1, 3)), tracer_version())


def arguments(task: Task) -> dict[str, Fingerprint]:
    return {f"value of args[{k}]": fingerprint(arg) for k, arg in enumerate(task.integrand.f.args)}


def identity(task: Task, method: Method) -> dict[str, Fingerprint]:
    """By the words for what differs."""
    integrand = task.integrand
    edges, functions = [histogram.edges for _, histogram in integrand.histograms], integrand.functions()
    choices = [integrand.log, integrand.zero_nan, integrand.form.controls, edges, str(len(functions))]
    found = {
        "domain": fingerprint(task.domain),
        "method": fingerprint(method),
        "dtype": fingerprint(task.dtype.name),
        "choice of log, on_nan, control or histograms": fingerprint(choices),
        **arguments(task),
    }
    for k, function in enumerate([] if integrand.random else functions):
        if graph := _graph(function, task.domain.shape):
            found[f"integrand, by the code or the constants of {function.name}{f' {k}' * (k > 0)}"] = graph
    return found
