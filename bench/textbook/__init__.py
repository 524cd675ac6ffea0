"""Sixty integrands from physics, finance and statistics, in the style of working scientists' code.

They were written by a model, without regard to the tracer. The formulas come from the sources named in the docstrings,
which are cited from memory; parameters and data are illustrative unless a comment says otherwise. Every value was
checked against a scrambled Sobol estimate made with NumPy and SciPy alone.
"""

from . import bayes, matter, options, particles, risk, statistics
from .case import Case

CASES: list[Case] = [*particles.CASES, *matter.CASES, *options.CASES, *risk.CASES, *bayes.CASES, *statistics.CASES]

__all__ = ["CASES", "Case"]
