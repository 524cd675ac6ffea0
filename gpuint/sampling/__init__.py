"""Draws from a density."""

from gpuint.sampling.draws import sample

__all__ = ["sample"]
