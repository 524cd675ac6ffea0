"""Comparing a traced function with the plain one, point by point and with no audit."""

import warnings

import numpy as np

from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.trace.casts import parts
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import UserFunction

FAULT = 1234.5  # what a traced function gives at a point that it leaves to NumPy


def function_of(text, scope):
    return eval(f"lambda x: {text}", scope)


def graph_of(f, columns, dtype=float, **options):
    """The graph of f, and the nodes of its real and imaginary parts."""
    graph, function = Graph(np.dtype(dtype)), UserFunction(f, "f", **options)
    function.at_fault = FAULT
    with np.errstate(all="ignore"):
        value = function(Tracer(graph, graph.node("input", (), (columns,), graph.real, "x"), 0))
    return graph, [part.node for part in parts(value)]


def interpreted(f, x, **options):
    graph, roots = graph_of(f, x.shape[1], x.dtype, **options)
    with np.errstate(all="ignore"):
        found = Interpreter({"x": x}, {"captured": graph.captured.data}).run(roots)
    found = [np.broadcast_to(value, (len(x), *root.shape)) for value, root in zip(found, roots, strict=True)]
    return np.stack(found, -1).astype(float).view(complex)[..., 0] if found[1:] else found[0]


def plain(f, x, **options):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return UserFunction(f, "f", **options)(x)


def faults(f, x, **options):
    return (interpreted(f, x, **options).real == FAULT).reshape(len(x), -1).all(axis=1)


def assert_same(found, expected, tolerance=1e-12):
    assert found.shape == expected.shape
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def side_by_side(texts, scope):
    """One function, and so one kernel, with the values of all these."""
    functions = [function_of(text, scope) for text in texts]
    return lambda x: np.concatenate([f(x).reshape(len(x), -1) for f in functions], axis=1)
