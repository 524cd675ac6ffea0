"""The partial derivatives of each operation on floats. Each rule takes the result, and then the operands."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.ir.graph import Node
from gpuint.compiler.trace.tracer import Tracer
from gpuint.errors import Untraceable

Rule = Callable[..., Any]
_ROOT_PI, _ROOT_TAU = math.sqrt(math.pi), math.sqrt(math.tau)


def _finite(x: Any) -> Any:
    """A pole is met exactly only where something clips to it, as in sqrt(max(v, 0)). Nothing moves there."""
    return np.where(np.abs(x) == np.inf, 0.0, x)


def _over(x: Any) -> Any:
    return _finite(1 / x)


def _side(x: Any) -> Any:
    return np.copysign(1.0, x)


def _holds(condition: Any) -> Any:
    return condition.astype(float)


_GREATER = (lambda y, a, b: _holds(a > b), lambda y, a, b: _holds(a <= b))
_LESS = (lambda y, a, b: _holds(a < b), lambda y, a, b: _holds(a >= b))
_UNARY: dict[str, Rule] = {
    "negative": lambda y, x: -1,
    "cast": lambda y, x: 1,
    "absolute": lambda y, x: _side(x),
    "sqrt": lambda y, x: _finite(0.5 / y),
    "cbrt": lambda y, x: _over(3 * y * y),
    "exp": lambda y, x: y,
    "exp2": lambda y, x: y * math.log(2),
    "expm1": lambda y, x: np.exp(x),
    "log": lambda y, x: _over(x),
    "log2": lambda y, x: _over(x * math.log(2)),
    "log10": lambda y, x: _over(x * math.log(10)),
    "log1p": lambda y, x: _over(1 + x),
    "sin": lambda y, x: np.cos(x),
    "cos": lambda y, x: -np.sin(x),
    "tan": lambda y, x: 1 + y * y,
    "arcsin": lambda y, x: _over(np.sqrt((1 - x) * (1 + x))),
    "arccos": lambda y, x: -_over(np.sqrt((1 - x) * (1 + x))),
    "arctan": lambda y, x: 1 / (1 + x * x),
    "sinh": lambda y, x: np.cosh(x),
    "cosh": lambda y, x: np.sinh(x),
    "tanh": lambda y, x: np.cosh(x) ** -2,
    "arcsinh": lambda y, x: 1 / np.hypot(x, 1.0),
    "arccosh": lambda y, x: _over(np.sqrt((x - 1) * (x + 1))),
    "arctanh": lambda y, x: _over((1 - x) * (1 + x)),
    "erf": lambda y, x: np.exp(-x * x) * (2 / _ROOT_PI),
    "erfc": lambda y, x: np.exp(-x * x) * (-2 / _ROOT_PI),
    "erfcx": lambda y, x: 2 * x * y - 2 / _ROOT_PI,
    "ndtr": lambda y, x: np.exp(-0.5 * x * x) / _ROOT_TAU,
    "ndtri": lambda y, x: _finite(np.exp(0.5 * y * y) * _ROOT_TAU),
    "log_ndtr": lambda y, x: (2 / _ROOT_TAU) / special.erfcx(x * -math.sqrt(0.5)),
    "gammaln": lambda y, x: special.psi(x),
}
PARTIALS: dict[str, tuple[Rule, ...]] = {name: (rule,) for name, rule in _UNARY.items()} | {
    "add": (lambda y, a, b: 1, lambda y, a, b: 1),
    "subtract": (lambda y, a, b: 1, lambda y, a, b: -1),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "fma": (lambda y, a, b, c: b, lambda y, a, b, c: a, lambda y, a, b, c: 1),
    "power": (lambda y, a, b: b * _finite(np.power(a, b - 1)), lambda y, a, b: y * _finite(np.log(a))),
    "hypot": (lambda y, a, b: a * _over(y), lambda y, a, b: b * _over(y)),
    "arctan2": (lambda y, a, b: b * _over(a * a + b * b), lambda y, a, b: -a * _over(a * a + b * b)),
    "fmod": (lambda y, a, b: 1, lambda y, a, b: -np.trunc(a / b)),
    "copysign": (lambda y, a, b: _side(a) * _side(b), lambda y, a, b: 0.0),
    **dict.fromkeys(["maximum", "at_least"], _GREATER),
    **dict.fromkeys(["minimum", "at_most"], _LESS),
}
FLAT = {"floor", "ceil", "trunc", "rint"}  # with no slope anywhere


def no_rule(node: Node) -> Untraceable:
    what = "a loop that runs until it converges" if node.op == "result" else f"the operation {node.op}"
    return Untraceable(f"{what} has no rule for its derivative")


def partial_by(node: Node, k: int, copies: dict[Node, Tracer]) -> Any:
    """Of an elementwise node, by its operand k. It is a Python int for 1 and -1."""
    if node.op not in PARTIALS:
        raise no_rule(node)
    return PARTIALS[node.op][k](copies[node], *(copies[arg] for arg in node.args))


def weights_in(fold: Node, copies: dict[Node, Tracer]) -> tuple[Any, Any]:
    """(a, b), where the change in a "reduce" or a "scan" is a times the like sum of b times its operand's changes."""
    name, axes = fold.attr
    y: Any = copies[fold]
    x = copies[fold.args[0]]
    if name in ("add", "multiply"):
        return (1, 1) if name == "add" else (y, _over(x))
    if fold.op == "scan":
        raise no_rule(fold)
    wins = _holds(x == y[(..., *[None] * axes)])
    return 1 / np.sum(wins, tuple(range(-axes, 0))), wins
