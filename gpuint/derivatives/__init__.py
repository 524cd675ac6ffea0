"""Derivatives of an integral by f's `args`: a second run on the estimate's points, with a column for each."""
