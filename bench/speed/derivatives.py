"""A value with 50 derivatives, beside the value alone and beside JAX's `grad`."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy.special import ndtr

import gpuint
from bench.harness import FULL, QUICK, Contestant, Table, cores, installed, rates, ratio
from bench.speed.loops import double_jax, summary, tuned
from bench.speed.throughput import ours

SPOTS, STRIKE, VOLATILITY = np.linspace(80, 120, 50), 100.0, 0.2
_D = np.log(SPOTS / STRIKE) / VOLATILITY + VOLATILITY / 2
VALUE, DELTAS = float(np.sum(SPOTS * ndtr(_D) - STRIKE * ndtr(_D - VOLATILITY))), ndtr(_D)  # Black and Scholes


def calls(z: Any, spots: Any, xp: Any = np) -> Any:
    return xp.maximum(spots * xp.exp(VOLATILITY * z - VOLATILITY**2 / 2) - STRIKE, 0).sum(axis=1)


def _check(deltas: Any, count: int) -> None:
    if np.abs(deltas - DELTAS).max() > 6 / count**0.5:  # a delta's variance is under 1
        raise AssertionError(f"the deltas are {deltas}, and the truth is {DELTAS}")


def _solve(**options: Any) -> gpuint.Result:
    result = gpuint.expect(calls, gpuint.Normal.standard(len(SPOTS)), args=(SPOTS,), method="mc", **options)
    if result.grad:
        _check(result.grad[0].value, result.n_evals)
    return result


def by_jax() -> Contestant:
    jax = double_jax()

    def total(spots: Any, z: Any) -> Any:
        values = calls(z, spots, jax.numpy)
        return values.sum(), values @ values

    def loop(chunk: int) -> Contestant:
        def step(sums: Any, key: Any) -> Any:
            both, deltas = jax.value_and_grad(total, has_aux=True)(SPOTS, jax.random.normal(key, (chunk, len(SPOTS))))
            return sums + jax.numpy.concatenate([jax.numpy.stack(both), deltas]), None

        @jax.jit
        def scan(seed: Any) -> Any:
            return jax.lax.scan(step, np.zeros(2 + len(SPOTS)), jax.random.split(jax.random.key(seed), 8))[0]

        def run(n: int) -> tuple[float, float, float]:
            scans, cpu = max(n // (8 * chunk), 1), jax.devices("cpu")[0]
            with ThreadPoolExecutor(cores()) as pool:
                sums = sum(pool.map(lambda seed: np.asarray(scan(jax.device_put(seed, cpu))), range(scans)))
            _check(sums[2:] / (count := scans * 8 * chunk), count)
            return summary(count, *sums[:2])

        return run

    return tuned(loop, [1 << 8, 1 << 10, 1 << 12], 1 << 17)


def run(quick: bool) -> list[Table]:
    effort = QUICK if quick else FULL
    contestants = {"value": ours(_solve), "value and deltas": ours(_solve, grad=True)}
    found = rates(contestants | {"JAX": by_jax() if installed("jax") and not quick else None}, (VALUE, 0), effort)
    method = f"{effort.method} Only gpuint gives each delta an error."
    table = Table("50 calls and their deltas, by mc on all cores", method, ["", "rate", "first call, seconds"])
    for name, numbers in found.items():
        table.add(name, *numbers)
    alone, both, peer = (rate for rate, _ in found.values())
    table.target("the time with 50 derivatives over that without", ratio(alone, [both]), 5, at_least=False)
    table.target("over JAX's rate", ratio(both, [peer]), 3)
    return [table]
