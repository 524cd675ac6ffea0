"""Checkpoints: the state of a run after its last whole round, and the sums so far of the jobs since.

A resumed run takes that round up again. A job that it asks for is known by its content, so stored sums are used for
just the job that they belong to, whatever has become of the rules that chose it.
"""

import os
import time
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from gpuint import storage
from gpuint.estimation.job import Job
from gpuint.estimation.probe import differ, probe_points
from gpuint.estimation.state import Run, State
from gpuint.estimation.sums import Sums, Tree, unmarked
from gpuint.forms import Numbers, check, ensure
from gpuint.methods.base import Method
from gpuint.run import codec
from gpuint.run.identity import Fingerprint, arguments, identity
from gpuint.run.workers.sharing import Portion

INTERVAL = 2.0  # seconds between saves, or longer if saving would take more than a fiftieth of the time
_PART = {"text": str, "data": Numbers("u"), "digest": str}


def _packed(text: str, data: bytes) -> dict[str, Any]:
    return {"text": text, "data": np.frombuffer(data, np.uint8), "digest": codec.digest(text, data)}


def _whole(content: dict[str, Any]) -> dict[str, Any]:
    """A digest vouches for each part, so that none need be checked field by field. Format 6 has checks of its own."""
    if "state" in content:
        check(content, {"call": _PART, "state": _PART, "jobs": _PART})
        for part in content.values():
            ensure(codec.digest(part["text"], part["data"].tobytes()) == part["digest"], "its content was changed")
    return content


class Checkpoint:
    """With no path, it keeps nothing. A file that is there is checked, and its state is put into the run."""

    def __init__(self, path: storage.FilePath | None, run: Run, method: Method) -> None:
        self.path, self.task = None if path is None else Path(path), run.task
        self._due = time.monotonic() + INTERVAL
        if self.path is None:
            return
        self._identity, self._supplied = identity(run.task, method), method.supplied(run.task.domain)
        self._points = probe_points(run.task.domain, run.task.dtype)
        self._probes = len(self._points)
        portions: dict[str, Portion] = {}
        if self.path.exists():
            portions = self._open(self.path, run, method)
        elif not (self.path.parent.is_dir() and os.access(self.path.parent, os.W_OK)):
            raise ValueError(f"checkpoint is {self.path}, but {self.path.parent} is no folder to write in: create it.")
        else:
            self._look_at(self._points)
        self._since = self._encoded(run), portions

    def _look_at(self, points: Any) -> None:
        with np.errstate(all="ignore"):
            self._values, self._points = [g(points.copy()).copy() for g in self.task.integrand.functions()], points

    def refuse(self, what: str, stored: Any = None, given: Any = None) -> ValueError:
        detail = "" if stored == given else f" ({stored!s:.200}, not {given!s:.200})"
        return ValueError(
            f"checkpoint {self.path} is from another {what}{detail}. Repeat that call, or use another path."
        )

    def _recognise(self, points: Any, values: list[Any]) -> None:
        self._look_at(points)
        for old, new in zip(values, self._values, strict=True):
            if np.shape(old) != new.shape or (
                not self.task.integrand.random and differ(old, new, self.task.dtype, 0.0)
            ):
                raise self.refuse("integrand")

    def _key(self, job: Job) -> str:
        return codec.digest(*codec.encode(job, self._supplied))

    def _open(self, path: Path, run: Run, method: Method) -> dict[str, Portion]:
        """Returns what was done of the round under way, by its jobs' keys."""

        def unpacked(name: str) -> Any:
            return codec.decode(content[name]["text"], content[name]["data"].tobytes(), self._supplied)

        content = storage.read(path, "checkpoint", _whole)
        if "state" not in content:
            from gpuint import legacy

            jobs = legacy.restore(path, content, run, method, self.refuse, self._recognise)
            return {self._key(job): Portion(tree, info) for job, tree, info in jobs}
        stored, points, values = unpacked("call")
        for what, given in self._identity.items():
            if what in stored and given.differs(old := Fingerprint(*stored[what])):
                raise self.refuse(what, *(() if old.version else (old.text, given.text)))
        self._identity = {what: given for what, given in self._identity.items() if what in stored or given.version}
        self._recognise(points, values)
        vars(run).update(unpacked("state"))
        return dict(unpacked("jobs"))

    def _encoded(self, run: Run) -> tuple[str, bytes]:
        return codec.encode({each.name: getattr(run, each.name) for each in fields(State)}, self._supplied)

    def keep(self, run: Run) -> None:
        """Between two rounds. The state and its jobs change in one step, as an interrupt may come at any."""
        if self.path:
            self._since = self._encoded(run), {}

    def portion(self, job: Job) -> Portion:
        """What is known of a job, to be added to."""
        new = Portion(Tree(job.blocks_a_stream, section=job.section))
        return self._since[1].setdefault(self._key(job), new) if self.path else new

    def fingerprint_at(self, job: Job, sums: Sums) -> None:
        """Add a group with a point that counted to the points that recognise f, which may be zero at all others."""
        wanted = self.path and len(self._points) == self._probes and "peak" in sums.peaks
        if wanted and unmarked(peaks := sums.peaks["peak"][:, 0])[0].any():
            with np.errstate(all="ignore"):
                samples = job.plan.draw(self.task, job.around(peaks, laps=2))
            self._look_at(np.concatenate([self._points, *(sample.x for sample in samples)]))

    def save_if_due(self) -> None:
        if self.path and time.monotonic() > self._due:
            began = time.monotonic()
            self.save()
            self._due = time.monotonic() + max(INTERVAL, 50 * (time.monotonic() - began))

    def save(self) -> None:
        if self.path is None:
            return
        for what, now in arguments(self.task).items():
            if what in self._identity and now.differs(self._identity[what]):
                del self._identity[what]  # f keeps a count, a cache or a buffer in it
        state, portions = self._since
        content = {
            "call": _packed(*codec.encode((self._identity, self._points, self._values), self._supplied)),
            "state": _packed(*state),
            "jobs": _packed(*codec.encode(portions, self._supplied)),
        }
        try:
            storage.write(self.path, "checkpoint", content)
        except OSError as error:  # hours of work must not end with the disk
            message = f"checkpoint {self.path} could not be saved ({error}). Any earlier one is whole; the run goes on."
            warnings.warn(message, stacklevel=2)
