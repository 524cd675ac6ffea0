"""From NumPy code to kernels. Nothing here knows of integration.

`tracer` records a function as a `graph`; `lower` turns the graph into loops; `llvm` and `cuda`
write the loops out, taking each operation's text from the table in `ops`.
"""
