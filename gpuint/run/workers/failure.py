"""An exception on its way from a worker. Pickle alone drops its traceback, and garbles one with its own `__init__`."""

import pickle
import traceback
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle


class WorkerTraceback(Exception):
    """Shown as the cause of a worker's exception."""


def _without_init(kind: type[Exception], args: tuple[Any, ...]) -> Exception:
    return kind.__new__(kind, *args)


@dataclass(frozen=True)
class _Bare:
    """Unpickles as the exception, with no call of its `__init__`."""

    error: Exception
    attributes: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _without_init, (type(self.error), self.error.args), self.attributes


def _pickled(error: Exception) -> bytes:
    """In the first form that comes back with the same message, or else in one that comes back at all."""
    altered = b""
    for form in (error, _Bare(error, vars(error)), _Bare(error, {})):
        with suppress(Exception):  # a user's class may raise anything
            pickled: bytes = cloudpickle.dumps(form)
            if str(pickle.loads(pickled)) == str(error):
                return pickled
            altered = altered or pickled
    return altered or pickle.dumps(RuntimeError(f"a worker raised {error!r}, which cannot be pickled."))


@dataclass(frozen=True)
class Failure:
    pickled: bytes
    text: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(_pickled(error), "".join(traceback.format_exception(error)))

    def exception(self) -> Exception:
        try:
            error: Exception = pickle.loads(self.pickled)
        except Exception as obstacle:  # such as a module that only the worker has
            error = RuntimeError(f"a worker raised the exception above, which cannot be unpickled here ({obstacle}).")
        error.__cause__ = WorkerTraceback(f"\n{self.text}")
        return error
