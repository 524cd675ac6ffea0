"""The functions of `scipy.special` that are formulas on tracers, and so the same on each target."""

from gpuint.compiler.trace.special import gamma, incomplete, transforms
from gpuint.compiler.trace.special.evaluation import formula

UFUNCS = {
    ufunc: formula(function)
    for module in (gamma, incomplete, transforms)
    for ufunc, function in module.FORMULAS.items()
}
