"""Checks of an estimate, which evaluate f where no sample went."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gpuint.errors import UNDEFINED, described


class FailedChecks:
    """f may be undefined there, which ends the check. Any other error is kept, for the result to report.

    To raise it would lose the estimate. And more points cannot settle it, so it changes no job.
    """

    def __init__(self) -> None:
        self._failures: dict[type[Exception], str] = {}

    @contextmanager
    def checking(self, for_what: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except UNDEFINED:
            pass
        except Exception as error:
            self._failures.setdefault(
                type(error),
                f"the check for {for_what} failed, at points that the sample did not reach: {described(error)}. "
                "Mend that, or return NaN where the function is undefined.",
            )

    def doubts(self) -> tuple[str, ...]:
        """The first error of each type, however many checks met one."""
        return tuple(self._failures.values())
