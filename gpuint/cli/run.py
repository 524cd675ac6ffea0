"""`gpuint run`."""

import argparse
import ctypes
import json
import os
import runpy
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuint import checks, problems
from gpuint.api.calls import integrate
from gpuint.methods.names import METHODS
from gpuint.result import Result

_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "method": (str, ", ".join(METHODS)),
    "n": (float, "the budget of evaluations, such as 1e9"),
    "rtol": (float, "relative tolerance (1e-3 if there is no n or atol)"),
    "atol": (float, "absolute tolerance"),
    "timeout": (float, "seconds"),
    "confidence": (float, "of the interval (0.95)"),
    "seed": (int, "repeats a run"),
    "device": (
        lambda text: text.split(",") if "," in text else text,
        "auto, cpu, cuda, or a list such as cuda:0,cuda:1",
    ),
    "engine": (str, "auto, compiled or arrays"),
    "dtype": (str, "float64 or float32"),
    "threads": (int, "on the CPU"),
    "on_nan": (str, "raise or zero"),
    "checkpoint": (str, "a file to save to and resume from"),
}
_JSON = """value stderr interval confidence log_value log_stderr log_interval sign converged reliable warnings
    n_evals n_nan method device engine seed seconds""".split()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="PROBLEM", help="a name from `gpuint problems`, or file.py:function")
    parser.add_argument(
        "--bounds", help="limits for a function, as in --bounds -1:1,0:inf. One pair gives x of shape (n,)"
    )
    parser.add_argument("--dim", type=int, help="repeat one pair of limits on this many axes")
    parser.add_argument("--log", action="store_true", help="the function returns the logarithm of the integrand")
    parser.add_argument(
        "--vectorized", action=argparse.BooleanOptionalAction, default=True, help="it takes a batch of points"
    )
    parser.add_argument("--unpack", action="store_true", help="it takes one argument an axis, in the order of --bounds")
    for name, (kind, summary) in _OPTIONS.items():
        parser.add_argument(*dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]), type=kind, help=summary)
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="by default, after two seconds in a terminal"
    )
    parser.add_argument("--explain", action="store_true", help="say why this method and engine")
    parser.add_argument("--json", action="store_true", help="print JSON, in which a number that is not finite is null")
    parser.add_argument("--plot", metavar="FILE", type=Path, help="draw the convergence to this file")


def _limits(text: str | None, dim: int | None) -> Any:
    try:
        pairs = [(float(low), float(high)) for low, high in (pair.split(":") for pair in (text or "").split(","))]
    except ValueError:
        raise ValueError(
            f"--bounds is {text or 'missing'}: pass low:high for each axis, as in --bounds -1:1,0:inf."
        ) from None
    if dim is None:
        return pairs if len(pairs) > 1 else pairs[0]
    if len(pairs) not in (1, checks.whole("--dim", dim, 1, checks.MAX_DIMENSION)):
        raise ValueError(f"--bounds has {len(pairs)} pairs and --dim is {dim}: pass one pair, or leave --dim out.")
    return pairs * (dim // len(pairs))


def _function(target: str) -> Any:
    file, _, name = target.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"there is no file.py:function in {target!r}: check the path, and name the function.")
    sys.path.insert(0, str(Path(file).resolve().parent))  # as for a script, so that it finds its neighbours
    names = runpy.run_path(file)
    if not callable(names.get(name)):
        found = [key for key, value in names.items() if getattr(value, "__module__", None) == names["__name__"]]
        raise ValueError(f"{file} has no function {name!r}. It has: {', '.join(found) or 'none'}.")
    return names[name]


def _plain(x: Any) -> Any:
    """As strict JSON can hold it."""
    if isinstance(x, tuple | np.ndarray):
        return [_plain(item) for item in (x.tolist() if isinstance(x, np.ndarray) else x)]
    if isinstance(x, list):
        return _plain(tuple(x))
    if isinstance(x, dict):
        return {name: _plain(item) for name, item in x.items()}
    if isinstance(x, complex):
        return {"real": _plain(x.real), "imag": _plain(x.imag)}
    return None if isinstance(x, float) and not np.isfinite(x) else x


def _drawer(path: Path) -> Callable[[Result, float | None], None]:
    """Fails now, not after a long run, if the picture cannot be made."""
    from gpuint import plot

    figure = plot._matplotlib("figure").Figure(layout="constrained")
    if not path.parent.is_dir() or path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot is {path}: pass a .png, .svg or .pdf file in a folder that exists.")

    def draw(result: Result, truth: float | None) -> None:
        plot.convergence(result, figure.subplots(), truth=truth)
        figure.savefig(path)

    return draw


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """For the user's code, its C libraries and its subprocesses: standard output is for the result alone."""
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(stdout, 1)
        os.close(stdout)


def _problem(options: argparse.Namespace) -> tuple[Callable[..., Result], float | None]:
    """The call, and its value if that is known."""
    if ":" in options.target or options.target.endswith(".py"):
        f, limits = _function(options.target), _limits(options.bounds, options.dim)
        return partial(
            integrate, f, limits, log=options.log, vectorized=options.vectorized, unpack=options.unpack
        ), None
    problem = problems.get(options.target)
    if options.bounds or options.dim is not None or options.log or options.unpack or not options.vectorized:
        raise ValueError(
            f"{problem.name} has its own domain and form: "
            "leave out --bounds, --dim, --log, --unpack and --no-vectorized."
        )
    return problem.solve, problem.value


def main(options: argparse.Namespace) -> int:
    given = {name: value for name in (*_OPTIONS, "progress") if (value := getattr(options, name)) is not None}
    with _printing_to_stderr():
        solve, known = _problem(options)
        draw = options.plot and _drawer(options.plot)
        result = solve(**given)
    quiet = replace(result, warnings=())  # those have gone to standard error
    if options.json:
        extras = {"known": known} | ({"explain": quiet.explain()} if options.explain else {})
        print(json.dumps({name: _plain(getattr(result, name)) for name in _JSON} | extras, allow_nan=False))
    else:
        lines = [repr(quiet), *([] if known is None else [f"known value {known:.12g}"])]
        print("\n".join(lines + quiet.explain().splitlines()[1:] * options.explain))
    if draw:
        draw(result, known)
    return 4 if not result.reliable else 0 if result.converged else 3
