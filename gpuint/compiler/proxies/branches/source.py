"""The syntax tree of a function. A file may have changed since, so a tree counts only if it compiles to the code."""

import __future__

import ast
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple


class Definition(NamedTuple):
    tree: ast.FunctionDef | ast.Lambda
    owner: str | None  # the class around it, which private names are mangled with


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """A code object, and all those that are defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def _definitions(node: ast.AST, owner: str | None = None) -> Iterator[Definition]:
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        yield Definition(node, owner)
    for child in ast.iter_child_nodes(node):
        yield from _definitions(child, node.name if isinstance(node, ast.ClassDef) else owner)


def _is_of(tree: ast.FunctionDef | ast.Lambda, code: CodeType) -> bool:
    if isinstance(tree, ast.FunctionDef):
        first = tree.decorator_list[0] if tree.decorator_list else tree
        return (tree.name, first.lineno) == (code.co_name, code.co_firstlineno)
    if ("<lambda>", tree.lineno) != (code.co_name, code.co_firstlineno):
        return False
    body: Any = tree.body
    start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    places: list[Any] = [place for place in code.co_positions() if place[3]]  # but for those that the compiler adds
    return bool(places) and all(start <= (line, left) and (last, right) <= end for line, last, left, right in places)


@lru_cache(8)
def _statements(text: str) -> list[ast.stmt]:
    return ast.parse(text).body


@lru_cache(16)
def _compiled(statements: tuple[ast.stmt, ...], flags: int) -> set[CodeType]:
    return set(codes_in(compile(ast.Module(list(statements), []), "", "exec", flags, dont_inherit=True)))


def definition_of(code: CodeType, namespace: dict[str, Any]) -> Definition | None:
    """`namespace` is that of the function's module, whose loader may hold the source."""
    flags = code.co_flags & __future__.annotations.compiler_flag
    try:
        with warnings.catch_warnings(action="ignore"):  # they were given when the file was imported
            module = _statements("".join(linecache.getlines(code.co_filename, namespace)))
            for statement in module:
                if (statement.end_lineno or 0) >= code.co_firstlineno:
                    found = [each for each in _definitions(statement) if _is_of(each.tree, code)]
                    # A call of what is imported compiles otherwise, and a notebook compiles each statement alone.
                    imports = [each for each in module if isinstance(each, ast.Import | ast.ImportFrom)]
                    units = (*imports, statement), (statement,), tuple(module)
                    if found and any(code in _compiled(unit, flags) for unit in units):
                        return found[-1]
    except (SyntaxError, ValueError):
        pass
    return None
