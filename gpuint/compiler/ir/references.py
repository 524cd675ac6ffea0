"""Arrays of references to elements. Views and concatenations compute nothing, and are such arrays in the end.

A reference is node << NODE | position. Tracers keep a bit of their own between the two.
"""

from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node

NODE, POSITION = 33, (1 << 32) - 1
Array = Any


def only_moves(node: Node) -> bool:
    return node.op == "concat" or (node.op == "view" and len(node.args) == 1)


def own_references(node: Node) -> Array:
    return np.arange(node.id << NODE, (node.id << NODE) + node.size).reshape(node.shape)


class Origins(dict[Node, Array]):
    """For any node, references to where its elements were computed."""

    def __missing__(self, node: Node) -> Array:
        if not only_moves(node):
            return own_references(node)
        if node.op == "concat":
            found = np.concatenate([self[part].ravel() for part in node.args])
        elif only_moves(source := node.args[0]):
            found = self[source].ravel()[node.positions]
        else:
            found = node.positions + np.int64(source.id << NODE)
        return self.setdefault(node, np.asarray(found))


def gather(graph: Graph, references: Array, dtype: np.dtype[Any]) -> Node:
    """The node that holds the referenced elements."""
    references = np.asarray(references)
    if references.size == 0:
        return graph.node("captured", (), references.shape, dtype, 0)
    ids, positions = references >> NODE, references & POSITION
    first = int(ids.flat[0])
    if ids.size == 1 or (ids == first).all():
        source = graph.nodes[first]
        if source.shape == ids.shape and (source.size == 1 or (positions.ravel() == np.arange(source.size)).all()):
            return source
        if source.op == "view" and len(source.args) == 1:
            return graph.view(source.args[0], source.positions.ravel()[positions])
        return graph.view(source, positions)
    order = np.argsort(ids, axis=None, kind="stable")
    runs = np.split(references.ravel()[order], np.flatnonzero(np.diff(ids.ravel()[order])) + 1)
    parts = tuple(gather(graph, run if len(run) > 1 else run[0], dtype) for run in runs)
    return graph.view(graph.node("concat", parts, (ids.size,), dtype), np.argsort(order).reshape(ids.shape))
