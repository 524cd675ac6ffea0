"""From values to sums, and from sums to an estimate that knows how far to trust itself."""
