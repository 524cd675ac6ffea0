"""A version of gpuint in a process of its own, and the record of what it did."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from bench.fresh.trials import Call, Trial
from bench.harness import ROOT

RELEASED = "ecdc2b3"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _trial_of(fields: dict[str, Any]) -> Trial:
    return Trial(**fields | {"call": Call(**fields["call"])})


@dataclass
class Record:
    source: str
    trials: list[Trial] = field(default_factory=list)
    yardsticks: list[float] = field(default_factory=list)  # the seconds of a fixed loop, around each trial

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Record":
        return cls(fields["source"], [_trial_of(trial) for trial in fields["trials"]], fields["yardsticks"])


class Side:
    def __init__(self, source: str, process: "subprocess.Popen[str]") -> None:
        self.record, self._process = Record(source), process

    def _ask(self, call: Call) -> tuple[Trial, bool, float]:
        """The trial, whether it compiled a kernel, and its yardstick."""
        try:
            print(json.dumps(asdict(call)), file=self._process.stdin, flush=True)
            fields, compiled, yardstick = json.loads(self._process.stdout.readline())
        except (BrokenPipeError, json.JSONDecodeError):
            raise SystemExit(f"The worker for {self.record.source} ended during {call}.") from None
        return _trial_of(fields), compiled, yardstick

    def warm_up(self, call: Call) -> None:
        self._ask(call)

    def run(self, call: Call, warm: bool) -> Trial:
        """With `warm`, a call that compiled is made again."""
        trial, compiled, yardstick = self._ask(call)
        if warm and compiled:
            trial, _, yardstick = self._ask(call)
        self.record.trials.append(trial)
        self.record.yardsticks.append(yardstick)
        return trial


def unpack(source: str, folder: Path) -> None:
    """Copy the package from a source folder or a commit, so that edits during a run do not reach it."""
    if (package := Path(source, "gpuint")).is_dir():
        shutil.copytree(package, folder / "gpuint")
        return
    archive = subprocess.run(["git", "archive", source, "gpuint"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"{source} is no folder with gpuint/ in it, and git says: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")


def answer(source: str, module: str, request: Any) -> Any:
    """What `python -m module` prints for a request, with that version of gpuint. Both are JSON."""
    with tempfile.TemporaryDirectory() as folder:
        unpack(source, Path(folder))
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(ROOT), "GPUINT_DEVICE": "cpu"}
        command = [sys.executable, "-m", module, json.dumps(request)]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


@contextmanager
def started(source: str | None) -> Iterator[Side]:
    """None stands for the working tree."""
    with tempfile.TemporaryDirectory() as folder:
        unpack(source or str(ROOT), Path(folder))
        command = [sys.executable, "-m", "bench.compare.worker"]
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(ROOT)}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, env=environment, text=True, **pipes) as process:
            try:
                yield Side(source or "the working tree", process)
            finally:
                process.kill()
