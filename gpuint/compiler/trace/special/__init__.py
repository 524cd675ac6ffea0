"""The functions of `scipy.special` that are formulas on tracers, and so the same on each target."""

from gpuint.compiler.trace.special import elliptic, faddeeva, gamma, incomplete, integrals, orthogonal, transforms
from gpuint.compiler.trace.special.bessel import functions as bessel
from gpuint.compiler.trace.special.evaluation import formula

_MODULES = gamma, incomplete, transforms, bessel, integrals, elliptic, orthogonal, faddeeva
UFUNCS = {ufunc: formula(function) for module in _MODULES for ufunc, function in module.FORMULAS.items()}
