"""The numbers of a `Result`, from a reading."""

import math
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import scaled
from gpuint.estimation.reading import Form, Reading


def frozen(array: Any) -> Any:
    """A Python number, or an array that cannot be written to."""
    if np.ndim(array) == 0:
        return np.asarray(array).item()
    array = np.array(array)
    array.flags.writeable = False
    return array


def _whole(reading: Reading, form: Form, numbers: Array) -> Any:
    return frozen(reading.whole(numbers, form))


def _logarithms(reading: Reading, form: Form) -> dict[str, Any]:
    parts = 1 + form.complex
    mean, stderr, exponent = (
        numbers[0].reshape(parts, *form.shape) for numbers in (reading.mean, reading.stderr, reading.exponent)
    )
    common = np.where((mean != 0) | (stderr != 0), exponent, exponent.min()).max(axis=0)
    mean, stderr = (scaled(numbers, np.minimum(exponent - common, 0)) for numbers in (mean, stderr))
    value = mean[0] + 1j * mean[1] if form.complex else mean[0]
    size = np.abs(value)
    error = np.where(size > 0, np.hypot.reduce(np.abs(mean) / size * stderr, axis=0), stderr.max(axis=0))
    quantile = np.broadcast_to(reading.quantile, reading.mean.shape)[0].reshape(parts, *form.shape).max(axis=0)
    ends = [np.log(np.maximum(size + side * quantile * error, 0)) + common * math.log(2) for side in (-1, 0, 1)]
    return {
        "log_value": frozen(ends[1]),
        "log_stderr": frozen(np.where(size == 0, np.inf, error / size)),
        "log_interval": (frozen(ends[0]), frozen(ends[2])),
        "sign": frozen(np.where(size == 0, 0, value / size)),
    }


def numbers_of(reading: Reading, form: Form) -> dict[str, Any]:
    """The fields of a `Result` that a reading gives."""
    half, errors = reading.quantile * reading.stderr, reading.absolute(reading.stderr[:1])[0]
    return {
        "value": _whole(reading, form, reading.mean),
        "stderr": _whole(reading, form, reading.stderr),
        "interval": (_whole(reading, form, reading.mean - half), _whole(reading, form, reading.mean + half)),
        **_logarithms(reading, form),
        "cov": None if reading.correlation is None else frozen(reading.correlation * errors * errors[:, None]),
    }
