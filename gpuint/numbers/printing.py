"""A result as text."""

import decimal
import html
import math
from typing import Any

import numpy as np

from gpuint.estimation.rounding import to_error, with_error
from gpuint.names import Names

SHOWN = 12  # components


def out_of_range(result: Any) -> Any:
    return np.isfinite(result.log_value) & (np.abs(result.log_value) > -math.log(np.finfo(float).tiny))


def interval_name(result: Any) -> str:
    return f"{100 * result.confidence:g}% interval" if result._statistical else "range (no confidence interval)"


def summary(result: Any) -> str:
    how = f"{result.method}, {result.engine} on {result.device}"
    return f"{result.n_evals:,} evaluations by {how}, in {result.seconds:.2g} s"


def _label(index: tuple[int, ...], names: Names | None) -> str:
    if names:  # which follow the axis of a batch's items
        return (f"{list(index[:-1])} " if index[1:] else "") + names.label(index[-1])
    return str(list(index)) if index else ""


def _rows(result: Any, names: Names | None) -> list[tuple[str, str, str]]:
    """A label, the value with its error, and the interval, for each number shown."""
    rows, plain = [], [result.value, result.stderr, *result.interval]
    for place in range(min(np.size(result.value), SHOWN)):
        index = tuple(map(int, np.unravel_index(place, np.shape(result.value))))
        parts = (
            [("", np.real, plain)] if np.isrealobj(plain[0]) else [(" real", np.real, plain), (" imag", np.imag, plain)]
        )
        logs = [result.log_value, result.log_stderr, *result.log_interval]
        if np.asarray(out_of_range(result))[index]:
            parts = [(f" sign {np.asarray(result.sign)[index]:.4g}, log", np.real, logs)]
        elif result._by_logarithm:
            parts.append((" log", np.real, logs))
        for name, part, numbers in parts:
            value, stderr, low, high = (float(part(np.asarray(x)[index])) for x in numbers)
            interval = f"[{', '.join(to_error([low, high], stderr))}]"
            rows.append(((_label(index, names) + name).strip(), with_error(value, stderr), interval))
    return rows


def _notes(result: Any) -> list[str]:
    more = [f"... and {np.size(result.value) - SHOWN:,} more"] * (np.size(result.value) > SHOWN)
    return [*more, summary(result), *(f"Warning: {message}" for message in result.warnings)]


def as_text(result: Any, names: Names | None) -> str:
    rows = [f"{label} {value}   {interval_name(result)} {ends}".strip() for label, value, ends in _rows(result, names)]
    return "\n".join([*rows, *_notes(result)])


def as_html(result: Any, names: Names | None) -> str:
    def row(tag: str, *cells: str) -> str:
        escaped = (html.escape(cell).replace("+/-", "&plusmn;") for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in escaped) + "</tr>"

    rows = [row("th", "", "value", interval_name(result)), *(row("td", *cells) for cells in _rows(result, names))]
    return f"<table>{''.join(rows)}</table>" + "".join(f"<div>{html.escape(note)}</div>" for note in _notes(result))


def formatted(result: Any, names: Names | None, spec: str) -> str:
    """Each number of the value. A real one beyond the range of a float comes from its logarithm."""
    values, signs, logs = (np.ravel(x) for x in (result.value, result.sign, result.log_value))
    beyond = np.ravel(out_of_range(result)) & np.isrealobj(values)

    def one(place: Any) -> str:
        if not beyond[place]:
            return format(values[place].item(), spec)
        wide = decimal.Context(17, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
        number = wide.exp(decimal.Decimal(logs[place])).copy_sign(decimal.Decimal(signs[place]))
        return format(number, spec[:-1] + "e" if spec[-1] in "fF%" else spec)

    def text(places: Any) -> str:
        return np.array2string(np.asarray(places), formatter={"all": one})

    places = np.arange(len(values)).reshape(np.shape(result.value))
    if not names:
        return text(places)
    return "{" + ", ".join(f"{name!r}: {text(x)}" for name, x in names.split(places, places.ndim - 1).items()) + "}"
