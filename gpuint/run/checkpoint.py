"""Checkpoints: the sums of every job so far.

A method is a pure function of its seed, its goal and the sums that it is sent. So resuming replays
it, with stored sums in place of work, and no method has a state to save. It does so by the rules of the
edition that the run began with: see `methods.base.EDITION`.
"""

import os
import time
import warnings
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuint import storage
from gpuint.engines.ladder import Ran
from gpuint.job import Job, Task
from gpuint.methods.base import EDITION, Method
from gpuint.methods.verdict import Goal
from gpuint.probe import differ, probe_points
from gpuint.stats.sums import Sums, Tree, unmarked

INTERVAL = 2.0  # seconds between saves, or longer if saving would take more than a fiftieth of the time


def _outline(job: Job) -> list[Any]:
    return [type(getattr(job.plan, "points", job.plan)).__name__, job.streams, job.start, job.stop, job.block]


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


@dataclass
class Entry:
    outline: list[Any]
    tree: Tree
    ran: Ran | None = None


class Checkpoint:
    """With no path, it keeps nothing."""

    def __init__(self, path: storage.FilePath | None, task: Task, method: Method) -> None:
        self.path, self.task = None if path is None else Path(path), task
        self.seed: int | None = None
        self.edition = EDITION
        self.entries: list[Entry] = []
        self.goals: dict[int, Goal] = {}  # by the step of the method from which each held
        self.steps = self.spent = self._position = 0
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

    def _restore(self, content: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
        self.seed, self.steps, self.spent, self._points = (
            content["seed"],
            content["steps"],
            content["spent"],
            content["points"],
        )
        self.edition = content.get("edition", 1)  # format 1 had no other
        self.goals = {step: Goal(**goal) for step, goal in content["goals"]}
        for outline, blocks, done, finished, subtrees, ran, *kept in content["entries"]:
            for sums in (*finished, *(sums for _, sums in subtrees)):  # in which formats 1 to 4 had the kept values
                if sums["kept"]:
                    kept.append(sums["kept"])
                    sums["kept"] = {}
            open_ = [(size, Sums(**sums)) for size, sums in subtrees]
            tree = Tree(blocks, done, [Sums(**sums) for sums in finished], open_, kept)
            self.entries.append(Entry(outline, tree, ran and Ran(ran[0], ran[1], tuple(ran[2]))))
        return content["identity"], content["values"]

    def refuse(self, what: str, stored: Any = None, given: Any = None) -> ValueError:
        detail = "" if stored is None else f" ({stored}, not {given})"
        return ValueError(
            f"checkpoint {self.path} is from another {what}{detail}. Repeat that call, or use another path."
        )

    def _check(self, identity: dict[str, Any], values: list[Any]) -> None:
        for what, given in self._identity.items():
            if identity.get(what) != given:
                raise self.refuse(what, identity.get(what), given)
        for old, new in zip(values, self._values(), strict=True):
            if old.shape != new.shape or (differ(old, new, self.task.dtype, 0.0) and not self.task.integrand.random):
                raise self.refuse("integrand")

    @property
    def caught_up(self) -> bool:
        """Whether the replay is over."""
        return self._position == len(self.entries)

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
            self.entries.append(Entry(_outline(job), Tree(job.blocks_a_stream)))
        entry = self.entries[self._position] if self.path else self.entries.pop()
        self._position += self.path is not None
        if entry.outline != _outline(job):
            raise self.refuse("sequence of jobs", entry.outline, _outline(job))
        return entry

    def save_if_due(self) -> None:
        if self.path and time.monotonic() > self._due:
            began = time.monotonic()
            self.save()
            self._due = time.monotonic() + max(INTERVAL, 50 * (time.monotonic() - began))

    def save(self) -> None:
        if self.path is None:
            return
        entries = [
            [
                e.outline,
                e.tree.blocks,
                e.tree.done,
                [vars(s) for s in e.tree.finished],
                [(size, vars(s)) for size, s in e.tree.open],
                e.ran and [*vars(e.ran).values()],
                *e.tree.kept,
            ]
            for e in self.entries
        ]
        content = {"identity": self._identity, "points": self._points, "values": self._values(), "seed": self.seed}
        content |= {
            "edition": self.edition,
            "steps": self.steps,
            "spent": self.spent,
            "goals": [(step, asdict(goal)) for step, goal in self.goals.items()],
        }
        try:
            storage.write(self.path, "checkpoint", content | {"entries": entries})
        except OSError as error:  # hours of work must not end with the disk
            message = f"checkpoint {self.path} could not be saved ({error}). Any earlier one is whole; the run goes on."
            warnings.warn(message, stacklevel=2)
