"""The operation table: what each elementwise operation is in NumPy, in LLVM and in CUDA.

A row named after a ufunc of NumPy or `scipy.special` is traced with no other change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from gpuint.compiler.math import elementary, special
from gpuint.compiler.math.value import Value, apply

# Text for the operands {0}, {1}, ..., or a function that builds the operation from others.
Rule = str | Callable[..., Value]


@dataclass(frozen=True)
class Op:
    """`llvm` and `cuda` hold one rule, or one for each group of dtype kinds.

    In LLVM text, {t} is the operands' type and a leading @ names an intrinsic.
    In CUDA text, {f} is the suffix of a single-precision function.
    """

    numpy: Callable[..., Any]
    llvm: Rule | dict[str, Rule]
    cuda: Rule | dict[str, Rule]
    kinds: str = "f"  # the dtype kinds it computes in; other operands are promoted to the first
    boolean: bool = False

    def rule(self, target: str, kind: str) -> Rule:
        rules: Rule | dict[str, Rule] = getattr(self, target)
        return next(r for kinds, r in rules.items() if kind in kinds) if isinstance(rules, dict) else rules


def _binary(ufunc: np.ufunc, symbol: str, boolean: bool = False, **instructions: str) -> Op:
    llvm: dict[str, Rule] = {kinds: name + " {t} {0}, {1}" for kinds, name in instructions.items()}
    return Op(ufunc, llvm, "{0} " + symbol + " {1}", "".join(instructions), boolean)


def _comparison(ufunc: np.ufunc, symbol: str, code: str) -> Op:
    return _binary(ufunc, symbol, True, i=f"icmp s{code}", ub=f"icmp u{code}", f=f"fcmp o{code}")


def _function(ufunc: np.ufunc, llvm: Rule, cuda: str = "") -> Op:
    return Op(ufunc, llvm, (cuda or ufunc.__name__) + "{f}(" + ", ".join(f"{{{i}}}" for i in range(ufunc.nin)) + ")")


def _extreme(ufunc: np.ufunc, beats: str, intrinsic: str) -> Op:
    def select(a: Value, b: Value) -> Value:
        winner = elementary.where(apply(beats, a, b), a, b)
        return elementary.where(apply("not_equal", a, a), a, winner) if a.dtype.kind == "f" else winner

    return Op(ufunc, {"f": select, "i": f"@llvm.s{intrinsic}", "ub": f"@llvm.u{intrinsic}"}, select, "iubf")


def _reverse_bits(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _normal_quantile(u: Any, rest: Any) -> Any:
    return np.copysign(scipy.special.ndtri(np.minimum(u, rest)), u - rest)


def _select(comparison: str) -> Op:
    def select(a: Value, b: Value) -> Value:
        return elementary.where(apply(comparison, a, b), a, b)

    return Op(np.maximum if comparison == "greater" else np.minimum, select, select, "iuf")


def _count(x: Value, so_far: Value) -> Value:
    return elementary.where(apply("not_equal", x, 0), so_far + 1, so_far)


def _trough(x: Value, so_far: Value) -> Value:
    return apply("at_least", -x, so_far)


def _integer_absolute(x: Value) -> Value:
    return elementary.where(x < 0, -x, x)


_UFUNCS = [
    _binary(np.add, "+", iu="add", f="fadd", b="or"),
    _binary(np.subtract, "-", iu="sub", f="fsub"),
    _binary(np.multiply, "*", iu="mul", f="fmul", b="and"),
    _binary(np.divide, "/", f="fdiv"),
    _binary(np.bitwise_and, "&", iub="and"),
    _binary(np.bitwise_or, "|", iub="or"),
    _binary(np.bitwise_xor, "^", iub="xor"),
    _binary(np.left_shift, "<<", u="shl"),
    _binary(np.right_shift, ">>", u="lshr"),
    _binary(np.equal, "==", True, iub="icmp eq", f="fcmp oeq"),
    _binary(np.not_equal, "!=", True, iub="icmp ne", f="fcmp une"),
    _comparison(np.less, "<", "lt"),
    _comparison(np.less_equal, "<=", "le"),
    _comparison(np.greater, ">", "gt"),
    _comparison(np.greater_equal, ">=", "ge"),
    Op(np.negative, {"f": "fneg {t} {0}", "iu": lambda x: 0 - x}, "-{0}", "iuf"),
    Op(np.invert, lambda x: x ^ -1, {"b": "!{0}", "iu": "~{0}"}, "iub"),
    Op(np.absolute, {"f": "@llvm.fabs", "i": _integer_absolute}, {"f": "fabs{f}({0})", "i": _integer_absolute}, "if"),
    _extreme(np.maximum, "greater", "max"),
    _extreme(np.minimum, "less", "min"),
    *(_function(getattr(np, name), f"@llvm.{name}") for name in "sqrt floor ceil trunc rint copysign".split()),
    *(
        _function(getattr(np, name), getattr(elementary, name), name.replace("arc", "a").replace("power", "pow"))
        for name in """exp exp2 expm1 log log2 log10 log1p power cbrt hypot fmod sin cos tan
        arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh""".split()
    ),
    _function(scipy.special.erf, special.erf),
    _function(scipy.special.erfc, special.erfc),
    _function(scipy.special.erfcx, special.erfcx),
    _function(scipy.special.ndtr, special.ndtr, "normcdf"),
    _function(scipy.special.ndtri, special.ndtri, "normcdfinv"),
    Op(scipy.special.gammaln, special.gammaln, "isinf({0}) ? {0} : lgamma{f}({0})"),
    Op(
        scipy.special.log_ndtr,
        special.log_ndtr,
        "{0} > 0 ? log1p{f}(-normcdf{f}(-{0})) : log{f}(erfcx{f}({0} * -0.7071067811865476{f}) / 2) - {0} / 2 * {0}",
    ),
]

OPS: dict[str, Op] = {op.numpy.__name__: op for op in _UFUNCS} | {
    "where": Op(np.where, "select {c} {0}, {t} {1}, {t} {2}", "{0} ? {1} : {2}", "iubf"),
    "fma": Op(lambda a, b, c: a * b + c, "@llvm.fma", "fma{f}({0}, {1}, {2})"),
    # maximum and minimum in one instruction, for operands that are never NaN
    "at_least": _select("greater"),
    "at_most": _select("less"),
    # one more value into a `Count` or a `Trough`
    "count": Op(lambda x, so_far: so_far + (x != 0), _count, _count, "if"),
    "trough": Op(lambda x, so_far: np.fmax(-x, so_far), _trough, _trough, "if"),
    "quotient": _binary(np.floor_divide, "/", u="udiv"),  # by a divisor that is never zero
    "reverse_bits": Op(_reverse_bits, "@llvm.bitreverse", "__brev({0})", "u"),
    "normal_quantile": Op(
        _normal_quantile, special.normal_quantile, "copysign{f}(normcdfinv{f}(fmin{f}({0}, {1})), {0} - {1})"
    ),
}


def is_long(name: str) -> bool:
    """Whether an operation takes tens of instructions."""
    return OPS[name].kinds == "f" and callable(OPS[name].llvm) if name in OPS else False
