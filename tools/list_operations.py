"""Print the list of traced operations for docs/tracing.md: python -m tools.list_operations"""

import math
import textwrap

import numpy as np
from scipy import special

from gpuint.compiler import families, standins
from gpuint.compiler.complexes import Complex
from gpuint.compiler.tracer import Tracer


def operations() -> str:
    def named(module: object, functions: list[object]) -> set[str]:
        names = {getattr(function, "__name__", ""): function for function in functions}
        return {name for name in names if any(getattr(module, name, None) is function for function in functions)}

    real, makers = [*Tracer.handlers, *standins.FORMULAS], {"zeros", "ones", "empty", "full"}
    groups = {
        "numpy": named(np, real) | makers,
        "numpy.linalg": named(np.linalg, real),
        "numpy, on complex numbers": named(np, [*Complex.handlers]),
        "scipy.special": named(special, real),
        "scipy.stats densities": {*families.FAMILIES, "multivariate_normal"},
        "math": named(math, real),
    }
    lines = (f"- **{group}**: {', '.join(sorted(names))}" for group, names in groups.items())
    return "\n".join(textwrap.fill(line, 120, subsequent_indent="  ") for line in lines)


if __name__ == "__main__":
    print(operations())
