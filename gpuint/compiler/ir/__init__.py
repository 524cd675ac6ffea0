"""One point's computation as a graph and as loops, and the table of its operations."""
