"""Checking a file of format 6 against a call, and taking its method through the stored jobs."""

import re
from collections.abc import Callable, Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpuint import storage
from gpuint.compiler.program import flatten
from gpuint.compiler.vegas_classes import unwrapped
from gpuint.errors import UNDEFINED
from gpuint.estimation import state
from gpuint.estimation.job import Job, Task
from gpuint.estimation.probe import probe_points
from gpuint.estimation.reading import read
from gpuint.estimation.sums import Tree
from gpuint.forms import COUNT, POSITIVE, SEED, Damaged, Maybe, Numbers, check, ensure
from gpuint.legacy.adaptive import auto, laplace, vegas
from gpuint.legacy.core.assessment import Goal, Report
from gpuint.legacy.core.base import PATIENCE, Method, Run
from gpuint.legacy.entry import Entry, outline, specimen
from gpuint.legacy.handover import hand_over
from gpuint.legacy.plain import empty, importance, mc, metropolis, miser, multichannel, qmc, quadrature, stratified
from gpuint.maps.base import digest

EDITION = 6  # of the rules. A file has an earlier one only if it began in a format that was never released.
METHODS: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (auto.Auto, laplace.Laplace, vegas.Vegas, empty.Empty, importance.Importance, mc.MonteCarlo, qmc.QMC),
        (metropolis.Metropolis, miser.Miser, multichannel.Multichannel, quadrature.Quadrature, stratified.Stratified),
    )
    for kind in group
}
_AMOUNT = Maybe(Numbers("f", ()))
_GOAL = {"n": Maybe(POSITIVE), "rtol": _AMOUNT, "atol": _AMOUNT, "confidence": float, "hurried": bool}
_FORM = {
    "identity": {str: str},
    "points": Numbers(),
    "values": [Numbers("biufc")],
    "seed": SEED,
    "edition": int,
    "steps": COUNT,
    "spent": COUNT,
    "goals": [(COUNT, _GOAL)],
    "entries": [list],
}
Refuse = Callable[..., ValueError]


def _summary(option: Any) -> str:
    option = unwrapped(option)
    if callable(getattr(option, "signature", None)):
        return str(option.signature())
    if isinstance(option, list | tuple):
        return f"[{', '.join(map(_summary, option))}]"
    if option is None or isinstance(option, str | int | float | np.number):
        return str(option)
    if hasattr(option, "extract_grid"):
        return digest(option.extract_grid())
    numbers = getattr(option, "edges", getattr(option, "mode", option))
    return "function" if callable(numbers) else digest(numbers)


def _identity(task: Task, method: Any) -> dict[str, str]:
    integrand = task.integrand
    edges = [np.hstack(histogram.axes).tolist() for _, histogram in integrand.histograms]
    choices = [integrand.log, integrand.zero_nan, [*integrand.form.controls], edges, len(integrand.functions())]
    options = (f"{name}={_summary(value)}" for name, value in vars(method).items() if not name.startswith("_"))
    return {
        "domain": task.domain.signature(),
        "method": "auto" if type(method).__name__ == "Auto" else f"{method.name}({', '.join(options)})",
        "dtype": task.dtype.name,
        "choice of log, on_nan, control or histograms": repr(choices),
    }


def _check_call(content: dict[str, Any], task: Task, method: Any, refuse: Refuse) -> None:
    """A hash of SciPy's quantiles changes with SciPy. The stored points tell such a domain from another too."""
    points, stored = probe_points(task.domain, task.dtype), content["points"]
    same_points = stored.shape[1:] == points.shape[1:] and np.allclose(stored[: len(points)], points, 1e-6, 1e-9)
    for what, given in _identity(task, method).items():
        texts = content["identity"].get(what, ""), given
        if (
            len(
                {re.sub(r"(Marginals in \d+ dimensions) \(\w+\)", r"\1" if same_points else r"\g<0>", t) for t in texts}
            )
            > 1
        ):
            raise refuse(what, *texts)
    fits = (
        stored.shape[1:] == points.shape[1:]
        and len(stored)
        and len(content["values"]) == len(task.integrand.functions())
    )
    ensure(fits, "its points or values do not fit its call")


def _frozen(method: Any, task: Task) -> Method:
    kind = METHODS[type(method).__name__]
    options = {each.name: getattr(method, each.name) for each in fields(kind)}
    frozen: Method = kind(**options | ({"channels": method.supplied(task.domain)} if "channels" in options else {}))
    return frozen


class _Replay:
    def __init__(self, content: dict[str, Any], new: state.Run, refuse: Refuse) -> None:
        self.goals = {step: Goal(**goal) for step, goal in content["goals"]}
        self.entries: Iterator[Entry] = iter([Entry.restored(entry) for entry in content["entries"]])
        self.steps, self.left = int(content["steps"]), len(content["entries"])
        sound = all(0 < g.confidence < 1 and 0 <= (g.rtol or 0) + (g.atol or 0) < np.inf for g in self.goals.values())
        ensure(0 in self.goals and sound, "a goal is missing or out of range")
        ensure(max(*self.goals, self.left) <= self.steps, "it has more goals or jobs than steps")
        self.old, self.new, self.refuse = Run(new.task, self.goals[0], int(content["seed"])), new, refuse
        self.report: tuple[Report, Any] | None = None  # the latest final one, and its sampler
        self._specimens: dict[Any, Any] = {}

    def _entry(self, job: Job) -> Entry | None:
        if (entry := next(self.entries, None)) is None:
            return None
        self.left -= 1
        if entry.differs_in_training(job):
            raise self.refuse("sequence of jobs, as when the vegas package was there for just one of the two runs")
        if entry.outline != outline(job):
            raise self.refuse("sequence of jobs", entry.outline, outline(job))
        if entry.tree != Tree(job.blocks_a_stream):
            if (structure := flatten(job.plan)[0]) not in self._specimens:
                self._specimens[structure] = specimen(self.old.task, job)
            entry.check_fit(job, self._specimens[structure])
        return entry

    def _note(self, report: Report) -> None:
        old, form = self.old, self.old.task.integrand.form
        reading = old.judge(report).reading if report.final else read(report.estimate, form, old.goal.confidence)
        numbers = reading.whole(reading.mean, form), reading.whole(reading.stderr, form)
        self.new.history.append((old.spent, *numbers, not report.final))
        self.new.interim = [state.Report(report.estimate, old.method)]
        self.report = (report, old.sampler) if report.final else None

    def _count(self, job: Job, entry: Entry) -> None:
        ensure(entry.ran, "a job names no engine")
        assert entry.ran is not None
        work, info = self.new.engines.get(entry.ran.engine, (0, None))
        self.new.engines[entry.ran.engine] = work + job.evaluations, entry.ran.after(info)
        self.old.patience = PATIENCE[max(self.new.engines, key=lambda name: (self.new.engines[name][0], name))]

    def follow(self, method: Method) -> tuple[Job | Report | None, Entry | None]:
        """To the first step that the file does not hold all of; with what it has of that one, if it is a job."""
        old, step = self.old, 0
        old.method, old.diagnoser.remedy = method.name, method.remedy
        steps = method.steps(old)
        reply: Any = None
        while True:
            event, reply = steps.throw(reply) if isinstance(reply, UNDEFINED) else steps.send(reply), None
            step += 1
            before, old.goal = old.goal, self.goals.get(step, old.goal)
            if isinstance(event, Job):
                entry = self._entry(event)
                ensure(entry or step >= self.steps, f"it counts {self.steps:,} steps, and holds {step:,}")
                if entry and entry.tree.done == event.streams * event.blocks_a_stream:
                    self._count(event, entry)
                    reply = entry.tree.result()
                elif step < self.steps:  # the run went on past it, so f had failed there
                    old.spent, reply = old.spent + event.evaluations, ValueError("f is undefined there")
                else:
                    return event, entry
                continue
            if event:
                self._note(event)
            ensure(
                event or step >= self.steps or step in self.goals, f"it counts {self.steps:,} steps, and holds {step:,}"
            )
            if step >= self.steps and (event or before == old.goal):
                ensure(not self.left, "it holds more jobs than its steps")
                return event, None


def restore(
    path: Path, content: dict[str, Any], run: state.Run, method: Any, refuse: Refuse, recognise: Callable[..., None]
) -> list[tuple[Job, Tree, Any]]:
    """Put the file's state into the run. Returns the job that was under way, if any, with its sums and its engine."""
    try:
        check(content, _FORM)
        ensure(content["edition"] == EDITION, "it began in a format that was never released")
        _check_call(content, run.task, method, refuse)
        recognise(content["points"], content["values"])
        replay = _Replay(content, run, refuse)
        event, entry = replay.follow(_frozen(method, run.task))
    except Damaged as fault:
        raise storage.damage(path, "checkpoint", fault) from None
    report = replay.report[0] if replay.report and replay.report[1] is replay.old.sampler else None
    hand_over(replay.old, run, type(method).__name__, event, report)
    return [(event, entry.tree, entry.ran)] if isinstance(event, Job) and entry else []
