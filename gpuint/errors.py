"""Exceptions and warnings."""

import importlib
from types import ModuleType

UNDEFINED = (
    ArithmeticError,
    ValueError,
)  # as `math` and `linalg` raise, where NumPy gives NaN or infinity


class IntegrandError(ValueError):
    """The integrand returned something that cannot be integrated."""


class DeviceError(RuntimeError):
    """The device that was asked for cannot be used."""


class ConvergenceWarning(UserWarning):
    """A tolerance was not met, or the run was cut short."""


class ReliabilityWarning(UserWarning):
    """There is reason to doubt the interval."""


class DeviceWarning(UserWarning):
    """A GPU was expected to do the work, and the CPU does it."""


class Untraceable(Exception):
    """The function cannot be compiled, for the reason given. It can still run on arrays."""


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import `module`, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {name}: pip install {package or name}") from error
