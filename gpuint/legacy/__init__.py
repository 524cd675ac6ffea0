"""Checkpoints of format 6, which hold the sums of each job, and no state.

Only the rules that wrote one can read it, so those are frozen here. They are replayed on the stored sums, compute no
job, and hand over today's state. This repeats live code on purpose, and is never improved.
"""

from gpuint.legacy.replay import restore

__all__ = ["restore"]
