"""How time and memory grow with the points and with the dimension."""

import json
import subprocess
import sys
from typing import Any

from bench.harness import TURNS, Table

# In a process of its own, so that the peak memory and the compile time are this run's alone.
SCRIPT = """
import json, re, resource, sys, warnings
import llvmlite.binding, numpy as np, gpuint
warnings.simplefilter("ignore")
def peak():
    if sys.platform == "linux":  # where getrusage would include the parent's peak
        return int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
imports, dim, n, method = peak(), int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
f = lambda x: np.exp(-np.sum((x - 0.5) ** 2, axis=1) * (12 / dim))
run = lambda n, f=f: gpuint.integrate(f, [(0, 1)] * dim, method=method, n=n, engine="compiled", device="cpu", seed=1)
run(64, lambda x: x[:, 0])
cold = min(run(64, g).seconds for g in (f, lambda x: 2 * f(x), lambda x: 1 + f(x)))
results = [run(n) for _ in range(int(sys.argv[4]))]
from gpuint.problems.general import gaussian_mass
assert abs(results[0].value - gaussian_mass(12 / dim, 0.5) ** dim) < 8 * results[0].stderr
print(json.dumps([min(r.seconds / r.n_evals for r in results) * 1e9, cold, peak() - imports]))
"""


def measure(*args: Any) -> list[float]:
    """Of (dimension, points, method, repeats): ns a point, seconds to compile, and MiB above the imports."""
    return json.loads(
        subprocess.run([sys.executable, "-c", SCRIPT, *map(str, args)], check=True, capture_output=True).stdout
    )


def run(quick: bool) -> list[Table]:
    method = f"A Gaussian peak, compiled. Each row is a fresh process; times are the best of {TURNS}."
    table = Table("Growth", method, ["Method", "Dimension", "Points", "ns a point", "compile, s", "MiB above imports"])
    for name in ("mc",) if quick else ("mc", "qmc"):
        base = 1 << (18 if quick else 23)
        shapes = [(100, base), (100, 10 * base), (1000, base // 8)]
        small, long, wide = found = [measure(dim, n, name, 1 if quick else TURNS) for dim, n in shapes]
        for shape, row in zip(shapes, found, strict=True):
            table.add(name, *shape, *row)
        table.target(f"{name}: time for ten times the points", 10 * long[0] / small[0], 11, at_least=False)
        table.target(f"{name}: memory for ten times the points", long[2] / small[2], 1.1, at_least=False)
        table.target(f"{name}: time a point in ten times the dimension", wide[0] / small[0], 12, at_least=False)
        table.target(f"{name}: compile time in ten times the dimension", wide[1] / small[1], 2, at_least=False)
        table.target(f"{name}: MiB above imports", max(row[2] for row in found), 256, at_least=False)
    return [table]
