"""Exceptions and warnings."""

import importlib
import sysconfig
import traceback
from pathlib import Path
from types import ModuleType

# As `math` and `linalg` raise, where NumPy gives NaN or infinity. No other error of a user's function may be hidden.
UNDEFINED = (ArithmeticError, ValueError)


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


def described(error: BaseException) -> str:
    """For an error that is not raised: its type, its text, and the last line of the user's own that led to it."""
    libraries = [str(Path(__file__).parent), *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))]
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(map(Path(frame.filename).is_relative_to, libraries))]
    last = (own or frames)[-1]
    return f"{error!r} at {Path(last.filename).name}, line {last.lineno}"


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import `module`, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {name}: pip install {package or name}") from error
