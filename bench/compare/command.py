"""Run a candidate version of gpuint beside a baseline, each in a warm process with one thread."""

import argparse
import json
import re
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

from tqdm import tqdm

from bench import fresh
from bench.compare import coverage, speed
from bench.compare.sides import RELEASED, Record, Side, started
from bench.fresh import selection
from bench.fresh.coverage import GOALS, RUNS, calls_for
from bench.fresh.trials import Call
from bench.harness import machine
from gpuint import problems

PROBLEMS = {"accuracy": 2, "coverage": RUNS}  # a family
CATALOGUE_RUNS = 5 * len(GOALS)  # for coverage, a problem


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench compare", description=__doc__)
    add = parser.add_argument
    add("measure", nargs="?", choices=list(PROBLEMS), default="accuracy")
    add("--baseline", default=RELEASED, metavar="SOURCE", help=f"a commit, or a folder with gpuint/ in it ({RELEASED})")
    add("--candidate", metavar="SOURCE", help="likewise (the working tree)")
    add("--catalogue", action="store_true", help="gpuint.problems, with each problem as a family")
    add("--seeds", type=selection.positive, default=3, metavar="N", help="runs a problem and goal, for accuracy (3)")
    add("--budgets", type=selection.positive, nargs="+", default=[15, 20], metavar="LOG2", help="(15 20)")
    add("--rows", action="store_true", help="also print each problem, with the method that each side chose")
    add("--save", type=Path, metavar="JSON", help="where both sides' runs go (results/compare-MEASURE.json)")
    add("--cached", type=Path, metavar="JSON", help="repeat the calls of a saved run, which --families can thin out")
    add("--cached-side", choices=["baseline", "candidate"], default="baseline", help="its side that is the baseline")
    selection.add_flags(parser)
    return parser


def _names(options: argparse.Namespace) -> list[str]:
    if not options.catalogue:
        return selection.names(options, PROBLEMS[options.measure])
    repeats = 1 if options.measure == "accuracy" else options.problems or CATALOGUE_RUNS
    return selection.matching(problems.names(), options) * repeats


def _run_all(side: Side, calls: list[Call], warm: bool) -> None:
    for call in tqdm(calls, side.record.source, leave=False, disable=None):
        side.run(call, warm)


def _run_both(options: argparse.Namespace) -> tuple[Record, Record]:
    names = _names(options)
    with started(options.baseline) as baseline, started(options.candidate) as candidate:
        if options.measure == "accuracy":
            budgets = [1 << power for power in set(options.budgets)]
            for name in tqdm(names, leave=False, disable=None):
                speed.measure([baseline, candidate], name, budgets, options.seeds)
        else:  # no time is measured, so the sides need not wait for each other
            with ThreadPoolExecutor(1) as pool:
                other = pool.submit(_run_all, baseline, calls_for(names), warm=False)
                _run_all(candidate, calls_for(names), warm=False)
                other.result()
    return baseline.record, candidate.record


def _run_beside_cached(options: argparse.Namespace) -> tuple[Record, Record]:
    """A shared machine has slow spells of some seconds, so each saved time is scaled by the yardsticks of its call."""
    saved = json.loads(options.cached.read_text())
    if saved["measure"] != options.measure:
        raise SystemExit(f"{options.cached} holds a comparison of {saved['measure']}, not of {options.measure}.")
    cached = Record.of(saved[options.cached_side])
    families = selection.matching(list({fresh.family_of(trial.call.problem): 0 for trial in cached.trials}), options)
    pairs = zip(cached.trials, cached.yardsticks, strict=True)
    kept = [(trial, then) for trial, then in pairs if fresh.family_of(trial.call.problem) in families]
    with started(options.candidate) as candidate:
        _run_all(candidate, [trial.call for trial, _ in kept], warm=options.measure == "accuracy")
    trials = [
        replace(trial, seconds=trial.seconds * now / then)
        for (trial, then), now in zip(kept, candidate.record.yardsticks, strict=True)
    ]
    return Record(cached.source, trials, candidate.record.yardsticks), candidate.record


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    path = options.save or Path("results", f"compare-{options.measure}{'-cached' * bool(options.cached)}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    baseline, candidate = _run_beside_cached(options) if options.cached else _run_both(options)
    path.write_text(
        json.dumps({"measure": options.measure, "baseline": asdict(baseline), "candidate": asdict(candidate)})
    )
    print(f"The candidate is {candidate.source} and the baseline {baseline.source}, on {machine()}\n")
    report = speed if options.measure == "accuracy" else coverage
    for table in report.tables(baseline.trials, candidate.trials, options.rows):
        print(table.markdown())
    for record in baseline, candidate:
        failures = Counter(re.sub(r"\s+", " ", trial.failure) for trial in record.trials if trial.failure)
        for message, count in failures.most_common():
            print(f"{count} calls of {record.source} failed with {message}", file=sys.stderr)
    return 0
