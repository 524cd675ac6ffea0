"""A call with batches: the items in chunks that bound the memory, and then those that need calls of their own."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuint import deadline
from gpuint.batches.extended import extended_task
from gpuint.batches.ledger import Ledger
from gpuint.batches.marks import Batch, has_batch, limits_of
from gpuint.batches.policy import Policy, confirmed
from gpuint.batches.rounds import PILOT, Rounds
from gpuint.batches.tallies import REPLICATES
from gpuint.derivatives.columns import Columns, Derived
from gpuint.derivatives.parameters import Parameters
from gpuint.derivatives.sources import best_source
from gpuint.errors import ConvergenceWarning, ReliabilityWarning
from gpuint.estimation.job import Task
from gpuint.estimation.state import Goal, Run
from gpuint.methods.auto import Auto
from gpuint.methods.base import Method
from gpuint.methods.qmc import QMC
from gpuint.numbers.items import Items
from gpuint.result import Result
from gpuint.run import watchdog
from gpuint.run.driver import Driver
from gpuint.run.outcome import engine_of
from gpuint.run.session import Session, seed_of

MOST_ITEMS, MOST_NUMBERS = 1 << 12, 1 << 21  # of one chunk
KEEP_EVERY = 1.0  # seconds


@dataclass(frozen=True)
class Call:
    """`first` is the task of the first item, and `alone` makes an item's own call, with a budget."""

    count: int
    domain: Any
    args: Sequence[Any]
    first: Task
    method: Method
    goal: Goal
    parameters: Parameters | None
    alone: Callable[[int, int | None, Session], Result]


@dataclass(frozen=True)
class _Identity(Method):
    """Of the call, for a checkpoint: items that are finished would not go on to another goal."""

    method: Method
    goal: Goal
    derivatives: Any
    numbers: Any
    name = "batch"


def _why_alone(call: Call, limits: Any) -> str | None:
    integrand = call.first.integrand
    reasons = {
        'only "auto" and "qmc" run items side by side': call.method not in (Auto(), QMC()),
        f"n is under {4 * PILOT:,}": (call.goal.n or math.inf) < 4 * PILOT,
        "f has a control, a Density, random numbers, on_nan or float32": bool(
            len(integrand.functions()) > 1 or integrand.random or integrand.zero_nan or call.first.dtype != float
        ),
        "a batch is not an array of real numbers": not all(x.fits_a_table for x in call.args if isinstance(x, Batch)),
        "a limit is a function, or infinite in a batch": has_batch(call.domain) and limits is None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _together(call: Call) -> tuple[Task, Columns | None] | str:
    """The task of all items, or why there is none."""
    limits = limits_of(call.domain, call.count) if has_batch(call.domain) else None
    if reason := _why_alone(call, limits):
        return reason
    task, asked = extended_task(call.first, call.args, limits), call.parameters
    if asked is None:
        return task, None
    given = {k: 0 * arg if isinstance(call.args[k], Batch) else arg for k, arg in asked.given.items()}
    rows = [call.args[k].values if isinstance(call.args[k], Batch) else [arg] for k, arg in asked.given.items()]
    sizes = np.concatenate([np.median(np.abs(each), axis=0).ravel() for each in rows])
    source, reason = best_source(task, replace(asked, given=given, sizes=sizes))
    if source.order <= asked.hessian:
        return f"their derivatives need steps of their own, as {reason}"
    derived = Derived.of(task, source, np.zeros(len(asked.values)))
    return derived.task, derived.columns


def _side_by_side(call: Call, driver: Driver, ledger: Ledger, columns: Columns | None) -> None:
    run, task = driver.run, driver.run.task
    policy = Policy.of(call.first, call.goal, call.method == Auto(), columns)
    each = REPLICATES * (task.domain.dim + 6 * task.integrand.form.outputs) + 8 * task.domain.shape[0]
    size = min(max(MOST_NUMBERS // each, 1), MOST_ITEMS)
    while (first := ledger.state["next"]) < call.count:
        items = np.arange(first, min(first + size, call.count))
        expected = max(run.spent * call.count // max(first, 1), 4 * PILOT * call.count)  # for the progress bar
        run.goal = replace(run.goal, n=expected)
        with np.errstate(all="ignore"):
            items = confirmed(task.domain, columns, items) if columns else items
            driver.complete(Rounds(run, policy, items, lambda found: ledger.enter(found, task.domain, columns)).all())
        ledger.state["next"] = first + size
        driver.checkpoint.keep(run)


def _one_by_one(call: Call, session: Session, driver: Driver, ledger: Ledger, end: float) -> None:
    run, kept = driver.run, time.perf_counter()
    for i in ledger.unfinished().tolist():
        deadline.check()
        if (n := ledger.budget_left(i, call.goal)) == 0:
            continue
        seed, left = seed_of(np.random.SeedSequence(run.seed, spawn_key=(0, i))), max(end - time.perf_counter(), 1e-3)
        own = replace(session, seed=seed, timeout=session.timeout and left, checkpoint=None, progress=False, quiet=True)
        try:
            with deadline.lifted():
                result = call.alone(i, n, own)
        except Exception as error:
            if session.timeout and isinstance(error, TimeoutError):
                return
            error.add_note(f"That was in item {i} of the batch.")
            raise
        ledger.enter_result(i, result, cut=time.perf_counter() > end, by_budget=not call.goal.has_tolerance)
        run.spent += result.n_evals
        if time.perf_counter() > kept + KEEP_EVERY:
            driver.checkpoint.keep(run)
            kept = time.perf_counter()
        driver.checkpoint.save_if_due()
        if driver.progress.shown:
            driver.progress.show(run.spent, run.spent * call.count // max(call.count - len(ledger.unfinished()), 1), "")


def _require_one_shape(call: Call) -> None:
    for k in call.parameters.given if call.parameters else ():
        arg = call.args[k]
        if isinstance(arg, Batch) and not arg.fits_a_table and len(set(map(np.shape, arg.values))) > 1:
            raise ValueError(
                f"the items of args[{k}] differ in shape, so their derivatives do not stack: name the other positions "
                "in grad, as in grad=(0,)."
            )


def solve_batch(call: Call, session: Session) -> Result:
    _require_one_shape(call)
    found, end = _together(call), session.began + (session.timeout or math.inf)
    task, columns = (call.first, None) if isinstance(found, str) else found
    asked = call.parameters and (list(call.parameters.given), call.parameters.hessian)
    identity = _Identity(call.method, call.goal, asked, [call.args, call.domain])
    driver = session.driver(task, identity, Goal(None, None, None, call.goal.confidence))
    run: Run = driver.run
    ledger = Ledger(call.count, call.first.integrand.form, call.parameters, run.learnt)
    run.learnt = ledger.state
    try:
        with (
            closing(driver.progress),
            suppress(deadline.OutOfTime),
            watchdog.watching(session.timeout and end, watchdog.PATIENCE, driver.workers.at_work),
            deadline.until(end),
        ):
            with closing(driver.workers):
                if not isinstance(found, str):
                    _side_by_side(call, driver, ledger, columns)
            _one_by_one(call, session, driver, ledger, end)
            driver.checkpoint.keep(run)
    finally:
        if run.spent:
            driver.checkpoint.save()
    deadline.check()  # the time may be that of a call around this one
    why = found if isinstance(found, str) else None
    result = ledger.result(run, engine_of(run) if run.engines else None, why, time.perf_counter() - session.began)
    for each in (result, *ledger.derivatives_of(result)) if result.reliable else (result,):
        for message in each.warnings:
            kind = ConvergenceWarning if message.startswith(Items.UNCONVERGED) else ReliabilityWarning
            if each is result or kind is ReliabilityWarning:
                warnings.warn(message if each is result else f"in a derivative, {message}", kind, stacklevel=4)
    return result
