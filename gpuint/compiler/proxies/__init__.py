"""What a user's function sees while it is traced. Each operation is exactly NumPy's, or it ends the trace.

The function gets a `proxy`, which stands for a `variable`: a traced value with a small plain *twin*. NumPy itself runs
each call on the twins first. So NumPy alone decides the result's type and dtype, whether it is a view, and whether the
call is an error; the tracers only compute its values. What depends on a point's value, such as an error from `math`,
is a *fault*: the kernel gives NaN there, and the audit lets NumPy decide.
"""
