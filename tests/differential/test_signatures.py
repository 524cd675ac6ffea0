"""Each parameter in the real signature of each traced function does what NumPy's does, or ends the trace."""

import inspect
import math
import re
import warnings

import numpy as np
import pytest
from scipy import special, stats

from gpuint.compiler.proxies import proxy
from gpuint.compiler.trace.families.standard import METHODS
from gpuint.compiler.trace.special import UFUNCS
from tests.differential.compare import by_kernel, compare, points
from tests.differential.grammar import SCOPE, Program
from tests.differential.rules import gathered
from tools.list_operations import named, traced

SET_UP = (
    "m = np.round(np.nan_to_num(x.reshape(2, 3).T).clip(-4, 4) * 64) / 64",
    "k = np.argmax(m, axis=1) + np.array([0, 2, -3])",
)
# What a call needs, by the parameter's name; m otherwise.
NEEDED = {
    **dict.fromkeys(["axis1", "source", "axis"], "0"),
    **dict.fromkeys(["axis2", "destination", "shift", "obj"], "1"),
    **dict.fromkeys(["reps", "repeats", "fill_value", "value"], "2"),
    **dict.fromkeys(["arrays", "tup", "choicelist"], "[m, 2 * m]"),
    **dict.fromkeys(["xp", "bins"], "KNOTS"),
    **dict.fromkeys(["fp", "p"], "TABLE"),
    "condlist": "[m > 1, m > 0]",
    "funclist": "[2, np.negative]",
    "indices": "[1, 0]",
    "indices_or_sections": "[1]",
    "shape": "(3, 2)",
    "dtype": "np.float32",
} | gathered("NEEDED")
# Calls whose first arguments do not follow from their names.
STARTS = {
    "np.take": ["m, [1, 0]", "TABLE, k"],
    "np.take_along_axis": ["m, k[:, None] % 2"],
    "np.searchsorted": ["KNOTS, m"],
    "np.where": ["m > 0"],
    "np.einsum": ["'ij,ij->i', m, m"],
    "np.linalg.det": ["np.tanh(m[:2])"],
    "np.cross": ["m.T, m.T ** 2", "np.outer(x[:3], x[3:]), np.outer(x[3:], x[:3])"],
    "np.squeeze": ["m[None, :, :, None]"],
    "m.squeeze": [""],
    "m.dot": ["m.T"],
    "m.item": ["1"],
    "m.reshape": ["2, 3"],
    **{f"np.{name}": ["m"] for name in ("atleast_1d", "atleast_2d", "result_type")},
    **{f"np.{name}": ["m, m.T"] for name in ("matmul", "dot")},
    **{f"np.{name}": ["k, k"] for name in ("bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift")},
    "np.invert": ["k"],
} | gathered("STARTS")
# Values that make a difference, by the parameter's name. `o` has the shape and dtype of the plain call's result.
TRIALS = {
    **dict.fromkeys(["keepdims", "subok", "deg", "stable", "returned", "return_sign", "optimize"], "True"),
    **dict.fromkeys(["nan", "posinf", "neginf", "left", "dx", "default", "prepend", "append", "initial"], "0.25"),
    **dict.fromkeys(["a_min", "a_max", "min", "max", "period", "x", "y"], "0.25; m + 1"),
    **dict.fromkeys(["axis1", "axis2", "axisa", "axisb", "axisc"], "0; 1"),
    **dict.fromkeys(["offset", "k", "ddof", "correction", "decimals"], "1; -1"),
    **dict.fromkeys(["weights", "b"], "np.cos(m) + 2"),
    "axis": "0; -1; (0, 1); ()",
    "axes": "(0, 1); [(1, 0), (1, 0), (1, 0)]",
    "casting": "'unsafe'",
    "copy": "False; True",
    "dtype": "np.float32; complex",
    "kind": "'stable'",
    "mode": "'clip'; 'wrap'",
    "n": "2",
    "ndmin": "3",
    "ord": "1; np.inf; 'nuc'",
    "order": "'F'; 'A'; 'K'",
    "out": "o",
    "right": "True",
    "shape": "(2, 2)",
    "side": "'right'",
    "where": "m > 0",
} | gathered("TRIALS")


def callables():
    """The text of each traced function and method."""
    modules = {"np": np, "np.linalg": np.linalg, "special": special}
    plain = [function for function in traced() if function not in UFUNCS]  # tests/special has those
    found = [f"{prefix}.{name}" for prefix, module in modules.items() for name in sorted(named(module, plain))]
    return found + [f"m.{name}" for name in proxy._METHODS] + [f"np.add.{how}" for how in ("reduce", "accumulate")]


def lines(call, plain):
    """An `out` is looked at afterwards, and so is m, which a call may change."""
    if call.startswith(("m.fill", "m.sort")):
        call = f"{call} or m"
    elif call.startswith(("np.result_type", "np.empty")):
        call = f"x * len(str(np.shape({call})) + str(np.result_type({call})))"
    elif "split" in call:
        call = f"{call}[0]"
    out = f"np.zeros_like({plain})" if re.search(r"\bo\)", call) else "x"
    seen = [f"v{k} = rounded({k}, lambda J: np.array({name}) + 99)" for k, name in enumerate("rom", 1)]
    return Program(False, (*SET_UP, f"o = {out}", f"r = {call}", *seen), ("x", "v1", "v2", "v3"))


def accepted(program):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.asarray(program.function()(np.linspace(-1, 2, 6))[1]).dtype.kind in "biufc"
    except Exception:
        return False


def walk(text):
    """The plain calls, and for each optional parameter the calls that pass it, by name and by position."""
    function = eval(text, {**SCOPE, "m": np.ones((3, 2))})
    parameters = [
        p for p in inspect.signature(function).parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    needed = [p for p in parameters if p.default is p.empty]
    starts = STARTS.get(text, [", ".join(NEEDED.get(p.name, "m") for p in needed)])
    plain = [f"{text}({start})" for start in starts]
    calls = {}
    for i, parameter in enumerate(optional := parameters[len(needed) :]):
        defaults = ["np._NoValue" if p.default is np._NoValue else repr(p.default) for p in optional]
        values = TRIALS.get(parameter.name, "").split("; ") if parameter.name in TRIALS else []
        forms = [f"{parameter.name}={{}}"] * (parameter.kind != parameter.POSITIONAL_ONLY)
        forms += [", ".join([*defaults[:i], "{}"])] * (parameter.kind != parameter.KEYWORD_ONLY)
        tried = [
            lines(f"{text}({', '.join(filter(None, [start, form.format(value)]))})", whole)
            for start, whole in zip(starts, plain, strict=True)
            for form in forms
            for value in values
        ]
        bare = lines(f"{text}({', '.join(filter(None, [starts[0], forms[0].format(defaults[i])]))})", plain[0])
        calls[parameter.name] = list(filter(accepted, tried)), bare
    return [lines(call, call) for call in plain], calls


def is_ufunc(text):
    function = eval(text, {**SCOPE, "m": np.ones(1)})
    return isinstance(function, np.ufunc) and not function.signature


@pytest.mark.parametrize("part", range(4))
@pytest.mark.slow
def test_each_parameter_is_implemented_or_refused(part):
    """One that has no trial here, as a new one of NumPy's will not, must be refused outright."""
    tried, untried = [], []
    for text in callables()[part::4]:
        plain, calls = walk(text)
        tried += filter(accepted, plain)
        if not is_ufunc(text) or text in ("np.subtract", "np.exp", "special.xlogy"):  # one path serves them all
            tried += [program for programs, _ in calls.values() for program in programs]
            untried += [bare for programs, bare in calls.values() if not programs]
    tally = compare(tried, a_kernel=100)
    assert not tally.differences, "\n\n".join(tally.differences)
    assert tally.compiled > len(tried) / 2
    outcomes = by_kernel(untried, points(0), None)
    assert not [bare.lines[3] for bare, outcome in zip(untried, outcomes, strict=True) if not isinstance(outcome, str)]


@pytest.mark.parametrize("name", ["norm", "weibull_min", "loguniform", "geom", "randint"])
def test_each_argument_of_a_distribution(name):
    family = getattr(stats, name)
    shapes = ["1", "5"] if family.numargs == 2 else ["0.5"] * family.numargs
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"][: None if hasattr(family, "pdf") else -1]
    values = [*shapes, "-1", "2"][: len(keys)]
    by_name = ", ".join(f"{key}={value}" for key, value in zip(keys, values, strict=True))
    calls = [
        call
        for method in METHODS
        for given in (", ".join(values), by_name)
        for call in (f"stats.{name}.{method}(J(m), {given})", f"stats.{name}({given}).{method}(J(m))")
        if hasattr(family, method)
    ]
    set_up = "m = np.round(np.clip(x, -4, 4) * 4) / 4"
    tally = compare(
        [Program(True, (set_up, f"v1 = rounded(1, lambda J: {call})"), ("x", "v1")) for call in calls], a_kernel=40
    )
    assert not tally.differences, "\n\n".join(tally.differences)
    assert tally.compiled >= 8


def test_each_function_of_math_takes_what_pythons_does():
    calls = [f"math.{name}({args})" for name in named(math, traced()) for args in ("J(x[0])", "J(x[0]), J(x[1])", "x")]
    set_up = "x[:] = np.clip(x, -20, 20) + 1e-3"
    programs = [Program(False, (set_up, f"v1 = rounded(1, lambda J: {call} + 9)"), ("x", "v1")) for call in calls]
    tally = compare(programs, a_kernel=200)
    assert not tally.differences, "\n\n".join(tally.differences)
    assert tally.compiled >= len(named(math, traced()))
