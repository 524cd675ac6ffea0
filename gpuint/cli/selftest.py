"""`gpuint selftest`: every method against a known value, and against NumPy on the CPU at the same seed."""

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np

import gpuint
from gpuint import backend, problems
from gpuint.maps.grid import why_no_vegas
from gpuint.problems import Problem


def cases() -> dict[str, tuple[Problem, Any, bool]]:
    """For each method: a problem, the method, and whether it adapts, so that rounding can change its points."""
    smooth, near = problems.get("expsum"), gpuint.Normal(np.full(5, 0.3), std=0.8)
    normal = gpuint.Density(lambda x: -0.5 * np.sum((x - 1) ** 2, axis=1), [(-np.inf, np.inf)] * 2)
    square = replace(smooth, name="a square", f=lambda x: x[:, 0] ** 2, domain=normal, value=2.0)
    line = replace(smooth, name="exp", f=np.exp, domain=(0, 1), value=math.e - 1)
    kink = replace(line, name="a kink", f=lambda x: np.abs(x[:, 0] - x[:, 1] / 3), domain=[(0, 1)] * 2, value=10 / 27)
    return {
        "mc": (problems.get("cos100"), "mc", False),
        "antithetic": (smooth, gpuint.MonteCarlo(antithetic=True), False),
        "stratified": (smooth, "stratified", False),
        "latin": (problems.get("keister25"), "stratified", False),
        "qmc": (problems.get("asian12"), "qmc", False),
        "quadrature": (smooth, gpuint.Quadrature(order=6), False),
        "tanh-sinh": (line, gpuint.Quadrature("tanh-sinh", 100), False),
        "cubature": (kink, "cubature", True),
        "lattice": (smooth, gpuint.Lattice("korobov2"), False),
        "importance": (smooth, gpuint.Importance(near), False),
        "laplace": (problems.get("glmm"), "laplace", False),
        "vegas sobol": (problems.get("gauss8"), gpuint.Vegas("sobol"), True),
        "vegas strata": (smooth, gpuint.Vegas("strata"), True),
        "miser": (smooth, "miser", True),
        "multichannel": (line, gpuint.Multichannel([(np.sqrt, lambda x: 2 * x), gpuint.Normal(0, std=1)]), True),
        "metropolis": (square, gpuint.Metropolis(chains=256), True),
        "auto": (problems.get("gauss8"), "auto", True),
    }


def mismatch(problem: Problem, adapts: bool, result: gpuint.Result, reference: gpuint.Result) -> str | None:
    if not abs(result.value - problem.value) <= 6 * math.hypot(result.stderr, problem.uncertainty):
        return f"{result.value} +/- {result.stderr:.2g} is not the known {problem.value}"
    room = 6 * math.hypot(result.stderr, reference.stderr) if adapts else 1e-10 * abs(problem.value)
    return None if abs(result.value - reference.value) <= room else f"{result.value} is not NumPy's {reference.value}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:1")
    parser.add_argument("--n", type=float, default=2**20, help="evaluations in each run")


def main(options: argparse.Namespace) -> int:
    device, failures = next((f"cuda:{number}" for number in backend.gpus(options.device)), "cpu"), 0
    print(f"{'method':14}{'problem':11}{'engine':10}{'device':8}{'M evals/s':>10}")
    for name, (problem, method, adapts) in cases().items():
        if isinstance(method, gpuint.Vegas) and (reason := why_no_vegas()):
            print(f"{name:14}not run, as {reason}")
            continue
        reference = problem.solve(method=method, n=options.n, seed=1, device="cpu", engine="arrays")
        for engine in ("compiled", "arrays")[: 1 + (device != "cpu")]:
            try:
                for _ in range(2):  # so that the rate leaves out compiling
                    result = problem.solve(method=method, n=options.n, seed=1, device=device, engine=engine)
                rate, fault = result.n_evals / result.seconds / 1e6, mismatch(problem, adapts, result, reference)
            except (gpuint.IntegrandError, RuntimeError) as error:
                rate, fault = math.nan, str(error)
            failures += fault is not None
            print(
                f"{name:14}{problem.name:11}{engine:10}{device:8}{rate:10.3g}  {f'FAILED: {fault}' if fault else 'ok'}",
                flush=True,
            )
    print(f"{failures} failed" if failures else "all passed")
    return int(failures > 0)
