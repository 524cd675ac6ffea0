"""From NumPy code to kernels. Nothing here knows of integration.

`trace` records a function as a graph of the `ir`; `lower` turns the graph into loops; `cpu` and `cuda`
write the loops out, taking each operation's text from the table in `ir.ops`.
"""
