"""Engines turn blocks of a job into rows of sums. They know nothing of methods."""
