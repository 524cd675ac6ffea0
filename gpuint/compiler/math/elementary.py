"""Elementary functions as straight code, for the CPU's vectors. A GPU borrows a few, and has its own for the rest.

Each reduces its argument, evaluates a polynomial from `coefficients` and undoes the reduction.
A long one pauses on the way, where `phases` may cut the loop around it.
NaN, infinity and signed zero come out as in NumPy. docs/tracing.md gives the error bounds.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

from gpuint.compiler.math import coefficients as fitted
from gpuint.compiler.math.value import Value, apply

INF = math.inf
PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068001")

fma, where, sqrt = partial(apply, "fma"), partial(apply, "where"), partial(apply, "sqrt")
copysign, equal = partial(apply, "copysign"), partial(apply, "equal")


class Format:
    """The layout of a float's bits."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        info = np.finfo(dtype)
        self.dtype, self.bits = dtype, np.dtype(f"u{dtype.itemsize}")
        self.mantissa, self.bias = int(info.nmant), int(info.maxexp) - 1
        self.tiny, self.largest = float(info.tiny), float(info.max)
        self.rounder = 1.5 * 2.0**self.mantissa  # adding it leaves the nearest integer in the low bits
        self.pi, self.ln2 = self._split(PI), self._split(LN2)

    def _split(self, exact: Fraction) -> list[float]:
        parts: list[float] = []
        for _ in range(3):
            parts.append(float(self.dtype.type(exact - sum(map(Fraction, parts)))))
        return parts

    def pattern(self, number: float) -> int:
        return int(np.array(number, self.dtype).view(self.bits))


format_of = cache(Format)


def horner(x: Value, terms: Sequence[float]) -> Value:
    total = x + terms[-2] if terms[-1] == 1 else fma(x, terms[-1], terms[-2])
    for term in terms[-3::-1]:
        total = fma(total, x, term)
    return total


def polynomial(x: Value, fits: Mapping[str, Sequence[Any]]) -> Value:
    """Horner's rule, on the even and the odd terms by turns: each chain hides the other's latency."""
    terms = fits[x.dtype.name]
    if len(terms) < 3:
        return fma(x, terms[1], terms[0])
    square, lower, upper = x * x, terms[-2], terms[-1]
    for term in terms[-3:0:-1]:
        lower, upper = fma(upper, square, term), lower
    # The leading term comes last, so that it alone sets the rounding error.
    return fma(fma(upper, x, lower), x, terms[0])


def rarely(condition: Value, function: Callable[..., Value] | str, args: Sequence[Value], usual: Value) -> Value:
    """`function(*args)` where the condition holds, at no cost if it holds in no lane. A string names libm's."""
    writer = usual.writer
    result = writer.cell(usual)
    with writer.when(condition):
        writer.store(result, 0, where(condition, writer.call(function, *args), usual))
    value: Value = writer.load(result, 0)
    return value


def clamp(x: Value, low: float, high: float) -> Value:
    x = where(x < low, low, x)  # NaN passes through both
    return where(x > high, high, x)


def _times_power_of_two(small: Value, rounded: Value) -> Value:
    """(1 + small) 2^k, where k + 2 bias is in the low bits of `rounded`. Two steps reach subnormals and infinity."""
    form = format_of(rounded.dtype)
    whole = rounded.view(form.bits)
    half = whole >> 1
    first, second = ((part << form.mantissa).view(rounded.dtype) for part in (half, whole - half))
    return fma(small, first, first) * second


def clamp_exponent(x: Value) -> Value:
    """Beyond this range, exp(x) is zero or infinite."""
    most = 1.4 * math.log(format_of(x.dtype).largest)
    return clamp(x, -most, most)


def _reduce_exp(x: Value, biases: int = 2) -> tuple[Value, Value]:
    """r with x = k log 2 + r, and a float whose low bits hold k plus some biases."""
    form = format_of(x.dtype)
    rounder = form.rounder + biases * form.bias
    rounded = fma(x, 1 / math.log(2), rounder)
    k = rounded - rounder
    return fma(k, -form.ln2[1], fma(k, -form.ln2[0], x)), rounded


def _small_expm1(r: Value) -> Value:
    r.writer.pause()
    return fma(r * r, polynomial(r, fitted.EXP), r)


def _rational_expm1(r: Value) -> Value:
    """Fewer products than the polynomial, and a division, for which a unit stands idle. It rounds a little more."""
    r.writer.pause()
    (first, odd_1, even_1, even_2), z = fitted.EXP_RATIO, r * r
    odd, even = r * horner(z, (first, odd_1, 1)), horner(z, (first, even_1, even_2))
    return odd / fma(odd, -0.5, even)


def any_exp(x: Value, correction: Value | None = None) -> Value:
    """exp(x + correction), for a correction as small as the rounding of x."""
    r, rounded = _reduce_exp(clamp_exponent(x))
    if correction is not None:
        r = r + where(abs(correction) < 0.01, correction, 0.0)
    return _times_power_of_two(_small_expm1(r), rounded)


def exp(x: Value) -> Value:
    """In one step of scaling, unless the result is near an end of the floats."""
    form = format_of(x.dtype)
    r, rounded = _reduce_exp(x, biases=1)
    scale = (rounded.view(form.bits) << form.mantissa).view(x.dtype)
    small = _rational_expm1(r) if x.dtype == np.float64 else _small_expm1(r)
    return rarely(abs(x) > -math.log(form.tiny), any_exp, [x], fma(small, scale, scale))


def exp2(x: Value) -> Value:
    form = format_of(x.dtype)
    x = clamp(x, -1.4 * form.bias, 1.4 * form.bias)
    rounded = x + (form.rounder + 2 * form.bias)
    r = (x - (rounded - (form.rounder + 2 * form.bias))) * math.log(2)
    return _times_power_of_two(_small_expm1(r), rounded)


def expm1(x: Value) -> Value:
    r, rounded = _reduce_exp(clamp_exponent(x))
    small = _small_expm1(r)
    scale = _times_power_of_two(x.writer.literal(0, x.dtype), rounded)
    return copysign(where(x > 40, _times_power_of_two(small, rounded), fma(scale, small, scale - 1)), x)


def _reduce_log(x: Value) -> tuple[Value, Value]:
    """k and f with x = 2^k (1 + f) and 1 + f within a factor sqrt(2) of 1, for a positive normal x."""
    form = format_of(x.dtype)
    root_half, unit = form.pattern(math.sqrt(0.5)), 2.0**form.mantissa
    moved = x.view(form.bits) + (form.pattern(1) - root_half)
    k = ((moved >> form.mantissa) | form.pattern(unit)).view(x.dtype) - (unit + form.bias)
    return k, ((moved & (int(unit) - 1)) + root_half).view(x.dtype) - 1


def _atanh_argument(f: Value) -> Value:
    """s with log(1 + f) = 2 atanh(s)."""
    return f / (f + 2)


def _small_log1p(f: Value, argument: Callable[[Value], Value] = _atanh_argument) -> Value:
    s = argument(f)
    f.writer.pause()
    z = s * s
    return fma(s, fma(z + z, polynomial(z, fitted.LOG), -f), f)


def _abnormal(x: Value) -> Value:
    """Whether x is anything but a positive normal number, in one comparison."""
    form = format_of(x.dtype)
    return x.view(form.bits) - form.pattern(form.tiny) >= form.pattern(INF) - form.pattern(form.tiny)


def log_of_normal(x: Value, argument: Callable[[Value], Value] = _atanh_argument) -> Value:
    """log(x) for a positive normal x, with no care for any other."""
    k, f = _reduce_log(x)
    return fma(k, math.log(2), _small_log1p(f, argument))


def _logarithm(x: Value, of_two: float, of_e: float) -> Value:
    k, f = _reduce_log(x)
    usual = fma(k, of_two, _small_log1p(f) if of_e == 1 else _small_log1p(f) * of_e)
    return rarely(_abnormal(x), _odd_logarithm(of_two, of_e), [x], usual)


@cache
def _odd_logarithm(of_two: float, of_e: float) -> Callable[[Value], Value]:
    def odd_logarithm(x: Value) -> Value:
        k, f = _reduce_log(x * 2.0**64)
        subnormal = fma(k - 64, of_two, _small_log1p(f) * of_e)
        return where(x < INF, where(x < 0, math.nan, where(x > 0, subnormal, -INF)), x)

    return odd_logarithm


log = partial(_logarithm, of_two=math.log(2), of_e=1)
log2 = partial(_logarithm, of_two=1, of_e=1 / math.log(2))
log10 = partial(_logarithm, of_two=math.log10(2), of_e=1 / math.log(10))


def log1p(x: Value) -> Value:
    u = x + 1
    lost = where((u > 0) & (u < INF), (x - (u - 1)) / u, 0.0)
    return where(equal(x, 0), x, log(u) + lost)


def power(x: Value, y: Value) -> Value:
    """exp(y log x), with the logarithm carried in two floats."""
    form = format_of(x.dtype)
    k, f = _reduce_log(x)
    d = f + 2
    s = f / d
    s_lost = (fma(-s, d, f) - s * (f - (d - 2))) / d
    z = s * s
    rest = fma(s * z, polynomial(z, fitted.LOG), fma(s_lost, z, s_lost))
    whole = k * form.ln2[0]
    high = whole + (s + s)
    low = ((whole - high) + (s + s)) + (fma(k, form.ln2[1], fma(k, form.ln2[0], -whole)) + (rest + rest))
    total = high + low
    product = y * total
    result = any_exp(product, fma(y, (high - total) + low, fma(y, total, -product)))
    zero = equal(x.view(form.bits), 0) & (y > 0)  # common, as in maximum(x, 0) ** 1.5
    usual = zero | (~_abnormal(x) & (abs(y) < INF))
    return rarely(~usual, "pow", [x, y], where(zero, 0.0, result))


def cbrt(x: Value) -> Value:
    size = abs(x)
    guess = any_exp(log(size) * (1 / 3))
    root = fma(size / (guess * guess) - guess, 1 / 3, guess)
    return where((size > 0) & (size < INF), copysign(root, x), x)


def _wave(x: Value, name: str) -> Value:
    """sin or cos, as plus or minus the sine of the distance to the nearest zero."""
    form = format_of(x.dtype)
    if name == "sin":
        rounded = fma(x, 1 / math.pi, form.rounder)
        k = rounded - form.rounder
    else:
        rounded = fma(x, 1 / math.pi, 0.5) + form.rounder
        k = rounded - form.rounder - 0.5
    r = x
    for part in form.pi:
        r = fma(k, -part, r)
    z = r * r
    sine = r * fma(z, polynomial(z, fitted.SIN), 1)
    flip = rounded.view(form.bits) << (8 * x.dtype.itemsize - 1)
    usual = (sine.view(form.bits) ^ flip).view(x.dtype)
    if name == "sin":
        usual = where(equal(x, 0), x, usual)
    return rarely(abs(x) > 2.0 ** (form.mantissa // 2 + 4), name, [x], usual)


sin, cos = partial(_wave, name="sin"), partial(_wave, name="cos")


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def arctan(x: Value) -> Value:
    """0, 1 or 2 quarters of pi, and the arctangent of x, (x - 1) / (x + 1) or -1 / x."""
    size, one = abs(x), x.writer.literal(1, x.dtype)
    past, near = size > math.tan(math.pi / 8), ~(size > math.tan(3 * math.pi / 8))
    turned, kept = where(past, one, 0.0), where(near, one, 0.0)
    t = (where(near, size, 0.0) - turned) / (where(past, size, 0.0) + kept)
    angle = where(near, turned * (math.pi / 4), math.pi / 2)
    x.writer.pause()
    z = t * t
    return copysign(angle + fma(t * z, polynomial(z, fitted.ATAN), t), x)


def arctan2(y: Value, x: Value) -> Value:
    slope = where(equal(abs(y), abs(x)), where(equal(y, 0), abs(y), 1.0), abs(y / x))
    angle = arctan(slope)
    return copysign(where(copysign(1, x) < 0, math.pi - angle, angle), y)


def arcsin(x: Value) -> Value:
    return arctan(x / sqrt(fma(-x, x, 1)))


def arccos(x: Value) -> Value:
    return 2 * arctan(sqrt((1 - x) / (1 + x)))


def _half_exp(x: Value) -> Value:
    r, rounded = _reduce_exp(clamp_exponent(x))
    return _times_power_of_two(_small_expm1(r), rounded - 1)


def sinh(x: Value) -> Value:
    t = expm1(abs(x))
    return copysign(where(abs(x) > 20, _half_exp(abs(x)), 0.5 * (t + t / (t + 1))), x)


def cosh(x: Value) -> Value:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Value) -> Value:
    t = expm1(clamp(2 * abs(x), 0, 40))
    return copysign(t / (t + 2), x)


def arcsinh(x: Value) -> Value:
    size = abs(x)
    huge = size > 1e9
    result = log1p(where(huge, size, size + x * x / (1 + sqrt(fma(x, x, 1)))))
    return copysign(where(huge, log(size) + math.log(2), result), x)


def arccosh(x: Value) -> Value:
    t = x - 1
    return where(x > 1e9, log(x) + math.log(2), log1p(t + sqrt(t) * sqrt(t + 2)))


def arctanh(x: Value) -> Value:
    size = abs(x)
    return copysign(0.5 * log1p(where(size > 1, math.nan, 2 * size / (1 - size))), x)


def hypot(x: Value, y: Value) -> Value:
    a, b = abs(x), abs(y)
    large, small = where(a > b, a, b), where(a > b, b, a)
    ratio = where(equal(small, 0), small, small / large)
    return where(equal(a, INF) | equal(b, INF), INF, large * sqrt(fma(ratio, ratio, 1)))


def fmod(x: Value, y: Value) -> Value:
    a, b = abs(x), abs(y)
    times = apply("floor", a / b)
    times = where(fma(-times, b, a) < 0, times - 1, times)  # the quotient was rounded up to an integer
    usual = (times < 2.0 ** format_of(x.dtype).mantissa) & (b < INF)
    return rarely(~usual, "fmod", [x, y], copysign(fma(-times, b, a), x))
