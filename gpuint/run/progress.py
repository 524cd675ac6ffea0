"""The progress bar."""

import sys
import time
from typing import Any

DELAY = 2.0  # seconds before a bar appears by itself


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    def __init__(self, mode: bool | str) -> None:
        wanted = _watched() if mode == "auto" else mode
        self._from = time.monotonic() + DELAY * (mode == "auto") if wanted else None
        self._bar: Any = None

    @property
    def shown(self) -> bool:
        return self._from is not None and time.monotonic() >= self._from

    def show(self, done: int, total: int, estimate: str) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=total, initial=done, unit=" evaluations", unit_scale=True, leave=False, dynamic_ncols=True
            )
        self._bar.total = total
        self._bar.set_postfix_str(estimate, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
