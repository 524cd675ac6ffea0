"""Random programs of NumPy and Python, as text.

A rule is an expression, or a statement if it starts with `!`. In it, `<a|b>` is a choice, and `$f` is an earlier
variable: `f` of floats, `i` of integers, `b` of booleans, `c` of complex numbers, `r` of any but those, and `a` of any.
In capitals, it is an array with an axis of its own. A digit, as in `$f1`, names the same one again. `#word` is one of
`WORDS`. A rule that starts with `~` may round otherwise in a kernel than in NumPy; all others must give NumPy's bits.
Where NumPy leaves the sign of a zero open, as in `maximum`, a rule adds 0.
"""

import linecache
import math
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
from hypothesis import strategies as st
from scipy import special, stats

from tests.differential.rules import TOPICS, gathered

POINTS, COLUMNS = 37, 6  # no other axis has the length of the batch
KINDS = {"f": "f", "i": "iu", "b": "b", "c": "c", "r": "fiub", "a": "fiubc"}
SCOPE = {
    "np": np,
    "math": math,
    "special": special,
    "stats": stats,
    "TABLE": np.array([0.5, -2.0, 7.0, 0.0, 3.0]),
    "COUNTS": np.array([3, -1, 2**60, 0, 7]),
    "KNOTS": np.array([-2.0, -0.5, 0.0, 0.0, 1.5]),
    "MATRIX": np.random.default_rng(0).normal(size=(COLUMNS, COLUMNS)),
} | gathered("SCOPE")
WORDS = {
    "float": "0.0|-0.0|0.5|1.0|-1.5|2.0|0.1|3e38|1e300|np.inf|-np.inf|np.nan|np.float64(0.3)|np.float32(0.1)",
    "int": "0|1|-1|2|3|-7|100|255|2**31|2**53 + 1|2**62|True|np.int8(-3)|np.uint8(200)|np.int64(5)|np.uint64(9)",
    "dtype": "bool|int|float|np.int8|np.uint8|np.int16|np.int32|np.uint32|np.uint64|np.float32|np.float16|complex",
    "order": "'C'|'F'|'K'",
    "part": "1:|:-1|::2|::-1|1:4|:|0|-1|2:2|[2, 0, 0]|None",
    "knots": "KNOTS|KNOTS|KNOTS|KNOTS|KNOTS[::-1]|[-np.inf, 0, 1, 2, np.inf]",
    "exponent": "($i1 % 99 if type($i1) is int else $i1)",  # Python would work on 3 ** 2**62 for ever
    "risky": r"math.sqrt($r)|1 / float($r)|0 * math.exp(500 * $r)|0 * float($r) ** 400|2 if $r \> 0 else 3"
    "|len(format($r, '.0f'))",
    "keep": "|, keepdims=True",
    # SciPy takes the logarithm of some densities after they have underflowed, and a kernel does not.
    "mild": "np.where((abs($f9) \\> 1e-9) & (abs($f9) \\< 20), $f9, $f9 * np.where(abs($f9) \\< 1, 0, np.inf))",
    "tame": "np.clip(np.nan_to_num($f), -9, 9)",
} | gathered("WORDS")

EITHER = r"""
$r <+|-|*|/|//|%> $r
$r <+|-|*|/|//|%> (<#float|#int>)
(<#float|#int>) <+|-|*|/|//|%> $r
$i <+|-|*|//|%|&|^> <$i|$b|(#int)>
$b <+|*|&|^|-> <$b|True>
$b | $b
$i <\<\<|\>\>> <$i|3|63|64>
$i ** <0|1|2|3|5|41|$b|abs(#exponent)|#exponent>
(<2|-1|3>) ** #exponent
$r <\<|\<=|\>|\>=|==|!=> <$r|(#float)|(#int)>
<-|+|~>$r
abs($r)
divmod($r, <$r|3|-2.5>)[<0|1>]
$r ** <0|1>
~$r ** <2|-1|0.5|3|-2|1.5|-0.5|17|$f|$i>
~<2|0.5|10.0> ** $r
np.<floor|ceil|trunc|rint|sign|square|fabs|sqrt|negative|positive|reciprocal|conj|real|imag>($r)
np.<isnan|isinf|isfinite|logical_not>($r)
np.<logical_and|logical_or|logical_xor|fmod|heaviside|subtract|floor_divide>($r, <$r|(#int)>)
np.<maximum|minimum|fmax|fmin>($r, <$r|#float|#int>) + 0
np.clip($r, <-1|0.5|None|$r>, <2|0.5|None|$r>) + 0
np.copysign($r, np.where(np.isnan($f1), 1, $f1))
np.<add|multiply|divide>($r, $r, dtype=#dtype<|, casting='unsafe'>)
np.where($r, <$r|#float|#int>, <$r|#float|#int>)
np.select([$b, $b], [$r, <$r|2>]<|, 0.5>)
np.round($r<|, 1|, -1>)
np.nan_to_num($a<|, nan=2.0|, posinf=7, neginf=-7|, copy=False>)
np.asarray($a).astype(#dtype<|, copy=False>)
(#tame * <1|30|1e4|1e17>).astype(<int|int|np.int32|np.int64>)
(#tame * 9).astype(int).astype(#dtype)
np.<array|asarray>($a<|, dtype=#dtype|, copy=True|, copy=None|, order=#order>)
np.<zeros_like|ones_like>($a<|, dtype=#dtype>)
np.full_like($r, <2.7|-1|$r>)
~np.<exp|log|log1p|expm1|sin|cos|tan|tanh|sinh|arctan|arcsinh|arccos|cbrt|log2|exp2|sinc|deg2rad>($r)
~np.<arctan2|hypot|logaddexp|float_power>($r, <$r|#float>)
~special.<erf|erfc|ndtr|log_ndtr|ndtri|expit|logit|log_expit|erfcinv>($f)
~special.gamma(#mild)
~special.<xlogy|xlog1py>($f, $f)
~special.gammaln($f) + 9
~special.betaln(abs(#mild) + <0|0.5|1e8>, <2.5|0.5|#mild>) + 9
~stats.<norm|expon|logistic|cauchy|uniform>.<pdf|logpdf|cdf|ppf>(#mild<|, 1|, #tame, 2|, scale=<-1|np.rint(#tame)>>)
~stats.<norm|expon|logistic>.<sf|isf>($f)
~stats.<gamma|t|chi2|lognorm|weibull_min|pareto|invgamma>.<pdf|logpdf>(#mild, <2.5|1|-1|0|np.inf|np.rint($f)>)
~stats.<lognorm|weibull_min|pareto>.ppf($f, <0.5|-1|$f>)
~stats.lognorm.cdf($f, <0.5|-1|$f>)
~stats.<laplace|halfnorm>.<pdf|logpdf>(#mild)
~stats.beta(<2|0.5|$f>, <3|1|0>).<pdf|logpdf>(#mild)
~stats.<poisson|bernoulli>.<pmf|logpmf>(<$i % 30 - 2|np.floor(#mild)|$b|1>, <0.25|0|1|-1|#mild>) + 9
~stats.binom.<pmf|logpmf>(<$i % 9|2>, <5|2.5|$i % 9 - 1>, <0.25|0|1|1.5|#mild>) + 9
~np.interp($r, #knots, <TABLE|TABLE|COUNTS|TABLE * np.inf><|, left=7|, right=$f>)
~np.polyval(<TABLE|[1, 0, -2]>, $r)
np.searchsorted(<KNOTS|KNOTS|TABLE|np.sort(COUNTS)>, $r<|, side='right'>)
np.digitize($r, #knots<|, right=True>)
<TABLE|COUNTS|MATRIX>[<$i|$i % 5|$i % 10 - 5>]
np.take(<TABLE|COUNTS|MATRIX>, $i<|, mode='clip'| % 99 - 50<|, axis=0>, mode='wrap'>)
np.piecewise($f1, [$f1 \< 0, $f1 \> 1], [lambda t: 2 * t, 3.0<|, lambda t: t - 1>])
$f <+|-> <1j|0j|-0j> * <$f|1>
$c <+|-> $a
~$c <*|/> <$a|(1 - 2j)|2>
~<1|2j|$f> / $c
~np.<exp|log|sqrt|sin|cos|tan|sinh|cosh|tanh|abs|angle|square|reciprocal>($c<||| * 400>)
~$c ** <2|3|-1|0|0.5|1.5|$f|$c>
<np.conj($c)|-$c|$c.real|$c.imag|np.isnan($c)|np.isfinite($c)|$c == $a|np.where($b, $c, $a)>
$A[..., #part]
$A<.T|.copy()|.copy(#order)|.real|.conj()|.squeeze()|.swapaxes(-1, -2)|[..., None, :]>
$A1.reshape(*$A1.shape[:-1], <2, -1|-1, 1|3, 2><|, order='F'>)
$A1.reshape(*$A1.shape[:-2], -1)
np.<flip|diff|cumsum|cumprod|argmax|argmin|count_nonzero|any|all>($R, axis=-1)
<np.<max|min>($R, axis=-1#keep)|np.sort($R)> + 0
np.<sum|prod>(<$I|$B>, axis=-1<#keep|, dtype=#dtype>)
~np.<sum|prod|mean|var|std>($A, axis=-1#keep)
~$F.<var|std>(-1, ddof=<1|2|9>)
~np.linalg.norm($A, <None|1|2|0|3|np.inf|-np.inf>, axis=-1)
~np.average($R1, axis=-1, weights=<abs($R1)|np.arange($R1.shape[-1]) + 1>)
~np.trapezoid($R<|, dx=0.5>)
~special.<logsumexp|softmax|log_softmax>($F, axis=-1)
~special.logsumexp($F1, axis=-1, b=<abs($F1) + 1|$F1 \> 0|2.0|TABLE[[0, 1, 2, 3, 4, 1]]>) + 9
np.<add|multiply|logical_or|logical_and>.<reduce|accumulate>(<$I|$B>, axis=-1)
np.maximum.accumulate($R, axis=-1) + 0
np.diff($R, <1|2|0>, <prepend|append>=<0|0.5|True>)
np.roll($A, <1|-2>, axis=-1)
np.<repeat|delete|take>($A, <1|2>, axis=-1)
np.take($A, [-1, 9], axis=-1, mode=<'clip'|'wrap'>)
np.<stack|concatenate>([$a, $a], axis=-1)
np.<split|array_split>($A, 2, axis=-1)[<0|1>]
np.<triu|tril>($R[..., None] * np.ones(3, bool)<|, 1>)
np.diagonal($A1[..., None] + $A1[..., None, :], <0|1>, -2, -1)
~$A @ <MATRIX|MATRIX[0]|MATRIX[:, :2] * 1j>
<$I|$B> @ <(MATRIX \> 0)|(MATRIX * 3).astype(int)|(MATRIX[0] \> 0)>
np.<dot|inner>($B, MATRIX[0] \> 0)
np.einsum('...i,...i', <$I|$B>, <$I|$B>)
~np.<vecdot|cross>($F[..., :3], $F[..., :3])
~np.linalg.det(np.clip($F1, -9, 9)[..., :4].reshape(*$F1.shape[:-1], 2, 2)) + 9
!$a <+=|-=|*=|//=> <$r|2|0.5|True>
!$f <+=|-=|*=|/=> <$f|$r|0.5>
!$b <&=|^=|+=> $b
!$A[..., #part] <=|+=|*=> <$r|#float|#int>
!$A1[..., <1:|::-1>] <=|+=> $A1[..., <:-1|:>]
!$A1[..., 0], $A1[..., -1] = $A1[..., -1], $A1[..., 0]
!$R1[$R1 \> <0|1>] <=|+=|*=> <0|2|-1.5>
!$A1[$B1] = <2 * $A1[$B1]|$A[$B1]>
!np.<add|multiply|greater|negative>($r<, $r|>, out=$a<|, where=$b|, casting='unsafe'>)
!np.<cumsum|cumprod>($R, axis=-1, out=$R)
!$A.<fill(2)|real[...] = 1|imag = 3>
!$R1.sort(axis=-1); $R1 += False
!np.nan_to_num($f, copy=False)
$a
$r * <isinstance($a, float)|isinstance($a, np.ndarray)|np.isscalar($a)|(type($a) is float)|(type($a) == np.float64)>
$r + <np.ndim($a)|hasattr($a, '__len__')|hasattr($a, 'shape')|np.iterable($a)|np.iscomplexobj($a)|isinstance($a, int)>
"""
BATCHED = r"""
np.<zeros|ones>(<len(x)|x.shape|(len(x), 2, 3)><|, #dtype|, order='F'>)
np.full(len(x), <2|0.5|1j|$r><|, #dtype>)
np.<column_stack|hstack|vstack|array>([$a, $a])
$R[np.arange(len(x)), $i % 3]
np.take_along_axis($R, $I % 2, axis=1)
np.roll($a, <1|2|12><|, axis=<0|-1>>)
$A<[:5]|[::-1]|[0]|.ravel()|.reshape(2, -1)|.sum(0)|.cumsum(0)|.reshape(len(x), -1)|.reshape(-1, 6)>
!m = x[:, <0|1>] \> 0; $a1[m] <=|+=> <$a[m]|2 * $a1[m]|1|$a[x[:, 1] \> 0]>
!m = x[:, 0] \> 0; $R[m, <0|1:|-1>] = <x[m, 1:2]|x[m][:, 2]|TABLE[(x[m, 0] % 5).astype(int)]>
!m = x[:, 0] \> 0; t = x[m]; t[t[:, 1] \> 0] = 3; x[m] = t + np.ones((len(t), 1))
!t = np.zeros(len(x)); u = t; t += x[:, 0]; x[:, 1] = u
"""
POINTWISE = r"""
x[<0|1|2|3|4|5>]
x[<0|1|2>] \> 0
<float|np.float64>($r)
float(x[<0|1|2|3|4|5>])
math.<floor|ceil|trunc>($r<| * 3| * 1e14>)
math.<sqrt|fabs|isnan|isinf|isfinite>($r)
math.<fmod|copysign>($r, <2|-0.5>)
~math.<exp|log|log1p|sin|tan|acos|atanh|cosh|erf|log10|cbrt|atan|degrees>($r)
~math.<pow|hypot|atan2|log>($r, <$r|2|0.5>)
~math.<gamma|lgamma>(float(#mild)) + 9
~math.fsum(<$R|[$r, 1e17, $r, -1e17]|t * t for t in $F>)
<max|min>(<$r, $r|$r, 0|0.0, $r|$r, $r, 1|$R|t for t in $R>)
<sum|math.prod>(<$R|[$b, $b, $b]|[$r, $r]>)
np.<zeros|ones>(<3|6><|, #dtype>) + $r
np.<array|stack>([$r, <$r|1|0.5>])
$R[$i % 2]
$A<.ravel()|.flatten()|.ravel('F')|.reshape(-1)|[0].item()>
np.<add|multiply|subtract>.outer($R, $R)
np.<argmax|count_nonzero|cumsum|any>(<$R|$R|$R|$R1[$R1 \> 0]>)
!t = np.arange(6.0); u = <t|t[:]|0|0|0|0>\n<t += $r|t += $r|t *= $r|np.add(t, $r, out=t)>\nx[:] = t + u
!t = x.reshape(3, 2); u = t[$i % 3]; t *= 2; x[:2] = u
!t = $r; u = t; t *= 2; x[0] = u
!t = 0.5\ntry: t = #risky\nexcept Exception: pass\nx[0] = t
"""


def _rules(text):
    return text.strip().splitlines()


RULES = {True: _rules(EITHER) + 2 * _rules(BATCHED), False: _rules(EITHER) + 3 * _rules(POINTWISE)}


def _rules_of(topic, vectorized):
    texts = (getattr(TOPICS[topic], name, "") for name in ("EITHER", "BATCHED" if vectorized else "POINTWISE"))
    return [rule for text in texts if text for rule in _rules(text)]


_CHOICE = re.compile(r"(?<!\\)<((?:[^<>\\]|\\.)*)>")
_VARIABLE = re.compile(r"\$([a-zA-Z])(\d?)")


@dataclass(frozen=True)
class Program:
    """Lines that define v1, v2 and so on from x. One that rounds reads `v = rounded(k, lambda J: ... J(operand))`."""

    vectorized: bool
    lines: tuple[str, ...] = ()
    names: tuple[str, ...] = ("x",)

    def __str__(self):
        return "\n".join([f"# vectorized={self.vectorized}", *self.lines])

    def function(self, rounded=lambda k, line: line(lambda operand: operand)):
        """From x to all the variables, as they are at the end."""
        body = "\n".join([*self.lines, f"return [{', '.join(self.names)}]"])
        text = "def f(x):\n    " + body.replace("\n", "\n    ") + "\n"
        name = f"<program {hash(text)}>"
        if len(text) % 4:  # as a notebook keeps a cell's source. Branches are traced in another way without one
            linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
        exec(compile(text, name, "exec"), scope := {**SCOPE, "rounded": rounded})
        return scope["f"]


def _fits(value, letter, vectorized):
    return np.asarray(value).dtype.kind in KINDS[letter.lower()] and (letter.islower() or np.ndim(value) > vectorized)


def _text(rule, draw, values, vectorized):
    """A rule with its choices made, and each variable in braces; or None if no variable fits."""
    while "#" in rule or _CHOICE.search(rule):
        rule = re.sub(r"#(\w+)", lambda word: f"<{WORDS[word[1]]}>", rule)
        rule = _CHOICE.sub(lambda choice: draw(choice[1].split("|")), rule)
    named = {}

    def variable(match):
        fitting = [name for name, value in values.items() if _fits(value, match[1], vectorized)]
        if not fitting:
            raise LookupError
        name = draw(fitting + fitting[-1:])
        return "{" + (named.setdefault(match[0], name) if match[2] else name) + "}"

    try:
        return _VARIABLE.sub(variable, rule).replace(r"\n", "\n").replace("\\", "")
    except LookupError:
        return None


def _with(program, rule, text):
    if rule.startswith("~"):
        text = f"rounded({len(program.names)}, lambda J: {text.replace('{', 'J(').replace('}', ')')})"
    text, name = re.sub(r"[{}]", "", text), f"v{len(program.names)}"
    if rule.startswith("!"):
        return replace(program, lines=(*program.lines, text))
    return replace(program, lines=(*program.lines, f"{name} = {text}"), names=(*program.names, name))


def _values(program):
    """The variables at a harmless point; or None if NumPy raises there, or gives what is no array of that point's."""
    x = np.array([0.75, -0.5, 1.25, 0.25, -1.5, 2.0])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            values = program.function()(np.tile(x, (POINTS, 1)) if program.vectorized else x)
        except Exception:
            return None
    last = np.asarray(values[-1])
    fine = last.dtype.kind in "biufc" and last.shape.count(POINTS) == program.vectorized
    return (
        dict(zip(program.names, values, strict=True)) if fine and last.size <= 40 * POINTS**program.vectorized else None
    )


@st.composite
def programs(draw, topic=None):
    """NumPy runs each line as it is written, and one that fails is left out. Half the lines are of the topic."""
    random = draw(st.randoms(use_true_random=True))  # each rule is then as likely as any other
    program = Program(random.random() < 0.5)
    own = _rules_of(topic, program.vectorized) if topic else []
    values, length = _values(program), random.randint(3, 8)
    while len(program.lines) < length:
        rule = random.choice(random.choice([own, RULES[program.vectorized]]) if own else RULES[program.vectorized])
        if text := _text(rule[rule[0] in "!~" :], random.choice, values, program.vectorized):
            longer = _with(program, rule, text)
            if found := _values(longer):
                program, values = longer, found
    return program
