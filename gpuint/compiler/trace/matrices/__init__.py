"""Linear algebra on matrices that depend on the point, entry by entry, so that all stays in registers."""
