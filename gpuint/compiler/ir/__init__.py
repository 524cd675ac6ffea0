"""The graph of one point's computation, and the table of its operations."""
