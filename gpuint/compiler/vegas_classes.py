"""Instances of vegas's `LBatchIntegrand` and `RBatchIntegrand`, and of their subclasses, as plain functions."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any


def _call(instance: Any, fcn: Any, *args: Any) -> Any:
    if instance.fcn is None and fcn is not None:  # vegas keeps it in a slot that copying and pickling leave empty
        instance.fcn = fcn
    return instance(*args)


def unwrapped(function: Any) -> Callable[..., Any]:
    """What a call of `function` runs. Anything that is not of these classes is returned as it is."""
    vegas = sys.modules.get("vegas")
    bases = (vegas.LBatchIntegrand, vegas.RBatchIntegrand) if vegas else ()
    found: Callable[..., Any] = function
    if not isinstance(function, bases):
        return found
    if all(type(function).__call__ is not base.__call__ for base in bases):
        found = partial(_call, function, function.fcn)
        found.__wrapped__ = function.__call__  # type: ignore[attr-defined]  # for its signature
        return found
    if function.fcn is None or function.fcn is function:
        raise TypeError(f"{type(function).__name__} wraps no function: pass it one, or define its __call__.")
    return unwrapped(function.fcn)
