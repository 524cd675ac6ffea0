"""The name under which pickles know this class."""

from gpuint.estimation.histogram import FilledHistogram

__all__ = ["FilledHistogram"]
