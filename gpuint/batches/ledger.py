"""What is known of each item so far, as plain data for a checkpoint, and the `Result` of it all."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from gpuint.batches.rounds import Found
from gpuint.compiler.primitives import Array
from gpuint.derivatives.columns import Columns, entries_of
from gpuint.derivatives.parameters import Parameters
from gpuint.engines.fallback import EngineInfo
from gpuint.estimation.reading import Form
from gpuint.estimation.state import Goal, Run
from gpuint.numbers.items import Items
from gpuint.result import Result, of_items

Key = tuple[Any, ...]  # a field of a `Result`, and positions in args; empty for the value
_TIMED_OUT = "the run was cut short by its timeout, and an item that it did not reach is NaN. Allow more time."
_UNMET = "the tolerance was not met within the budget. Raise n, or loosen it."
_IN_DOUBT = "few points count, or their tail is heavy, so the interval may be too narrow. Raise n, or pass a tolerance."


def _at(result: Any, key: Key) -> Any:
    found = getattr(result, key[0]) if key else result
    for position in key[1:]:
        found = found[position]
    return found


class Ledger:
    def __init__(self, count: int, form: Form, parameters: Parameters | None, state: Any) -> None:
        """`state` is an earlier ledger's, or None."""
        self.form, self.places = form, parameters.places if parameters else {}
        kinds = [
            ("grad", 1),
            *[("log_grad", 1)] * (not form.complex),
            *[("hess", 2)] * bool(parameters and parameters.hessian),
        ]
        self.keys: list[Key] = [(), *((name, *at) for name, n in kinds for at in product(self.places, repeat=n))]
        self.state = state or {
            "next": 0,
            "finished": np.zeros(count, bool),
            "alone": [],  # how each item's own call ran
            "items": [vars(Items.unknown(count, self._shape(key), form.complex, _TIMED_OUT)) for key in self.keys],
        }
        self.items = {key: Items(**fields) for key, fields in zip(self.keys, self.state["items"], strict=True)}

    def _shape(self, key: Key) -> tuple[int, ...]:
        return self.form.shape + sum((self.places[k].shape for k in key[1:]), ())

    def unfinished(self) -> Array:
        return np.flatnonzero(~self.state["finished"])

    def _outputs(self, key: Key, columns: Columns | None) -> Array:
        if columns is None or not key:
            return np.arange(-self.form.outputs, 0)
        return columns.components_of(entries_of(*(self.places[k] for k in key[1:])))

    def enter(self, found: Found, domain: Any, columns: Columns | None) -> None:
        at = found.items
        for key, items in self.items.items():
            outputs, factor = self._outputs(key, columns), domain.factors[at, None]
            mean, stderr = found.mean[:, outputs] * factor, found.stderr[:, outputs] * np.abs(factor)
            exponent = found.power[:, outputs].astype(int) + domain.exponents[at, None]
            if key[:1] == ("log_grad",):
                (mean, stderr), exponent = _ratios(found, outputs, self._outputs((), columns)), 0
            items.enter(at, exponent, mean, stderr, found.quantile[:, outputs].max(axis=1), found.method, found.spent)
            items.fair[at[found.fair]] = mean[found.fair]
            items.doubt[at] = items.numbered(_IN_DOUBT) * ~found.clear
            items.shortfall[at[found.done]] = 0
        self.state["finished"][at] = found.done

    def budget_left(self, i: int, goal: Goal) -> int | None:
        """For an item's own call. It is 0 if that could do no better than what there is, which then stands."""
        value = self.items[()]
        if goal.n is None or (left := goal.n - int(value.n_evals[i])) >= goal.n // 2:
            return goal.n and left
        if np.isnan(value.fair[i, 0]):
            return max(left, goal.n // 4)
        for items in self.items.values():
            items.shortfall[i] = items.numbered(_UNMET) * goal.has_tolerance
        self.state["finished"][i] = True
        return 0

    def enter_result(self, i: int, result: Result, cut: bool, by_budget: bool) -> None:
        spent = self.items[()].n_evals[i]
        for key, items in self.items.items():
            own: Result = _at(result, key)
            items.enter_one(i, own, spent + own.n_evals)
            if np.isnan(items.fair[i, 0]) and (by_budget or not own._statistical):
                items.fair[i] = items.mean[i]
        self.state["finished"][i] = not cut
        self.state["alone"].append([result.engine, result.device])

    def _notes(self, ran: EngineInfo | None, why_alone: str | None) -> Iterator[str]:
        methods, alone = Counter(self.items[()].method.tolist()), len(self.state["alone"])
        yield "Items by method: " + ", ".join(f"{count:,} {name or 'none'}" for name, count in methods.items()) + "."
        if why_alone:
            yield f"Each item had a call of its own, since {why_alone}."
        elif alone:
            yield f"{alone:,} were hard or in doubt, and had calls of their own."
        yield from (f"Not the fastest engine, because {reason}." for reason in (ran.reasons if ran else ()))

    def result(self, run: Run, ran: EngineInfo | None, why_alone: str | None, seconds: float) -> Result:
        engine, device = (ran.engine, ran.device) if ran else (self.state["alone"] or [["arrays", "cpu"]])[0]
        shared = {"confidence": run.goal.confidence, "seed": run.seed, "seconds": seconds, "engine": engine}
        shared |= {"device": device, "_notes": tuple(self._notes(ran, why_alone))}
        results = {key: of_items(items, **shared) for key, items in self.items.items()}
        derivatives: dict[str, Any] = {}
        for key in self.keys[1:]:
            holder = derivatives
            for part in key[:-1]:
                holder = holder.setdefault(part, {})
            holder[key[-1]] = results[key]
        return replace(results[()], **derivatives)

    def derivatives_of(self, result: Result) -> list[Result]:
        return [_at(result, key) for key in self.keys[1:] if key[0] != "log_grad"]


def _ratios(found: Found, outputs: Array, values: Array) -> tuple[Array, Array]:
    """Derivatives over their values, by the delta method."""

    def variance(rows: Array) -> Array:
        by_rule = found.method == "quadrature"
        return (rows[:, 0] - rows[:, 1]) ** 2 if by_rule else rows.var(axis=1, ddof=1) / rows.shape[1]

    values, rows = values.repeat(len(outputs) // len(values)), found.replicates[:, :, outputs]
    ratio = found.mean[:, outputs] / found.mean[:, values]
    unseen = np.maximum(found.stderr[:, outputs] ** 2 - variance(rows), (2.0**-50 * found.mean[:, outputs]) ** 2)
    rest = variance(rows - ratio[:, None] * found.replicates[:, :, values])
    return ratio, np.sqrt(rest + unseen) / np.abs(found.mean[:, values])
