"""The command `gpuint`. Results go to standard output; progress and warnings to standard error."""

import argparse
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import gpuint
from gpuint import problems
from gpuint.cli import info, run, selftest

_EXIT_CODES = """exit codes:
  0 success   1 the self-test failed   2 a bad call, or an error in the integrand
  3 not converged   4 unreliable   130 interrupted"""


def _list_problems(_: argparse.Namespace) -> int:
    for problem in map(problems.get, problems.names()):
        print(f"{problem.name:20} {problem.value:<16.10g} {problem.summary}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gpuint", description=gpuint.__doc__, epilog=_EXIT_CODES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--version", action="version", version=f"gpuint {gpuint.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, action, add_arguments in [
        ("run", "integrate a catalogue problem or your own function", run.main, run.add_arguments),
        ("problems", "list the catalogue", _list_problems, None),
        ("info", "show versions and devices", info.main, None),
        ("selftest", "check every method on a device", selftest.main, selftest.add_arguments),
    ]:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(action=action)
        if add_arguments:
            add_arguments(command)
    return parser


def _attached(argv: Sequence[str]) -> list[str]:
    """With `--bounds -1:1` as `--bounds=-1:1`, since argparse would take that value for an option."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-(\.?\d|inf)", word, re.IGNORECASE):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _report(error: Exception) -> None:
    """With the lines of the user's own files that led to it, and none of ours."""
    ours = (str(Path(gpuint.__file__).parent), sys.prefix, sys.base_prefix, "<")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)]
    kind = f"{type(error).__name__}: " if frames or isinstance(error, SyntaxError) else ""
    print("".join(traceback.format_list(frames)) + f"gpuint: error: {kind}{error}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(_attached(sys.argv[1:] if argv is None else argv))
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"gpuint: warning: {message}", file=sys.stderr)
        try:
            return int(options.action(options))
        except KeyboardInterrupt as interrupt:
            so_far = getattr(interrupt, "result", None)
            print("gpuint: interrupted." + (f" So far:\n{so_far}" if so_far else ""), file=sys.stderr)
            return 130
        except Exception as error:  # the user's function may raise anything
            _report(error)
            return 2
