"""From NumPy code to kernels. Nothing here knows of integration.

`trace` records a function as a graph of the `ir`; `lower` turns the graph into the loop level, `ir.loops`; `cpu` and
`cuda` print that, taking each operation's text from the table in `ir.ops`. `ir.interpreter` says what a graph means.
"""
