"""Multilevel Monte Carlo: an ordinary run for each level, and a rule for which of them to extend next."""

from gpuint.api.multilevel.call import multilevel

__all__ = ["multilevel"]
