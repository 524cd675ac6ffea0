"""Problems on the unit cube, and the integrators that gpuint is measured against."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import gpuint
from bench import fresh
from bench.speed import loops
from gpuint.maps import parse
from gpuint.points.unit import Unit

Outcome = tuple[float, float, float]  # evaluations, estimate, standard error
# Iterations, share of the budget and alpha: of the warm-up, then of the run. The best is taken for each problem.
VEGAS_SETUPS = [
    ((10, 1 / 3, 1.0), (10, 2 / 3, 0.5)),
    ((5, 1 / 2, 0.5), (5, 1 / 2, 0.5)),
    ((7, 0.3, 0.5), (3, 0.7, 0.1)),
]

# A cut makes 2^d regions. Beyond these dimensions, the first cut alone takes millions of evaluations.
CUBATURE_DIMENSIONS = {"gk21": range(1, 5), "genz-malik": range(2, 9)}


@cache
def on_cube(name: str) -> tuple[Callable[[Any], Any], int]:
    """With gpuint's own map for infinite limits, and principal components for paths."""
    from scipy.special import ndtri

    problem = fresh.get(name)
    f = (lambda x: np.exp(problem.f(x))) if problem.log else problem.f
    domain = parse.plain(problem.domain)
    if isinstance(domain, gpuint.BrownianMotion):
        domain = gpuint.BrownianMotion(domain.times, construction="pca")
    if isinstance(domain, gpuint.Box) and (domain.lower == 0).all() and (domain.upper == 1).all():
        return lambda u: f(u) + 0.0, domain.dim

    def mapped(u: Any) -> Any:
        u = np.clip(u, 2.0**-34, 1 - 2.0**-34)
        if hasattr(domain, "from_normals"):
            return f(domain.from_normals(ndtri(u))) + 0.0
        sample = domain(Unit(u, 1 - u))
        return (
            f(sample.x) * math.ldexp(*domain.volume) * (1 if sample.log_weight is None else np.exp(sample.log_weight))
        )

    return mapped, domain.dim


class _Batch:
    """Picklable, for vegas's worker processes."""

    fcntype = "lbatch"

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, x: Any) -> Any:
        return on_cube(self.name)[0](np.asarray(x))


def vegas_result(name: str, n: int, seed: int, nproc: int = 1, setup: int = 0) -> tuple[float, Any]:
    """As its manual advises: some iterations to warm up, which are thrown away, then some that count."""
    import gvar
    import vegas

    gvar.ranseed(seed + 1)
    dim = on_cube(name)[1]
    integrator = vegas.Integrator([[0, 1]] * dim, nproc=nproc, min_neval_batch=max((1 << 17) // dim, 1000))
    f = vegas.lbatchintegrand(_Batch(name))
    warm_up, result = (
        integrator(f, nitn=count, neval=int(n * share / count), alpha=alpha)
        for count, share, alpha in VEGAS_SETUPS[setup]
    )
    return warm_up.sum_neval + result.sum_neval, result


def vegas_run(name: str, n: int, seed: int, nproc: int = 1, setup: int = 0) -> Outcome:
    count, result = vegas_result(name, n, seed, nproc, setup)
    return count, result.mean, result.sdev


def qmc_quad_run(name: str, n: int, seed: int) -> Outcome:
    return loops.qmc_quad(*on_cube(name), seed, most=1 << 25)(n)


def qmcpy_run(name: str, n: int, seed: int) -> Outcome:
    """One randomised digital net, as QMCPy's default stopping rule uses, in chunks. It gives no error."""
    import qmcpy

    f, dim = on_cube(name)
    net, chunk = qmcpy.DigitalNetB2(dim, seed=seed, order="GRAY"), min(n, 1 << int(math.log2((1 << 19) / dim)))
    return n, sum(f(net(n_min=start, n_max=start + chunk)).sum() for start in range(0, n, chunk)) / n, math.nan


def cubature_rules(name: str) -> list[str]:
    return [rule for rule, dimensions in CUBATURE_DIMENSIONS.items() if on_cube(name)[1] in dimensions]


def cubature_run(name: str, n: int, seed: int, rule: str) -> Outcome:
    """SciPy's adaptive cubature, with as many cuts as about n evaluations pay for. It has no use for a seed."""
    from scipy.integrate import cubature

    f, dim = on_cube(name)
    nodes = 21**dim if rule == "gk21" else 2**dim + 2 * dim**2 + 2 * dim + 1
    cuts = n // (nodes * 2**dim)
    atol = 0 if cuts else math.inf  # it makes one cut even where none is allowed
    found = cubature(f, np.zeros(dim), np.ones(dim), rule=rule, rtol=0, atol=atol, max_subdivisions=cuts)
    return n, float(found.estimate), float(found.error)
