"""Special functions."""

STARTS = {"special.stdtrit": ["2.5, m / 8"]}
