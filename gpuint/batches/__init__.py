"""Many independent integrals in one call.

The items go through the same rounds side by side, as the streams of one job. One that proves hard, or that is in any
doubt, leaves them for a call of its own, which has every method and every check.
"""
