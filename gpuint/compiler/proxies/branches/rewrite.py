"""A function's control flow, as calls of a `Flow`, which the function finds under the global name `FLOW`.

Each block becomes a function that shares the variables as cells, and returns True if no point reaches its end:

    if s < 0:           def block(): return way_out(0.0)
        return 0.0      if flow.branch(flow.read(s) < 0, block, None): return True
"""

import ast
import copy
import dis
import itertools
import warnings
from functools import lru_cache
from types import CodeType
from typing import Any

from gpuint.compiler.proxies.branches import scopes
from gpuint.compiler.proxies.branches.source import Definition, codes_in, definition_of

FLOW = "<flow>"  # no identifier, like every name that is added here
_RETURN, _BREAK, _CONTINUE, _ITEM = "<return>", "<break>", "<continue>", "<item>"
_DECIDING = ("_IF_", "UNARY_NOT", "IS_OP", "FOR_ITER")  # in the names of instructions
_FOLDS = ("sum", "prod", "any", "all")


def _name(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _flow(method: str, *args: Any) -> ast.Call:
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Attribute(_name(FLOW), method, ast.Load()), nodes, [])


def _parameters(*names: str) -> ast.arguments:
    return ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])


def _later(value: ast.expr) -> ast.Lambda:
    return ast.Lambda(_parameters(), value)


def _def(name: str, parameters: ast.arguments, body: list[ast.stmt]) -> ast.FunctionDef:
    function: Any = ast.parse("def f(): pass").body[0]  # its fields differ between versions
    function.name, function.args, function.body = name, parameters, body
    del function.lineno, function.end_lineno, function.col_offset, function.end_col_offset
    return function  # type: ignore[no-any-return]


def _unless_left(call: ast.Call) -> ast.If:
    return ast.If(call, [ast.Return(ast.Constant(True))], [])


def _take(way_out: str, *value: ast.expr) -> ast.Return:
    return ast.Return(ast.Call(_name(way_out), list(value), []))


class _Reads(ast.NodeTransformer):
    """After a merge, a variable may hold one object for some points and another for the rest."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        own = node.id.startswith("<") or not isinstance(node.ctx, ast.Load)
        return node if own else ast.copy_location(_flow("read", node), node)

    def visit_AugAssign(self, node: ast.AugAssign) -> list[ast.stmt]:
        self.generic_visit(node)
        if not isinstance(node.target, ast.Name):
            return [node]
        return [ast.copy_location(ast.Assign([node.target], _flow("read", _name(node.target.id))), node), node]

    def visit_match_case(self, node: ast.match_case) -> ast.match_case:
        pattern, node.pattern = node.pattern, ast.MatchAs()
        self.generic_visit(node)
        node.pattern = pattern
        return node


class _Function(ast.NodeTransformer):
    """Rewrites the body of one function."""

    def __init__(self, function: ast.FunctionDef | ast.Lambda) -> None:
        body: list[Any] = function.body if isinstance(function, ast.FunctionDef) else [function.body]
        self.parameters = [node.arg for node in ast.iter_child_nodes(function.args) if isinstance(node, ast.arg)]
        self.globals = scopes.declared(body, ast.Global)
        self.locals = (scopes.bound(body) | set(self.parameters)) - self.globals - scopes.declared(body, ast.Nonlocal)
        self.numbers = itertools.count()
        self.defined: list[ast.stmt] = []  # the blocks that the statement in hand needs

    def visit(self, node: ast.AST) -> Any:
        result = super().visit(node)
        return ast.copy_location(result, node) if hasattr(node, "lineno") else result

    # Blocks

    def statements(self, body: list[ast.stmt]) -> list[ast.stmt]:
        outer, self.defined = self.defined, []
        for statement in body:
            rewritten = self.visit(statement)
            self.defined += [rewritten]
        found, self.defined = self.defined, outer
        return found

    def declarations(self, names: set[str]) -> list[ast.stmt]:
        groups = (ast.Global, names & self.globals), (ast.Nonlocal, names - self.globals)
        return [kind(sorted(group)) for kind, group in groups if group]

    def define(self, body: list[ast.stmt], *parameters: str, assigns: set[str]) -> ast.Name:
        name = f"<block {next(self.numbers)}>"
        self.defined.append(_def(name, _parameters(*parameters), self.declarations(assigns) + body))
        return _name(name)

    def block(self, body: list[ast.stmt], *parameters: str) -> ast.Name | None:
        assigns = scopes.bound(body)
        return self.define(self.statements(body), *parameters, assigns=assigns) if body else None

    def whole(self, body: list[ast.stmt]) -> list[ast.stmt]:
        cells: list[ast.stmt] = [
            ast.AnnAssign(ast.Name(name, ast.Store()), ast.Constant(None), None, 1)
            for name in sorted(self.locals - set(self.parameters))
        ]
        returns_early = scopes.has(body[:-1] if isinstance(body[-1], ast.Return) else body, ast.Return)
        call = _flow("function", self.block(body, _RETURN), tuple(sorted(self.locals)), returns_early)
        return [*(ast.Global([name]) for name in self.globals), *cells, *self.defined, ast.Return(call)]

    # Statements

    def generic_visit(self, node: ast.AST) -> ast.AST:
        for field, value in ast.iter_fields(node):
            if isinstance(value, list) and value and isinstance(value[0], ast.stmt):
                setattr(node, field, self.statements(value))
            elif isinstance(value, list):
                setattr(node, field, [self.visit(item) if isinstance(item, ast.AST) else item for item in value])
            elif isinstance(value, ast.AST):
                setattr(node, field, self.visit(value))
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.stmt:
        if scopes.can_be_split(node.body):
            node.body = _Function(node).whole(node.body)
        return node

    def visit_ClassDef(self, node: ast.stmt) -> ast.stmt:
        return node

    visit_AsyncFunctionDef = visit_ClassDef  # noqa: N815

    def visit_Global(self, node: ast.stmt) -> ast.stmt:
        return ast.Pass()

    visit_Nonlocal = visit_Global  # noqa: N815

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        return ast.Assign([self.visit(node.target)], self.visit(node.value)) if node.value else ast.Pass()

    def visit_Return(self, node: ast.Return) -> ast.stmt:
        return _take(_RETURN, self.visit(node.value) if node.value else ast.Constant(None))

    def visit_Break(self, node: ast.Break) -> ast.stmt:
        return _take(_BREAK)

    def visit_Continue(self, node: ast.Continue) -> ast.stmt:
        return _take(_CONTINUE)

    def visit_Raise(self, node: ast.Raise) -> ast.stmt:
        """A message that holds a point's value is not made."""
        if isinstance(node.exc, ast.Call):
            node.exc = _flow("error", _later(node.exc)) if not scopes.has([node.exc], ast.NamedExpr) else node.exc
        return node

    def visit_Assert(self, node: ast.Assert) -> ast.stmt:
        error = ast.Raise(ast.Call(_name("AssertionError"), [node.msg] if node.msg else [], []))
        failing = ast.If(node.test, [], [ast.copy_location(error, node)])
        return self.visit_If(failing) if __debug__ else ast.Pass()

    def visit_If(self, node: ast.If) -> ast.stmt:
        return _unless_left(_flow("branch", self.test(node.test), self.block(node.body), self.block(node.orelse)))

    def visit_Match(self, node: ast.Match) -> ast.AST:
        self.generic_visit(node)
        if any(isinstance(x, ast.MatchSingleton) and x.value is not None for x in ast.walk(node)):
            node.subject = _flow("decided", node.subject)
        return node

    def loop(self, node: ast.For | ast.While, method: str, head: ast.expr, *start: ast.stmt) -> ast.stmt:
        ways_out = [scopes.jumps(node.body, kind) for kind in (ast.Break, ast.Continue)]
        trip = self.block([*start, *node.body], _ITEM, _BREAK, _CONTINUE)
        return _unless_left(_flow(method, head, trip, self.block(node.orelse), *ways_out))

    def visit_While(self, node: ast.While) -> ast.stmt:
        assigns = scopes.bound([node.test])
        return self.loop(node, "while_", self.define([ast.Return(self.test(node.test))], assigns=assigns))

    def visit_For(self, node: ast.For) -> ast.stmt:
        start = ast.copy_location(ast.Assign([node.target], _name(_ITEM)), node)
        items = self.visit(node.iter)
        if isinstance(items, ast.Call) and ast.unparse(items.func) == "range" and not items.keywords:
            # A time step that reads its own coordinate is quicker with that coordinate known.
            indexes = scopes.indexes_with(node.body, scopes.bound([node.target]))
            ends_early = scopes.has(node.body, ast.Return) or scopes.jumps(node.body, ast.Break)
            items = _flow("span", items.func, ends_early and not indexes, *items.args)
        return self.loop(node, "for_", self.define([ast.Return(items)], assigns=scopes.bound([items])), start)

    # Expressions

    def test(self, node: ast.expr) -> ast.expr:
        """An expression of which only the truth is used."""
        if isinstance(node, ast.BoolOp):
            node.values = [ast.copy_location(_flow("truth", self.test(value)), value) for value in node.values]
            return self.lazily(node)
        rewritten: ast.expr = self.visit(node)
        return rewritten

    def lazily(self, node: ast.BoolOp) -> ast.expr:
        if scopes.has(node.values[1:], ast.NamedExpr):  # which would bind its name in the lambda
            return node
        method, rest = "and_" if isinstance(node.op, ast.And) else "or_", node.values[-1]
        for value in reversed(node.values[:-1]):
            rest = ast.copy_location(_flow(method, value, _later(rest)), node)
        return rest

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return self.lazily(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return _flow("not_", self.test(node.operand)) if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        if scopes.has([node.body, node.orelse], ast.NamedExpr):
            return self.generic_visit(node)
        return _flow("choose", self.test(node.test), _later(self.visit(node.body)), _later(self.visit(node.orelse)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if scopes.has(node.comparators, ast.NamedExpr):
            return node
        if len(node.ops) == 1 and not isinstance(node.ops[0], ast.Is | ast.IsNot | ast.In | ast.NotIn):
            return node
        links = [(ast.Constant(type(op).__name__), _later(x)) for op, x in zip(node.ops, node.comparators, strict=True)]
        return _flow("compare", node.left, *itertools.chain(*links))

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        if scopes.can_be_split([node.body]):
            node.body = _Function(node).visit(node.body)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
        if isinstance(node.func, ast.Name) and name == "super" and not node.args and self.parameters:
            node.args = [_name("__class__"), _name(self.parameters[0])]
        self.generic_visit(node)
        match node:
            case ast.Call(args=[ast.GeneratorExp() as items], keywords=[]) if name in _FOLDS:
                if not scopes.has([items], ast.NamedExpr):
                    return self.fold(node.func, items)
            case ast.Call(func=ast.Name(id="any" | "all" | "bool"), args=[argument], keywords=[]):
                return _flow("call", node.func, argument)
        return node

    def fold(self, function: ast.expr, items: ast.GeneratorExp) -> ast.expr:
        """For `sum(item for ... if test)` and the like, each test and item is left to be asked for."""
        last = items.generators[-1]
        test = ast.BoolOp(ast.And(), [_flow("truth", test) for test in last.ifs] or [ast.Constant(True)])
        items.elt = ast.Tuple([_later(self.lazily(ast.copy_location(test, items))), _later(items.elt)], ast.Load())
        last.ifs = []
        return _flow("fold", function, items)


def _compile(code: CodeType, definition: Definition) -> CodeType:
    function = copy.deepcopy(definition.tree)
    body: Any = function.body
    body = body if isinstance(body, list) else [ast.copy_location(ast.Return(body), function)]
    inner = _def("<function>", function.args, body)
    inner.body = _Function(inner).whole(body)
    tree: Any = _def("<closure>", _parameters(*code.co_freevars), [_Reads().visit(inner)])
    if definition.owner:
        members, tree = [tree], ast.parse(f"class {definition.owner}: pass").body[0]
        tree.body = members
    module = ast.fix_missing_locations(ast.Module([ast.copy_location(tree, function)], []))
    with warnings.catch_warnings(action="ignore"):
        found = codes_in(compile(module, code.co_filename, "exec", dont_inherit=True))
    return next(each for each in found if each.co_name == "<function>").replace(co_name=code.co_name)


class _Key:
    """A code object, which is equal to none of another file, with its module's namespace."""

    def __init__(self, code: CodeType, namespace: dict[str, Any]) -> None:
        self.code, self.loader = code, {key: namespace.get(key) for key in ("__name__", "__loader__", "__spec__")}

    def __hash__(self) -> int:
        return hash(self.code)

    def __eq__(self, other: Any) -> bool:
        return bool((self.code, self.code.co_filename) == (other.code, other.code.co_filename))


@lru_cache(256)
def _rewritten(key: _Key) -> CodeType:
    operations = {each.opname for code in codes_in(key.code) for each in dis.get_instructions(code)}
    decides = any(part in name for name in operations for part in _DECIDING)
    if not (definition := decides and definition_of(key.code, key.loader)):
        return key.code
    body = definition.tree.body
    if not scopes.can_be_split(body if isinstance(body, list) else [body]):
        return key.code
    try:
        return _compile(key.code, definition)
    except SyntaxError:  # a construct that cannot stand in a block of its own
        return key.code


@lru_cache(256)
def asks_if_true(code: CodeType) -> bool:
    """Whether it has `is True`, `case False` or the like, which no proxy is told of."""
    steps = [step for each in codes_in(code) for step in dis.get_instructions(each)]
    return any(type(a.argval) is bool and b.opname == "IS_OP" for a, b in itertools.pairwise(steps))


def rewritten(code: CodeType, namespace: dict[str, Any]) -> CodeType:
    """The code itself if it decides nothing, or its source is not to be had."""
    return _rewritten(_Key(code, namespace))
