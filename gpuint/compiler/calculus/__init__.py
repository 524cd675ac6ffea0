"""Automatic differentiation of a graph, before its loops are rolled: the derivative's trips then roll as any do."""
