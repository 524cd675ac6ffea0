"""Run the benchmarks, and write JSON, Markdown and plots. `python -m bench compare` sets two versions side by side."""

import argparse
import importlib
import shlex
import sys
import warnings
from pathlib import Path

from bench.fresh import selection
from bench.harness import ROOT, write

USUAL = ("throughput", "growth", "accuracy", "methods", "errors", "cluster", "gpu")
OTHERS = ("fresh-accuracy", "fresh-coverage", "coverage", "textbook", "rules", "multilevel")
OTHERS += ("control-flow", "batches", "derivatives", "upkeep", "kernels", "launches", "overhead")
QUICK = ("throughput", "growth", "gpu")
ELSEWHERE = {"fresh-accuracy": "fresh.accuracy", "fresh-coverage": "fresh.coverage", "textbook": "textbook.trial"}
# The rest are in speed/.
ELSEWHERE |= {part: part for part in ("accuracy", "methods", "errors", "coverage", "rules", "multilevel")}


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(USUAL)} (the default), {', '.join(OTHERS)}"
    )
    parser.add_argument(
        "--quick", action="store_true", help="short runs and fewer peers: a check that all works, not a measurement"
    )
    parser.add_argument(
        "--brief", action="store_true", help="for the part gpu: fewer and shorter runs, for five minutes"
    )
    parser.add_argument(
        "--out", type=Path, help="the folder to write to: by default bench/results, or results for a trial run"
    )
    selection.add_flags(parser)
    options = parser.parse_args()
    if unknown := set(options.parts) - {*USUAL, *OTHERS}:
        parser.error(f"there is no part {unknown.pop()!r}")
    return options


def _folder(part: str, options: argparse.Namespace) -> Path:
    """A trial run leaves the published tables alone."""
    is_trial = options.quick or (part.startswith("fresh-") and bool(options.families or not options.held_out))
    return options.out or (Path("results") if is_trial else ROOT / "bench" / "results")


def main() -> int:
    if sys.argv[1:2] == ["compare"]:
        return importlib.import_module("bench.compare.command").main(sys.argv[2:])
    options = _parse()
    warnings.simplefilter("ignore")
    missed = []
    for part in options.parts or (QUICK if options.quick else USUAL):
        print(f"{part}:", flush=True)
        module = importlib.import_module("bench." + ELSEWHERE.get(part, f"speed.{part.replace('-', '_')}"))
        if part.startswith("fresh-"):
            tables, flags = module.run(options), selection.flags(options)
        elif part == "gpu" and options.brief:
            tables, flags = module.run(options.quick, brief=True), ["--brief"]
        else:
            tables, flags = module.run(options.quick), []
        write(_folder(part, options), part, shlex.join([part, *flags]), tables)
        if hasattr(module, "draw"):
            module.draw(tables, _folder(part, options))
        missed += [name for table in tables for name in table.missed()]
    return int(bool(missed) and not options.quick)


if __name__ == "__main__":
    sys.exit(main())
