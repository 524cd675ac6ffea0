"""A user's function, made callable on a batch of any kind of array."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from gpuint import backend, deadline
from gpuint.compiler.ir.graph import Graph, Node, Shape
from gpuint.compiler.ir.rolling import roll
from gpuint.compiler.layouts import Inputs, joined_values
from gpuint.compiler.mixed import Mixed
from gpuint.compiler.primitives import Array
from gpuint.compiler.proxies.entry import TracedArgument, record
from gpuint.compiler.proxies.foreign import one_array
from gpuint.compiler.proxies.proxy import is_proxy
from gpuint.compiler.proxies.rebind import Rebinder
from gpuint.compiler.proxies.variable import leaves
from gpuint.compiler.trace.casts import joined, parts
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.vegas_classes import unwrapped
from gpuint.errors import IntegrandError, Untraceable
from gpuint.names import Names
from gpuint.units import Stripper, Units

_UNSUPPORTED = TypeError, ValueError, AttributeError, NotImplementedError  # how CuPy refuses what NumPy takes


class Formula(ABC):
    """An integrand of gpuint's own, which takes tracers as they are, and so may use the loops of `primitives`."""

    @abstractmethod
    def __call__(self, x: Array) -> Array: ...


class UserFunction:
    """Takes and returns one row a point, whichever layout `function` itself uses.

    It hands `function` arrays in C order, as Numba and ctypes need, and takes any physical unit off its values.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        args: tuple[Any, ...] = (),
        vectorized: bool = True,
        inputs: Inputs | None = None,
    ) -> None:
        layout = getattr(function, "fcntype", None)  # the mark of vegas's batch decorators
        self.function = unwrapped(function)
        self.name, self.args, self.inputs = name, args, inputs or Inputs()
        self.names: Names | None = None  # of its values, once it has returned a dict
        self.vectorized, self.batch_last = vectorized or layout in ("lbatch", "rbatch"), layout == "rbatch"
        self.marked = layout is not None
        self.gpu: int | None = None  # set if the function is written for CuPy alone
        self.at_fault = np.nan  # what a kernel gives at a point that it leaves to NumPy
        self._takes_cupy: bool | None = None  # until it has been tried
        self._strip, self._values_name = Stripper(IntegrandError), f"the value of {name}"

    @property
    def units(self) -> Units:
        """Of the values so far."""
        return self._strip.units

    def with_args(self, changed: Mapping[int, Any]) -> "UserFunction":
        """By their positions."""
        other = copy.copy(self)
        other.args = tuple([changed.get(k, arg) for k, arg in enumerate(self.args)])
        return other

    def __call__(self, x: Array) -> Array:
        deadline.check()
        if self.marked and x.ndim == 1:
            x = x[:, None]
        if self._strip.met_quantity and isinstance(x, Tracer | Mixed):
            raise Untraceable(f"{self.name} returns quantities with units")
        if isinstance(x, Tracer):
            if isinstance(self.function, Formula):
                return self.function(x, *self.args)
            return record(self._rebound, x, self.vectorized, self.at_fault)
        if isinstance(x, Mixed):
            return self._on_gpu(x)
        x = np.ascontiguousarray(x)
        if self.gpu is not None:
            with backend.cupy().cuda.Device(self.gpu):
                return backend.to_host(self._batch(self.function, backend.cupy().asarray(x), self.args))
        if self.vectorized:
            return self._numbers(self._batch(self.function, x, self.args))
        return self._numbers([self._at(point) for point in x])

    def _at(self, point: Array) -> Array:
        deadline.check()
        return self._numbers(self._call(self.function, point, self.args, None)).copy()

    def _call(self, function: Callable[..., Any], x: Array, args: tuple[Any, ...], batch_axis: int | None) -> Any:
        """Plain values lose their units, and a dict becomes one array."""
        has_axes = np.ndim(x) > (batch_axis is not None)
        result = function(*self.inputs.of(x, int(batch_axis == 0), has_axes), *args)
        plain = issubclass(type(x), np.ndarray | np.generic)
        if not isinstance(result, Mapping):
            return self._strip(self._values_name, result) if plain else result
        values = {key: self._numbers(self._strip(self._values_name, x)) if plain else x for key, x in result.items()}
        array, self.names = joined_values(self.name, values, self.names, batch_axis)
        return array

    def _numbers(self, result: Any) -> Array:
        if isinstance(result, np.ma.MaskedArray):
            result = np.where(np.ma.getmaskarray(result), np.nan, result.data)
        try:
            array = np.asarray(result)
        except ValueError as error:
            raise IntegrandError(
                f"{self.name} returned arrays of unequal shapes. Return one array, with one row a point."
            ) from error
        if array.dtype.kind not in "biufc":
            raise IntegrandError(
                f"{self.name} returned {result!r:.60}. Return real, complex, integer or boolean numbers."
            )
        return array

    def _batch(self, function: Callable[..., Any], x: Array, args: tuple[Any, ...]) -> Array:
        x = np.moveaxis(x, 0, -1).copy(order="C") if self.batch_last else x
        result = self._call(function, x, args, -1 if self.batch_last else 0)
        if issubclass(type(result), list | tuple):
            if any(map(backend.on_device, result)):
                result = np.stack(result)
            elif any(is_proxy(leaf) or type(leaf) is Mixed for leaf in leaves(result)):
                result = one_array(result)
        return np.moveaxis(result, -1, 0) if self.batch_last and np.ndim(result) else result

    def _rebound(self, x: Array) -> Array:
        rebind = Rebinder(x)
        function = rebind(self.function)
        args = tuple([arg.proxy(x) if type(arg) is TracedArgument else rebind(arg) for arg in self.args])
        return self._batch(function, x, args) if self.vectorized else self._call(function, x, args, None)

    def _on_gpu(self, x: Mixed) -> Array:
        """On CuPy's own arrays if the function takes them, which code written for CuPy needs."""
        if not self.vectorized:
            raise Untraceable(f"{self.name} takes one point at a time")
        if self._takes_cupy is None:  # on a copy, which a try that fails may change
            try:
                value, self._takes_cupy = self._batch(self.function, x.on_gpu.copy(), self.args), True
                return np.asarray(value, like=x)
            except _UNSUPPORTED:
                if self.gpu is not None:
                    raise
                self._takes_cupy = False
        try:
            value = self._batch(self.function, x.on_gpu, self.args) if self._takes_cupy else self._rebound(x)
            return np.asarray(value, like=x)
        except _UNSUPPORTED as error:
            raise Untraceable(f"{self.name} does not run on CuPy arrays ({type(error).__name__}: {error})") from error


class TracedFunction(UserFunction):
    """A function that is traced once, on a graph of its own. A call copies its nodes into the graph of the points.

    That graph's captured arrays must begin with those of this one.
    """

    def __init__(self, function: UserFunction, graph: Graph, shape: Shape) -> None:
        vars(self).update(vars(function))
        values = parts(function(Tracer.input(graph, "x", shape)))
        self.graph, roots = roll(graph, [part.node for part in values])
        self.graph.check_size()
        self.x = Tracer(self.graph, self.graph.nodes[0], 0)
        self.values = [(root.id, part.axis) for root, part in zip(roots, values, strict=True)]
        self.retraced = False  # it met points of another kind

    def structure(self) -> Hashable:
        return self.graph.structure(), *self.values

    def __call__(self, x: Array) -> Array:
        if not isinstance(x, Tracer) or (x.shape, x.axis, x.dtype) != (self.x.shape, 0, self.x.dtype):
            self.retraced = True
            return super().__call__(x)
        graph, copies = x.graph, [x.node]
        for node in self.graph.nodes[1:]:
            copies.append(self._copy(node, x, copies))
        return joined([Tracer(graph, copies[number], axis) for number, axis in self.values])

    def _copy(self, node: Node, x: Tracer, copies: list[Node]) -> Node:
        if node.op == "view" and node.args == (self.x.node,):  # straight from the nodes that x was joined from
            return Tracer.of(x.graph, x.references[0].ravel()[node.positions], node.dtype).node
        attr = len(x.graph.nodes) if node.op == "state" else node.attr  # which keeps loops apart
        return x.graph.node(node.op, tuple([copies[arg.id] for arg in node.args]), node.shape, node.dtype, attr)
