"""Whether an interval is to be trusted."""
