"""Which of the textbook integrands compile as written, and what a first call costs with and without compiling."""

import math
import multiprocessing
import os
import tempfile
import warnings
from typing import Any, NamedTuple

import gpuint
from bench.harness import Table, over
from bench.textbook import CASES, Case

TIMEOUT = 20
METHOD = (
    f"Each call is the first of its process, with the default method and tolerance, seed 1 and timeout={TIMEOUT}. "
    '"auto" starts with an empty cache on disk, and "again" is a second process with what that left. Miss is the '
    "largest distance of the four results from the known value, in standard errors."
)


class Call(NamedTuple):
    seconds: float
    miss: float
    engine: str
    kernels: int  # in the cache on disk, afterwards


def _solve(case: Case, **options: Any) -> gpuint.Result:
    options |= {"vectorized": case.vectorized, "seed": 1, "timeout": TIMEOUT, "device": "cpu"}
    if case.limits is not None:
        return gpuint.integrate(case.f, case.limits, **options)
    law = gpuint.Normal.standard(case.distribution) if isinstance(case.distribution, int) else case.distribution
    return gpuint.expect(case.f, law, **options)


def _call(number: int, engine: str, cache: str) -> Call | str:
    """Or why the integrand does not compile."""
    os.environ["GPUINT_CACHE"], case = cache, CASES[number]
    warnings.simplefilter("ignore")
    try:
        result = _solve(case, engine=engine)
    except gpuint.IntegrandError as error:
        if "cannot be compiled" not in str(error):
            raise
        return str(error)
    miss = abs(result.value - case.value) / math.hypot(result.stderr, case.uncertainty, 1e-12 * case.value)
    return Call(result.seconds, miss, result.engine, len(os.listdir(cache)) if cache else 0)


def run(quick: bool) -> list[Table]:
    columns = ["Integrand", "compiles", "miss", "arrays, s", "auto, s", "again, s", "auto's engine", "compiled, s"]
    table, slack, fresh = Table("Sixty textbook integrands", METHOD, columns), [], 0
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    with context.Pool(1, maxtasksperchild=1) as pool:
        for number in range(0, len(CASES), 20 if quick else 1):
            with tempfile.TemporaryDirectory() as cache:
                ways = ("arrays", ""), ("auto", cache), ("auto", cache), ("compiled", "")
                arrays, auto, again, forced = calls = [pool.apply(_call, (number, *way)) for way in ways]
            if refused := isinstance(forced, str):
                print(f"  {forced}")
            miss = max(call.miss for call in calls if isinstance(call, Call))
            times = arrays.seconds, auto.seconds, again.seconds, auto.engine, None if refused else forced.seconds
            table.add(CASES[number].name, "no" if refused else "yes", miss, *times)
            slack.append(auto.seconds / (1.5 * arrays.seconds + 0.5))
            fresh += again.kernels - auto.kernels
    table.target("share that compile as written", sum(row[1] == "yes" for row in table.rows) / len(table.rows), 0.9)
    table.target("largest miss", max(row[2] for row in table.rows), 5, at_least=False)
    table.target("auto's first call over 1.5 times that of arrays plus 0.5 s, most", over(max, slack), 1, False)
    table.target("kernels that second processes compiled", fresh, 0, at_least=False)
    return [table]
