"""Checkpoints: the sums of every job so far.

A method is a pure function of its seed, its goal and the sums that it is sent. So resuming replays
it, with stored sums in place of work, and no method has a state to save. It does so by the rules of the
edition that the run began with: see `methods.base.EDITION`.
"""

import math
import os
import time
import warnings
from collections.abc import Hashable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gpuint import storage
from gpuint.compiler.program import flatten
from gpuint.diagnostics.assessment import Goal, Report
from gpuint.estimation.job import Job, Task
from gpuint.estimation.probe import differ, probe_points
from gpuint.estimation.sums import Sums, Tree, unmarked
from gpuint.forms import COUNT, POSITIVE, SEED, Damaged, Maybe, Numbers, check, ensure
from gpuint.methods.base import EDITION, Method
from gpuint.run.entry import Entry, outline, specimen

INTERVAL = 2.0  # seconds between saves, or longer if saving would take more than a fiftieth of the time
_AMOUNT = Maybe(Numbers("f", ()))
_GOAL = {"n": Maybe(POSITIVE), "rtol": _AMOUNT, "atol": _AMOUNT, "confidence": float, "hurried": bool}
_FORM = {
    "identity": {str: str},
    "points": Numbers(),
    "values": [Numbers("biufc")],
    "seed": SEED,
    "edition": range(1, EDITION + 1),
    "steps": COUNT,
    "spent": COUNT,
    "goals": [(COUNT, _GOAL)],
    "entries": [list],
}


def _is_sound(goal: Goal) -> bool:
    return 0 < goal.confidence < 1 and all(0 <= (tolerance or 0) < math.inf for tolerance in (goal.rtol, goal.atol))


def _identity(task: Task, method: Method) -> dict[str, Any]:
    integrand = task.integrand
    options = [
        integrand.log,
        integrand.zero_nan,
        [*integrand.form.controls],
        [h.edges.tolist() for _, h in integrand.histograms],
    ]
    return {
        "domain": task.domain.signature(),
        "method": method.signature(),
        "dtype": task.dtype.name,
        "choice of log, on_nan, control or histograms": repr([*options, len(integrand.functions())]),
    }


class Checkpoint:
    """With no path, it keeps nothing."""

    def __init__(self, path: storage.FilePath | None, task: Task, method: Method) -> None:
        self.path, self.task = None if path is None else Path(path), task
        self.seed: int | None = None
        self.edition = EDITION
        self.entries: list[Entry] = []
        self.goals: dict[int, Goal] = {}  # by the step of the method from which each held
        self.steps = self.spent = self._position = 0
        self._specimens: dict[Hashable, Sums] = {}  # by the structure of a plan
        self._due = time.monotonic() + INTERVAL
        if self.path is None:
            return
        self._identity, self._points = _identity(task, method), probe_points(task.domain, task.dtype)
        if self.path.exists():
            self._check(*storage.read(self.path, "checkpoint", self._restore))
        elif not (self.path.parent.is_dir() and os.access(self.path.parent, os.W_OK)):
            raise ValueError(f"checkpoint is {self.path}, but {self.path.parent} is no folder to write in: create it.")

    def _values(self) -> list[Any]:
        with np.errstate(all="ignore"):
            return [function(self._points.copy()).copy() for function in self.task.integrand.functions()]

    def _restore(self, content: dict[str, Any]) -> tuple[dict[str, Any], Any, list[Any]]:
        content = {"edition": 1} | content  # format 1 had no other
        check(content, _FORM)
        self.seed, self.edition = int(content["seed"]), int(content["edition"])
        self.steps, self.spent = int(content["steps"]), int(content["spent"])
        self.goals = {step: Goal(**goal) for step, goal in content["goals"]}
        self.entries = [Entry.restored(entry) for entry in content["entries"]]
        ensure(0 in self.goals and all(map(_is_sound, self.goals.values())), "a goal is missing or out of range")
        ensure(max(*self.goals, len(self.entries)) <= self.steps, "it has more goals or jobs than steps")
        return content["identity"], content["points"], content["values"]

    def _leave(self, refusal: ValueError) -> ValueError:
        """A file that is refused is never written over, even if that is at its last job."""
        self.path = None
        return refusal

    def damaged(self, fault: Damaged) -> ValueError:
        assert self.path is not None
        return self._leave(storage.damage(self.path, "checkpoint", fault))

    def refuse(self, what: str, stored: Any = None, given: Any = None) -> ValueError:
        detail = "" if stored is None else f" ({stored}, not {given})"
        message = f"checkpoint {self.path} is from another {what}{detail}. Repeat that call, or use another path."
        return self._leave(ValueError(message))

    def _check(self, identity: dict[str, Any], points: Any, values: list[Any]) -> None:
        for what, given in self._identity.items():
            if identity.get(what) != given:
                raise self.refuse(what, identity.get(what), given)
        form = Numbers("f", (None, *self._points.shape[1:]))
        if not form.admit(points) or len(values) != len(self.task.integrand.functions()):
            raise self.damaged(Damaged("its points or values do not fit its call"))
        self._points, random = points, self.task.integrand.random
        for old, new in zip(values, self._values(), strict=True):
            if np.shape(old) != new.shape or (not random and differ(old, new, self.task.dtype, 0.0)):
                raise self.refuse("integrand")

    @property
    def caught_up(self) -> bool:
        """Whether the replay is over."""
        return self._position == len(self.entries)

    def expects(self, event: Job | Report | None, step: int) -> bool:
        """Whether the stored run can have gone on from this step: it kept each job, and a new goal at each end."""
        if isinstance(event, Job):
            return not self.caught_up
        return event is not None or step in self.goals

    def witness(self, job: Job, sums: Sums) -> None:
        """Add a group with a point that counted to the points that recognise f, which may be zero at all others."""
        if (
            self.path is None
            or len(self._points) > len(probe_points(self.task.domain, self.task.dtype))
            or "peak" not in sums.peaks
        ):
            return
        if unmarked(peaks := sums.peaks["peak"][:, 0])[0].any():
            with np.errstate(all="ignore"):
                samples = job.plan.draw(self.task, job.around(peaks, laps=2))
            self._points = np.concatenate([self._points, *(sample.x for sample in samples)])

    def entry(self, job: Job) -> Entry:
        """What is known of the next job, to be added to."""
        if self._position == len(self.entries):
            self.entries.append(Entry(outline(job), Tree(job.blocks_a_stream)))
        entry = self.entries[self._position] if self.path else self.entries.pop()
        self._position += self.path is not None
        if entry.differs_in_training(job):
            raise self.refuse("sequence of jobs, as when the vegas package was there for just one of the two runs")
        if entry.outline != outline(job):
            raise self.refuse("sequence of jobs", entry.outline, outline(job))
        if entry.tree != Tree(job.blocks_a_stream):
            self._check_fit(entry, job)
        return entry

    def _check_fit(self, entry: Entry, job: Job) -> None:
        structure = flatten(job.plan)[0]
        if structure not in self._specimens:
            self._specimens[structure] = specimen(self.task, job)
        try:
            entry.check_fit(job, self._specimens[structure])
        except Damaged as fault:
            raise self.damaged(fault) from None

    def save_if_due(self) -> None:
        if self.path and time.monotonic() > self._due:
            began = time.monotonic()
            self.save()
            self._due = time.monotonic() + max(INTERVAL, 50 * (time.monotonic() - began))

    def save(self) -> None:
        if self.path is None:
            return
        content = {"identity": self._identity, "points": self._points, "values": self._values(), "seed": self.seed}
        content |= {
            "edition": self.edition,
            "steps": self.steps,
            "spent": self.spent,
            "goals": [(step, asdict(goal)) for step, goal in self.goals.items()],
        }
        try:
            storage.write(self.path, "checkpoint", content | {"entries": [entry.stored() for entry in self.entries]})
        except OSError as error:  # hours of work must not end with the disk
            message = f"checkpoint {self.path} could not be saved ({error}). Any earlier one is whole; the run goes on."
            warnings.warn(message, stacklevel=2)
