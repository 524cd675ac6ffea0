"""The flags that choose among the fresh problems."""

import argparse
import re

from bench import fresh


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the choice of fresh problems")
    group.add_argument("--families", default="", metavar="REGEX", help=f"to search for in: {', '.join(fresh.FAMILIES)}")
    group.add_argument(
        "--problems", type=positive, metavar="N", help="a family: by default 200 for coverage, and 2 or 3 for times"
    )
    group.add_argument("--first", type=int, default=0, metavar="K", help="start at the Kth seed of the range")
    group.add_argument("--held-out", action="store_true", help="use the seeds kept for published figures")


def flags(options: argparse.Namespace) -> list[str]:
    """That would make the same choice."""
    given = {"--families": options.families, "--problems": options.problems, "--first": options.first}
    words = [word for flag, value in given.items() if value for word in (flag, str(value))]
    return [*words, *(flag for flag, given in [("--held-out", options.held_out), ("--quick", options.quick)] if given)]


def matching(families: list[str], options: argparse.Namespace) -> list[str]:
    chosen = [family for family in families if re.search(options.families, family)]
    if not chosen:
        raise SystemExit(f"--families {options.families!r} matches none of {', '.join(families)}.")
    return chosen


def seeds(options: argparse.Namespace, usual_count: int) -> range:
    return (fresh.HELD_OUT if options.held_out else fresh.WORKING)[options.first :][: options.problems or usual_count]


def names(options: argparse.Namespace, usual_count: int) -> list[str]:
    return fresh.names(matching(list(fresh.FAMILIES), options), seeds(options, usual_count))


def describe(options: argparse.Namespace, usual_count: int) -> str:
    chosen = seeds(options, usual_count)
    return f"Problems of the {'held-out' if options.held_out else 'working'} seeds {chosen[0]} to {chosen[-1]}."
