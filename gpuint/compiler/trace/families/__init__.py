"""The distributions of `scipy.stats`, on traced arrays and on a GPU's.

The installed SciPy's own formulas are run (`standard`), on arrays that allow only what treats each element by itself
(`elements`). `substitutes` has those that SciPy writes in C++, or for one point at a time. `methods` adds loc, scale,
the support and parameters out of range.
"""

from gpuint.compiler.trace.families.normal import LOG_ROOT_TAU, normal_quantile

__all__ = ["LOG_ROOT_TAU", "normal_quantile"]
