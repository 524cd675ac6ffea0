"""Traced arrays: NumPy's functions, as formulas that add nodes to a graph."""
