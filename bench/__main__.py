"""Run the benchmarks, and write JSON, Markdown and plots."""

import argparse
import importlib
import sys
import warnings
from pathlib import Path

from bench.harness import write

USUAL = ("throughput", "growth", "accuracy", "methods", "errors", "cluster", "gpu")
OTHERS = ("coverage", "upkeep", "kernels")
QUICK = ("throughput", "growth", "gpu")


def main() -> int:
    if sys.argv[1:2] == ["compare"]:
        return importlib.import_module("bench.compare.command").main(sys.argv[2:])
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(USUAL)} (the default), {', '.join(OTHERS)}"
    )
    parser.add_argument(
        "--quick", action="store_true", help="short runs and fewer peers: a check that all works, not a measurement"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*USUAL, *OTHERS}:
        parser.error(f"there is no part {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    missed = []
    for part in options.parts or (QUICK if options.quick else USUAL):
        print(f"{part}:", flush=True)
        module = importlib.import_module(f"bench.{part}")
        tables = module.run(options.quick)
        write(options.out, part, tables)
        if hasattr(module, "draw"):
            module.draw(tables, options.out)
        missed += [name for table in tables for name in table.missed()]
    return int(bool(missed) and not options.quick)


if __name__ == "__main__":
    sys.exit(main())
