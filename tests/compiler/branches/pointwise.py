"""Functions of one point of three normal coordinates, each of which must compile and give Python's values."""

import cmath
import collections
import dataclasses
import functools
import itertools
import math
import warnings

import numpy as np

CASES = {}
TABLE = np.array([0.5, -2.0, 7.0, 0.0])
Pair = collections.namedtuple("Pair", "low high")


def case(function):
    CASES[function.__name__] = function
    return function


@case
def chain_of_ifs(x):
    if x[0] < -1:
        y = 0
    elif x[0] < 0 and not x[1] > 0.5:
        y = math.sqrt(-x[0])
    elif 0 < x[1] <= x[2] < 2 or x[0] > 1:
        y = math.log(abs(x[1]))
    else:
        y = True
    return y / 2 + y // 2


CASES["two_lambdas"] = (lambda x: 1.0 if x[0] > 0 else 2.0, lambda x: 0.0 if x[0] < 0.5 else x[1])[1]
CASES["operands_are_values"] = lambda x: (x[0] > 0 and x[1]) or (max(x[2], 0.0) or 5)


@case
def early_returns(x):
    if x[0] <= 0:
        return 0
    root = math.sqrt(x[0])
    if x[1] > 0:
        if x[2] > 0:
            return root
        root /= float(x[1])
    return cmath.sqrt(x[2]) * root


@case
def break_and_continue(x):
    total = 0
    for i in range(3):
        for j in range(3):
            if x[i] < x[j] - 1:
                continue
            if x[j] > 1:
                break
            total += x[i] * j
        else:
            total -= 1
            if total < -3:
                return 9.0
    return total


@case
def newton(x):
    a, y = 1 + x[0] ** 2, 1
    while abs(y * y - a) > 1e-12:
        y = (y + a / y) / 2
    return y


@case
def series(x):
    term, total, k = 1.0, 0.0, 0
    while True:
        total += term
        k += 1
        term *= x[0] / k
        if abs(term) < 1e-9:
            return total + k
        if k > 12:
            break
    return -total


@case
def series_that_needs_plain_numbers(x):
    total = 0.0
    for k in itertools.count():
        total += (term := (x[0] / 9) ** k / math.factorial(k))
        if abs(term) < 1e-5:
            return total
        assert k < 8


@case
def list_index_in_a_while(x):
    edges, k = [-1, 0, 0.5, 1], 0
    while k < len(edges) and x[0] > edges[k]:
        k += 1
    return k


@case
def bisection(x):
    ends = Pair(-9, 9)
    for _ in range(200):
        middle = (ends.low + ends.high) / 2
        if ends.high - ends.low < 1e-3 * (1 + abs(middle)):
            break
        ends = Pair(middle, ends.high) if middle**3 + middle < x[0] else Pair(ends.low, middle)
    else:
        raise RuntimeError(f"no root for {x[0]:.3f}")
    return middle


@case
def nested_whiles(x):
    steps, n = 0, int(abs(x[0]) * 3)
    while n > 0:
        y = abs(x[1]) * n
        while y > 0.1:
            y, steps = y / 2, steps + 1
        n -= 1
    return steps


@case
def arrays_in_a_while(x):
    y, velocity, counts = x * 1.0, np.zeros(3), [0, 0]
    while np.linalg.norm(y) > 0.3:
        velocity += 0.01 * y
        y = 0.7 * y[::-1]
        counts[1] += 2
    return y[0] + velocity[1] + counts[1]


@case
def range_of_a_traced_length(x):
    return sum_to(round(abs(x[0]) * 4)) + sum_to(np.sum(x > 0))


def sum_to(n):
    total = 0.0
    for k in range(1, n + 1):
        total += 1 / k
    return total


@case
def writes_in_a_branch(x):
    out, items, named = np.zeros(12), [1, 2.0], {"a": 0.0}
    view = out[2:]
    if x[0] > 0:
        view[0] = x[1]
        items[0] = named["a"] = x[2]
        x[1] = 3
    else:
        out += 1
    return out[2] + view[1] + items[0] + named["a"] + x[1]


def clamp(values):
    if values[0] > 0:
        return
    values[1] = 0.0


@case
def writes_after_a_return(x):
    values = [x[0], x[1]]
    clamp(values)
    clamp(x[1:])
    return values[1] + x[2]


@case
def lists_of_two_lengths(x):
    kept = []
    for value in x:
        if value > 0:
            kept.append(value)
    return len(kept) + sum(kept) + len([value for value in x if value > 1])


@case
def one_of_two_arrays_is_written_to(x):
    a, b = x.copy(), 2 * x
    chosen = a if x[0] > 0 else b
    chosen[1] = 7
    return a[1] - b[1]


@case
def one_of_two_lists_is_written_to(x):
    a, b = [1.0], [2.0]
    chosen = a if x[0] > 0 else b
    chosen[0] = x[1]
    if x[2] > 0:
        first = second = [x[0]]
    else:
        first, second = [1.0], [2.0]
    first[0] = 5.0
    return a[0] - b[0] + second[0]


@case
def plain_arrays(x):
    counts = np.array([1, 2])
    if x[0] > 0:
        counts[0] = 5
    return counts[0] + (TABLE if x[1] > 0 else -TABLE)[2]


@case
def other_objects(x):
    kind, function = ("up", math.exp) if x[0] > 0 else (None, abs)
    found = False
    if x[1] > 0:
        found = True
    return function(x[1]) + (kind is None) + 2 * (found is True) + 4 * ((x[2] > 0) is True) + (int(x[2]) in (0, 2))


@case
def an_index_that_a_branch_chose(x):
    return [3.0, 4.0][0 if x[0] > 0 else 1] + TABLE[1 if x[1] > 0 else 2]


@case
def set_on_some_paths(x):
    if x[0] > 0:
        y = x[1]
    elif x[0] <= 0:
        y = 2.0
    if x[1] > 0:
        z = 1.0
    return y + (z if x[1] > 0 else 0.0) + sign(x[2])


def sign(value):
    if value > 0:
        return 1
    if value <= 0:
        return -1


@case
def comprehensions(x):
    folds = sum(math.log(v) for v in x if v > 0) + math.prod(v for v in x if v < 0 if v > -1)
    tests = any(v > 1 for v in x) + 2 * all(v > 0 and math.sqrt(v) < 1 for v in x) + 4 * any([x[0] > 0, bool(x[1] > 1)])
    return folds + tests + sum([v if v > 0 else 0 for v in x]) + sorted(x)[1]


@case
def an_iterator_across_a_branch(x):
    values = iter(x)
    if x[0] > 0:
        next(values)
    return next(values)


@case
def closures(x):
    count: int = 0

    def note(value):
        nonlocal count
        if value < 0:
            return
        count += 1

    for value in x:
        note(value)
    return count


@case
def reflection(x):
    def gamma(z):
        if z < 0.5:
            return math.pi / (math.sin(math.pi * z) * gamma(1 - z))
        return math.gamma(z)

    return gamma(x[0])


@case
def unreached_errors(x):
    assert abs(x[0]) < 99, f"{x[0]:g} is too large"
    if x[0] > 99:
        warnings.warn("far out", stacklevel=1)
        TABLE[0] = 1 / 0
    if x[1] > 99:
        TABLE[1] = 0
    if x[2] > 99:
        while x[2] > 0:
            pass
    with np.errstate(all="ignore"):
        if x[1] > 0:
            return TABLE[0]
    return TABLE[1]


@dataclasses.dataclass(slots=True)
class Slots:
    value: float


@dataclasses.dataclass
class Payoff:
    strike: float

    def of(self, s):
        return s - self.strike if s > self.strike else 0.0


class Capped(Payoff):
    __cap = 0.5

    def of(self, s):
        self.last = 1.0
        if s > 1:
            self.last = 2.0
            return self.__cap
        return super().of(s)

    def __call__(self, x):
        slots = Slots(1.0)
        if x[1] > 0:
            slots.value = x[2]
        return self.of(x[0]) + self.last + slots.value


CASES["methods"] = Capped(0.25)
CASES["a_partial"] = functools.partial(lambda scale, x: scale if x[0] > 0 else -scale, 3.0)
exec("def no_source(x):\n    if x[0] < 0 or x[1] < 0: return 0\n    return math.sqrt(x[0]) if x[2] > 0 else 1j")
case(no_source)  # noqa: F821


@case
def complex_functions(x):
    z = complex(x[0], x[1])
    values = [cmath.exp(z), cmath.log(z), cmath.log10(z), cmath.log(z, 3), cmath.tan(z), cmath.rect(*cmath.polar(z))]
    for w in (z, 2 * x[2], complex(0, 2 * x[2]), complex(2 * x[2], -0.0)):
        values += [cmath.asin(w), cmath.acos(w), cmath.atan(w), cmath.asinh(w), cmath.acosh(w), cmath.atanh(w)]
    return [*values, cmath.phase(z), math.isclose(x[0], x[1], rel_tol=0.5), cmath.isinf(z)]
