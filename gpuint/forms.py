"""The forms that stored content must have, so that a damaged file is refused before anything is made of it."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np

COUNT, POSITIVE, SEED = range(1 << 64), range(1, 1 << 64), range(1 << 1024)


class Damaged(Exception):
    """What is wrong with a file's content."""


@dataclass(frozen=True)
class Maybe:
    form: Any


@dataclass(frozen=True)
class Numbers:
    """An array or a number, of one of NumPy's `kinds`. In a `shape`, None is any length but zero."""

    kinds: str = "f"
    shape: tuple[int | None, ...] | None = None

    def admit(self, item: Any) -> bool:
        if not isinstance(item, np.ndarray | np.generic | float) or np.asarray(item).dtype.kind not in self.kinds:
            return False
        if self.shape is None:
            return True
        lengths = zip(np.shape(item), self.shape, strict=False)
        return np.ndim(item) == len(self.shape) and all(n > 0 if want is None else n == want for n, want in lengths)


def ensure(condition: Any, fault: str) -> None:
    if not condition:
        raise Damaged(fault)


def check(item: Any, form: Any, where: str = "content") -> None:
    """Raise Damaged unless the item has the form.

    That is a type, a range, `Numbers` or `Maybe`; a tuple of forms, for a list of just those; `[form]`, for any list;
    a dict of forms, for one with just those names; or `{str: form}`, for any dict.
    """
    parts: dict[Any, Any] = {}
    if isinstance(form, Maybe):
        return None if item is None else check(item, form.form, where)
    if isinstance(form, dict):
        parts = dict.fromkeys(item, form[str]) if str in form and isinstance(item, dict) else form
        if fits := isinstance(item, dict):
            ensure(parts.keys() <= item.keys(), f"{where} lacks {sorted(parts.keys() - item.keys())}")
            ensure(item.keys() <= parts.keys(), f"{where} cannot have {reprlib.repr(item.keys() - parts.keys())}")
    elif isinstance(form, list | tuple):
        parts = dict(enumerate(form * len(item) if isinstance(form, list) and isinstance(item, list) else form))
        fits = isinstance(item, list) and len(item) == len(parts)
    elif isinstance(form, range):
        fits = isinstance(item, int | np.integer) and not isinstance(item, bool) and int(item) in form
    else:
        fits = form.admit(item) if isinstance(form, Numbers) else isinstance(item, form)
    if not fits:
        found = f"{item.dtype} of shape {item.shape}" if isinstance(item, np.ndarray) else reprlib.repr(item)
        raise Damaged(f"{where} cannot be {found}")
    for key, part in parts.items():
        check(item[key], part, f"{where}[{key!r}]")
