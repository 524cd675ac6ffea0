"""Checks of an estimate, which evaluate f where no sample went."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gpuint.deadline import OutOfTime
from gpuint.errors import UNDEFINED, described
from gpuint.estimation.state import Run


@contextmanager
def checking(run: Run, for_what: str) -> Iterator[None]:
    """f may be undefined there, which ends the check. Any other error is kept, for the result to report.

    To raise it would lose the estimate. And more points cannot settle it, so it changes no job.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except UNDEFINED:
        pass
    except OutOfTime:
        if not run.ending:
            raise
        run.failures.setdefault("time", f"no time was left to check for {for_what}, so the interval may be too narrow.")
    except Exception as error:
        run.failures.setdefault(
            type(error).__name__,
            f"the check for {for_what} failed, at points that the sample did not reach: {described(error)}. "
            "Mend that, or return NaN where the function is undefined.",
        )
