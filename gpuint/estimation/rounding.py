"""Numbers as text, with no more digits than their error warrants."""

import math
from collections.abc import Sequence


def to_error(numbers: Sequence[float], error: float, exponent: int = 0) -> list[str]:
    """Each of `numbers` times 2^exponent, down to the second digit of the error, and with one power of ten."""
    size = max(*map(abs, numbers), error)
    if not (error > 0 and math.isfinite(size)):
        return [
            f"{math.ldexp(x, max(min(exponent, 0), -5000)) * 2.0 ** min(max(exponent, 0), 1023):.15g}" for x in numbers
        ]
    power = math.floor(math.log10(size) + exponent * math.log10(2))
    power = 0 if -4 <= power < 7 else power
    factor = (
        math.ldexp(1.0, exponent) / 10.0**power
        if max(abs(exponent) / 3.4, abs(power)) < 290
        else 10 ** (exponent * math.log10(2) - power)
    )
    places = min(1 - math.floor(math.log10(error * factor)), 20)
    return [
        f"{round(x * factor, places) + 0.0:.{max(places, 0)}f}" + (f"e{power:+03d}" if power else "") for x in numbers
    ]


def with_error(value: float, error: float, exponent: int = 0) -> str:
    return " +/- ".join(to_error([value, error], error, exponent))
