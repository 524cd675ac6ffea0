"""Python's control flow on a point's value.

A function that branches is rewritten (`rewrite`), as AutoGraph does (Moldovan et al. 2019), so that both sides of a
branch run, each for its own points, and their states are merged (`flow`, `merge`): the if-conversion of Allen et al.
1983. A loop that points leave one by one is traced once (`loops`). Where there is no source, or two states cannot be
merged, the whole function runs once for each path (`paths`). A test of the whole batch is a test of the point, whose
answer is in `doubt`.
"""
