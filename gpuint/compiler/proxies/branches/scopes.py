"""What a piece of a syntax tree does in its own scope: the names that it binds, and the ways that it is left."""

import ast
from collections.abc import Iterable, Iterator

FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_INTROSPECTING = {"locals", "vars", "dir", "eval", "exec"}
_HARMLESS_CONTEXTS = ("errstate", "catch_warnings")


def _children(node: ast.AST) -> Iterable[ast.AST]:
    """Those that run in the same scope."""
    if isinstance(node, FUNCTIONS):
        defaults = [*node.args.defaults, *node.args.kw_defaults]
        return [*getattr(node, "decorator_list", []), *filter(None, defaults)]
    if isinstance(node, ast.ClassDef):
        return [*node.decorator_list, *node.bases, *node.keywords]
    if isinstance(node, ast.comprehension):
        return [node.iter, *node.ifs]
    return ast.iter_child_nodes(node)


def within(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    for node in nodes:
        yield node
        yield from within(_children(node))


def bound(nodes: Iterable[ast.AST]) -> set[str]:
    names: set[str | None] = set()
    for node in within(nodes):
        match node:
            case ast.Name(id=name, ctx=ast.Store() | ast.Del()):
                names.add(name)
            case ast.alias():
                names.add(node.asname or node.name.partition(".")[0])
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                names.add(node.name)
            case ast.ExceptHandler() | ast.MatchAs() | ast.MatchStar():
                names.add(node.name)
            case ast.MatchMapping():
                names.add(node.rest)
    return {name for name in names if name}


def declared(nodes: Iterable[ast.AST], kind: type[ast.Global] | type[ast.Nonlocal]) -> set[str]:
    return {name for node in within(nodes) if isinstance(node, kind) for name in node.names}


def has(nodes: Iterable[ast.AST], *kinds: type[ast.AST]) -> bool:
    return any(isinstance(node, kinds) for node in within(nodes))


def jumps(nodes: Iterable[ast.AST], kind: type[ast.Break] | type[ast.Continue]) -> bool:
    """Whether a loop's body has such a statement that belongs to that loop."""
    return any(
        isinstance(node, kind) or jumps(node.orelse if isinstance(node, ast.For | ast.While) else _children(node), kind)
        for node in nodes
    )


def leaves(nodes: list[ast.stmt]) -> bool:
    return has(nodes, ast.Return) or jumps(nodes, ast.Break) or jumps(nodes, ast.Continue)


def _cleans_up(node: ast.AST) -> bool:
    """Whether code runs on the way out of a statement, which the points that leave early would miss."""
    if isinstance(node, ast.With):
        calls = [ast.unparse(item.context_expr).partition("(")[0] for item in node.items]
        return not all(call.endswith(_HARMLESS_CONTEXTS) for call in calls) and leaves([node])
    return isinstance(node, ast.Try | ast.TryStar) and bool(node.finalbody) and leaves([node])


def can_be_split(body: Iterable[ast.AST]) -> bool:
    """Whether a function means the same with its blocks as functions of their own."""
    return not any(
        isinstance(node, ast.Yield | ast.YieldFrom | ast.Await)
        or (isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _INTROSPECTING)
        or _cleans_up(node)
        for node in within(body)
    )


def indexes_with(body: Iterable[ast.AST], names: set[str]) -> bool:
    """Whether one of the names is part of a subscript."""
    keys = [node.slice for node in within(body) if isinstance(node, ast.Subscript)]
    return any(isinstance(node, ast.Name) and node.id in names for node in within(keys))
