"""Write tests/data/format6.tar.xz and format6.json with the release whose checkpoints have format 6.

From the repository's root:

    mkdir -p build/released && git archive ecdc2b3 gpuint | tar -x -C build/released
    PYTHONPATH=build/released:. python tools/pin_checkpoints.py

The cases are in tests/legacy/calls.py. This script reaches into that release's internals, and runs with no other.
"""

import io
import json
import lzma
import math
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

import gpuint
from tests.legacy.calls import ADAPTING, ARCHIVE, CASES, ESTIMATING, FINISHED, RECORDS, Case

ADAPTERS = {"prepare", "try_quadrature", "warm_up"}  # the generators whose jobs stay out of the estimate
CUT_SHARE = 0.7  # of a job's blocks: no power of two, so that finished streams and open subtrees are both stored
LONG_TIMEOUT = 3600.0


class Killed(KeyboardInterrupt):
    pass


@dataclass
class SeenJob:
    phase: str
    spent_before: int
    evaluations: int
    blocks: int
    done: int  # evaluations in its finished blocks


def phase_of(steps: Any) -> str:
    """From the generators in which a method is suspended."""
    while steps is not None:
        if steps.gi_code.co_name in ADAPTERS:
            return ADAPTING
        steps = steps.gi_yieldfrom
    return ESTIMATING


@contextmanager
def watched(cut_job: int | None = None, by_timeout: bool = False) -> Iterator[list[SeenJob]]:
    """Lists a run's jobs, and stops it inside one: as a kill just after a save would, or as its timeout would."""
    drivers, local = import_module("gpuint.run.driver").Driver, import_module("gpuint.run.local").LocalWorkers
    follow, sums, tick, plan = drivers._follow, drivers.sums, drivers._tick, local.plan
    jobs: list[SeenJob] = []
    now = SimpleNamespace(steps=None, job=None)

    def follow_and_keep_steps(driver: Any, method: Any, goal: Any) -> Any:
        def steps(run: Any) -> Any:
            now.steps = method.steps(run)
            return now.steps

        return follow(driver, SimpleNamespace(steps=steps), goal)

    def list_and_sum(driver: Any, job: Any) -> Any:
        now.job, blocks = job, job.streams * job.blocks_a_stream
        jobs.append(SeenJob(phase_of(now.steps), driver.run.spent, job.evaluations, blocks, job.evaluations))
        return sums(driver, job)

    def plan_single_blocks(workers: Any, job: Any, left: int) -> tuple[int, int]:
        usual = plan(workers, job, left)
        return (1, 1) if len(jobs) - 1 == cut_job else usual

    def tick_or_stop(driver: Any, under_way: float = 0.0) -> None:
        done = driver.checkpoint.entries[-1].tree.done
        if len(jobs) - 1 == cut_job and done >= int(CUT_SHARE * jobs[-1].blocks):
            _, starts, stops = now.job.blocks(0, done).T
            jobs[-1].done = int((stops - starts).sum()) * now.job.plan.evaluations
            if not by_timeout:
                driver.checkpoint.save()
                raise Killed
            driver.began = -math.inf
        tick(driver, under_way)

    with (
        patch.multiple(drivers, _follow=follow_and_keep_steps, sums=list_and_sum, _tick=tick_or_stop),
        patch.object(local, "plan", plan_single_blocks),
    ):
        yield jobs


def run_case(case: Case, path: Path, cut_job: int | None) -> list[SeenJob]:
    path.unlink(missing_ok=True)
    if case.earlier:
        case.run(path, case.earlier, engine=case.engine)
    with watched(cut_job, case.timeout == "reached") as jobs, suppress(Killed):
        case.run(path, engine=case.engine, timeout=LONG_TIMEOUT if case.timeout else None)
    return jobs


def write_checkpoint(case: Case, path: Path) -> list[SeenJob]:
    """A whole run shows where to cut: late in the adaptation, or in the estimate's last job."""
    jobs = run_case(case, path, None)
    if case.cut is None:
        return jobs
    places = [index for index, job in enumerate(jobs) if job.phase == case.cut]
    places = [index for index in places if jobs[index].blocks > 1] or places
    return run_case(case, path, places[-1] if case.cut == ESTIMATING else places[2 * len(places) // 3])


def record_of(case: Case, path: Path, jobs: list[SeenJob]) -> dict[str, Any]:
    """What the file holds, and what it resumes to under the same call with no timeout."""
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("header.json"))
    if header["version"] != 6:
        raise RuntimeError(f"{gpuint.__file__} writes format {header['version']}, not 6.")
    content = header["content"]
    blocks_done = content["entries"][-1][2] if case.cut else 0
    under_way = jobs[-1] if case.cut else None
    if under_way and blocks_done >= under_way.blocks:
        raise RuntimeError(f"{path.stem} was not cut.")
    # A job that runs again at another scale starts from the same count, and is counted once.
    counted = {job.spent_before: job.evaluations for job in jobs if job.spent_before < content["spent"]}
    result, points_seen = case.run(shutil.copy(path, path.with_name("resumed.zip")))
    for words in case.path:
        if result.explain().count(words) < case.path.count(words):
            raise RuntimeError(f"{path.stem} did not take the path {words!r}:\n{result.explain()}")
    names = "value", "stderr", "n_evals", "method", "reliable", "converged"
    resumed = {name: getattr(result, name) for name in names}
    return {
        "state": "cut" if under_way else FINISHED,
        "cut_while": under_way and under_way.phase,
        "spent": content["spent"],
        "held": content["spent"] + (under_way.done if under_way else 0),
        "searched": content["spent"] - sum(counted.values()),  # outside jobs: a replay evaluates these again
        "job_under_way": under_way.evaluations if under_way else 0,
        "resumed": resumed | {"histograms": [h.values for h in result.histograms], "points_seen": points_seen},
    }


def as_json(numbers: Any) -> Any:
    array = np.asarray(numbers)
    return {"real": array.real.tolist(), "imag": array.imag.tolist()} if np.iscomplexobj(array) else array.tolist()


def main() -> None:
    if Path(gpuint.__file__).resolve().parents[1] == Path(__file__).resolve().parents[1]:
        raise SystemExit(f"gpuint comes from {gpuint.__file__}, not from the release.\n\n{__doc__}")
    records, packed = {}, io.BytesIO()
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=packed, mode="w") as archive:
        for name, case in CASES.items():
            path = Path(folder) / f"{name}.zip"
            records[name] = record_of(case, path, write_checkpoint(case, path))
            member = tarfile.TarInfo(path.name)
            member.size = path.stat().st_size
            archive.addfile(member, io.BytesIO(path.read_bytes()))
            print(f"{name}: {records[name]['held']:,} evaluations in {member.size:,} bytes")
    ARCHIVE.write_bytes(lzma.compress(packed.getvalue()))
    lines = [f"{json.dumps(name)}: {json.dumps(record, default=as_json)}" for name, record in records.items()]
    RECORDS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
