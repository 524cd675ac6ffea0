"""An error of f in a check ends the check, and changes no job."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np


class FailedChecks:
    @contextmanager
    def checking(self, for_what: str) -> Iterator[None]:
        with suppress(Exception), np.errstate(all="ignore"):
            yield
