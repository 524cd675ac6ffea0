"""The calls, and the checks of their arguments."""
