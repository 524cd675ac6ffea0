"""Derivatives of a graph against differences of the function, and the graph's word on jumps and kinks."""

import math

import numpy as np
import pytest
from scipy import interpolate, special, stats

from gpuint.api.task import task_of
from gpuint.compiler.calculus import modes, rules
from gpuint.compiler.calculus.smoothness import JUMPS, KINKS, SMOOTH, smoothness
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.trace.tracer import Tracer
from gpuint.derivatives import sources
from gpuint.derivatives.parameters import Parameters
from gpuint.maps import parse
from tests.helpers import cube

RNG = np.random.default_rng(0)
X, A, KNOTS = RNG.uniform(0.1, 0.9, (20, 3)), np.array([0.7, 0.4, 0.9]), np.array([0.0, 0.3, 1.0])
SCOPE = {"np": np, "math": math, "special": special, "stats": stats, "KNOTS": KNOTS, "M": RNG.normal(size=(3, 3))}
SCOPE |= {kind: interpolate.interp1d(KNOTS, [1, 3, 2], kind) for kind in ("linear", "previous", "zero")}
SCOPE["spline"] = interpolate.CubicSpline(KNOTS, [1, 3, 2])
SCOPE["narrow"] = interpolate.interp1d(KNOTS / 2, [1, 3, 2], bounds_error=False, fill_value=0)
UNARY = [name for name, partials in rules.PARTIALS.items() if len(partials) == 1 and name not in ("cast", "arccosh")]
FORMULAS = [
    *(f"{'np' if hasattr(np, name) else 'special'}.{name}(a * x)" for name in UNARY),
    *(f"np.{name}(a * x, a[::-1] - x / 9)" for name in "divide power hypot arctan2 fmod maximum minimum".split()),
    "np.arccosh(1 + a * x) + np.copysign(a, x - 0.5) - a * x",
    "np.prod(a + x, axis=1) + np.max(a * x, axis=1) * np.min(a - x, axis=1)",
    "np.cumsum(a * x, axis=1) * np.cumprod(a + x, axis=1)",
    "(a * x) @ M + x @ np.outer(a, a * a)",
    "np.interp(x[:, 0] * a[0], KNOTS, a) + spline(a[1] * x[:, 1])",
    "np.where(x > 0.5, np.sqrt((x - 0.5) * a), a)",
    "np.sqrt(np.maximum(a * (x - 0.5), 0))",
    "np.abs(np.exp(1j * a * x) + a) + np.linalg.inv(x[:, :, None] * a + 3 * np.eye(3))[:, 0]",
    "np.stack([a[0] * x[:, 0], x[:, 1], a[2] + 0 * x[:, 2]], axis=1)",
]


def traced(text, vectorized=True):
    f = eval(f"lambda x, a: {text}", SCOPE) if isinstance(text, str) else text
    task = task_of(f, parse.region(cube(3)), args=(A,), vectorized=vectorized)
    with np.errstate(all="ignore"):
        return f, *sources._traced(task, Parameters.of((A,), True, False))


def slopes(mode, value, inputs):
    done = mode(value.graph, value.node, inputs)
    node = Tracer.of(done.graph, done.run(), value.dtype).node
    (found,) = Interpreter({"x": X, "args[0]": A}, {"captured": done.graph.captured.data}).run([node])
    return np.broadcast_to(found, (len(X), *node.shape))


@pytest.mark.parametrize("text", FORMULAS)
@np.errstate(all="ignore")
def test_both_modes_give_the_differences_of_f(text):
    f, value, inputs = traced(text)
    expected = np.stack([(f(X, A + h) - f(X, A - h)).reshape(len(X), -1) / 2e-6 for h in 1e-6 * np.eye(3)], axis=1)
    for mode in (modes._Forward, modes._Reverse):
        np.testing.assert_allclose(slopes(mode, value, inputs), expected, rtol=1e-6, atol=1e-8)


def test_every_operation_on_floats_has_a_rule():
    of_sums_and_points = {"count", "trough", "normal_quantile"}
    floats = {name for name, op in OPS.items() if "f" in op.kinds and not op.boolean}
    assert floats - of_sums_and_points - rules.FLAT - {"where"} <= set(rules.PARTIALS)


ORDERS = {
    SMOOTH: [
        "np.logaddexp(0, a * x)",
        "special.xlogy(x, a)",
        "np.exp(a * x)",
        "np.where(x > 0.5, a, a * a)",
        "np.abs(x - 0.5) * a",
        "np.maximum(a, 0.5) * x",
    ],
    KINKS: [
        *("np.maximum(a - x, 0)", "np.abs(a - x)", "np.max(a * x, axis=1)", "np.clip(a * x, 0.2, 0.3)"),
        *("np.where(a > x, a - x, 0)", "np.where(a * x < 0.3, a * x, 0.3)"),
        *("np.interp(a * x, KNOTS, a)", "spline(a * x)", "linear(a * x)"),
    ],
    JUMPS: [
        *("x > a", "np.where(x > a, x, 0)", "np.where(a > x, a - x + 1e-9, 0)", "np.floor(9 * a * x)"),
        *("np.sign(a - x)", "np.arctan2(a - x, -1)", "(9 * a * x).astype(int)", "np.fmod(9 * x, a)"),
        *("np.maximum(a - x, 0) == 0", "np.nan_to_num(np.log(a - x) * 0 + 1)", "np.argmax(a * x, axis=1)"),
        *("previous(a * x)", "zero(a * x)", "narrow(a * x)", "linear(np.floor(2 * a * x) / 2)"),
        "np.interp(a * x, KNOTS / 2, a, right=0)",
        "np.where(a > x, a - x + np.maximum(x - 9, 0), 0)",
        "stats.uniform.pdf(x, 0, a)",
    ],
}


@pytest.mark.parametrize(("text", "order"), [(text, order) for order, texts in ORDERS.items() for text in texts])
def test_jumps_and_kinks_are_found(text, order):
    _, value, inputs = traced(text)
    assert smoothness(value.graph, value.node, inputs) == order


def test_pythons_max_and_branches():
    def option(x, a):
        return 2 * max(a[0] * math.exp(x[0]) - 1, 0)

    def digital(x, a):
        return 1.0 if math.sqrt(x[0]) > a[0] else 0.0

    found = [
        smoothness(value.graph, value.node, inputs)
        for _, value, inputs in (traced(f, False) for f in (option, digital))
    ]
    assert found == [KINKS, JUMPS]
