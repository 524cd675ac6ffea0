"""List the traced functions: python -m tools.list_operations > docs/traced.txt"""

import cmath
import math
import textwrap
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.proxies import proxy, scalars, scientific, standins
from gpuint.compiler.proxies.libraries import linalg, stats
from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.tracer import Tracer

# Those of which every method is tested. Any other is traced as far as SciPy's formulas for it can be.
FAMILIES = """bernoulli beta betabinom binom cauchy chi chi2 expon exponnorm f fisk gamma genextreme genpareto geom
gumbel_l gumbel_r halfcauchy halfnorm hypergeom invgamma invgauss invweibull laplace logistic lognorm loguniform lomax
maxwell nbinom norm pareto poisson randint rayleigh skewnorm t triang truncnorm uniform weibull_min""".split()


def traced() -> list[Any]:
    """Every function of NumPy, SciPy and Python that is traced."""
    tables = Tracer.handlers, proxy.COMPOSITES, standins.FORMULAS, scientific.COMPOSITES, standins.FILLS
    found = [function for table in (*tables, scalars.MATH, scalars.OF_ITEMS) for function in table]
    return [*dict.fromkeys(filter(callable, found)), np.full]


def named(module: ModuleType, functions: list[Any]) -> set[str]:
    """Those that the module has under their own names."""
    return {f.__name__ for f in functions if getattr(module, getattr(f, "__name__", ""), None) is f}


def operations() -> str:
    groups = {
        "numpy": named(np, traced()),
        "numpy.linalg": named(np.linalg, traced()),
        "numpy, on complex numbers": named(np, [*Complex.handlers, *proxy.COMPOSITES]),
        "scipy.special": named(special, [*traced(), *Complex.handlers]),
        "scipy.linalg": set(linalg.FUNCTIONS["scipy.linalg"]),
        "scipy.stats": {*FAMILIES, "gmean"},
        "scipy.stats, densities alone": set(stats.MULTIVARIATE),
        "math": named(math, traced()),
        "cmath": named(cmath, traced()),
    }
    lines = (f"{group}: {', '.join(sorted(names))}" for group, names in groups.items())
    return "\n\n".join(textwrap.fill(line, 120, subsequent_indent="  ") for line in lines)


if __name__ == "__main__":
    print(operations())
