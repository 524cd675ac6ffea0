"""From an estimate of the kernel's columns to one of what the user asked for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import finite_or, scaled
from gpuint.estimation.rounding import with_error
from gpuint.names import Names

MAX_COVARIANCE = 16  # real components whose products a kernel sums. The covariances of more come from its streams
MAX_COV = 256  # in a result


@dataclass(frozen=True)
class Form:
    """The kernel's components: f's real parts, its imaginary parts, the controls, and a density's own integral."""

    shape: tuple[int, ...]
    complex: bool = False
    controls: tuple[float, ...] = ()  # their known values
    normalized: bool = False
    linked: int | None = None  # the last outputs whose covariances with the rest are kept, if not as usual
    names: Names | None = None  # if f returns a dict

    def label(self, output: int) -> str:
        place = output % math.prod(self.shape)
        return self.names.label(place) if self.names else str([int(i) for i in np.unravel_index(place, self.shape)])

    @property
    def outputs(self) -> int:
        return math.prod(self.shape) * (1 + self.complex)

    @property
    def anchors(self) -> int:
        """The last components, which every column is corrected by."""
        return len(self.controls) + self.normalized

    @property
    def components(self) -> int:
        return self.outputs + self.anchors

    @property
    def crossed(self) -> int:
        """With how many of the last components covariances are kept."""
        if self.linked is not None:
            return self.linked + self.anchors
        return self.components if self.components > 1 and self.outputs <= MAX_COVARIANCE else self.anchors

    def join(self, columns: Array) -> Array:
        """Real columns, along the last axis, as f's own shape and type."""
        if self.complex:
            joined = columns[..., : self.outputs // 2].astype(complex)
            joined.imag = columns[..., self.outputs // 2 :]
            columns = joined
        return columns.reshape(columns.shape[:-1] + self.shape)


@dataclass(frozen=True)
class Reading:
    """Row 0 is the whole, and each further row a histogram's slot; one column an output. In units of 2^exponent."""

    exponent: Array
    mean: Array
    stderr: Array
    floor: Array  # the part of row 0's error that is rounding
    correlation: Array  # between outputs, or None
    quantile: Array  # half the interval, in standard errors: for all, or for each
    doubts: tuple[str, ...]

    def brief(self) -> str:
        """The first output, for a note."""
        return with_error(float(self.mean[0, 0]), float(self.stderr[0, 0]), int(self.exponent[0, 0]))

    def _log_largest(self, numbers: Array) -> float:
        with np.errstate(divide="ignore"):
            return float((np.log(np.abs(numbers[0])) + math.log(2) * self.exponent[0]).max())

    def log_size(self) -> float:
        """Of the largest output."""
        return self._log_largest(self.mean)

    def log_error(self) -> float:
        """Of the largest standard error."""
        return self._log_largest(self.stderr)

    def whole(self, numbers: Array, form: Form) -> Array:
        """Row 0, in f's own shape and type."""
        return form.join(self.absolute(numbers[:1])[0])

    def absolute(self, numbers: Array) -> Array:
        with np.errstate(over="ignore"):
            return scaled(numbers, self.exponent[: len(numbers)])


def _floor(estimate: Estimate) -> Array:
    size = np.abs(estimate.mean)
    size[: estimate.components] = np.hypot(size[: estimate.components], np.sqrt(estimate.n * estimate.scatter))
    return estimate.rounding * size + estimate.unreached


def _controlled(estimate: Estimate, form: Form, floor: Array) -> tuple[Estimate, Array]:
    """Regression on the controls. The interval pays for the fitted coefficients, as in least squares."""
    k, skipped = len(form.controls), form.components - form.crossed
    rows = slice(form.outputs, form.outputs + k)
    columns = slice(rows.start - skipped, rows.stop - skipped)
    known = np.zeros(k) if form.normalized else scaled(form.controls, -estimate.exponent[rows])
    scale = np.sqrt(estimate.variance[rows] + floor[rows] ** 2) + 1e-300
    miss = (estimate.mean[rows] - known) / scale
    inverse = np.linalg.pinv(
        estimate.cross[rows, columns] / scale / scale[:, None] + np.diag((floor[rows] / scale) ** 2), 1e-10
    )
    link = estimate.cross[:, columns] / scale
    slope, surprise, df = link @ inverse, float(miss @ inverse @ miss), max(estimate.df - k, 1)
    inflation = (estimate.df + surprise) / df
    variance = np.maximum(estimate.variance - np.sum(slope * link, axis=1), 1e-14 * estimate.variance)
    cross = estimate.cross - slope @ (estimate.cross[rows] / scale[:, None])
    estimate = estimate.but(
        mean=estimate.mean - slope @ miss, variance=variance * inflation, cross=cross * inflation, df=df
    )
    if surprise > k * stdtrit(df, 1 - 1e-6) ** 2:
        estimate = estimate.doubting(
            f"the control is {surprise**0.5:.0f} standard errors from its known value. Check that value."
        )
    return estimate, floor + np.abs(slope) @ (floor[rows] / scale)


def _ratio(estimate: Estimate, form: Form, floor: Array) -> tuple[Estimate, Array]:
    """Every column over the last component, by the delta method."""
    last, crossed = form.components - 1, slice(form.components - form.crossed, form.components)
    norm = estimate.mean[last] or np.nan
    ratio, link, own = estimate.mean / norm, estimate.cross[:, -1], estimate.variance[last]
    variance = np.maximum(estimate.variance - 2 * ratio * link + ratio**2 * own, 1e-15 * estimate.variance)
    cross = estimate.cross - np.outer(link, ratio[crossed]) - np.outer(ratio, link[crossed] - own * ratio[crossed])
    exponent = estimate.exponent - estimate.exponent[last]
    estimate = estimate.but(exponent=exponent, mean=ratio, variance=variance / norm**2, cross=cross / norm**2)
    return estimate, (floor + np.abs(ratio) * floor[last]) / abs(norm)


def read(estimate: Estimate, form: Form, confidence: float, most_df: float = math.inf, luck: float = 1.0) -> Reading:
    floor, m = _floor(estimate), form.components
    # Replicates of a step function can tie by chance, and still all be off by one point's share.
    may_tie = estimate.may_tie and estimate.replicates is not None
    if may_tie and (tied := estimate.variance[:m] <= (1e-9 * estimate.peaks[0]) ** 2).any():
        variance = estimate.variance.copy()
        variance[:m][tied] = 4 * estimate.peaks[0][tied] ** 2
        estimate = estimate.but(variance=variance)
    if form.controls:
        estimate, floor = _controlled(estimate, form, floor)
    if form.normalized:
        estimate, floor = _ratio(estimate, form, floor)
    columns = estimate.exponent, estimate.mean, np.sqrt(estimate.variance + floor**2), floor
    exponent, mean, stderr, floor = (column.reshape(-1, m)[:, : form.outputs] for column in columns)
    correlation = np.ones((1, 1)) if m == 1 else None
    if 1 < m == form.crossed:
        scale = np.where(stderr[0] > 0, stderr[0], 1)
        correlation = estimate.cross[: form.outputs, : form.outputs] / scale / scale[:, None]
        np.fill_diagonal(correlation, 1)
    plain, wary = stdtrit([estimate.df, min(estimate.df, most_df)], (1 + confidence) / 2)
    quantile = float(max(luck * plain, wary)) if estimate.statistical else 1.0
    return Reading(exponent, mean, stderr, floor[0], correlation, quantile, estimate.doubts)


@np.errstate(all="ignore")
def spreads_of(estimate: Estimate, form: Form, reading: Reading) -> Array:
    """Rows, (k, outputs), whose columns have the outputs' correlations as dot products. None if those are not known."""
    if form.outputs == 1 or not estimate.statistical:
        return None
    if reading.correlation is not None:
        sizes, axes = np.linalg.eigh(finite_or(reading.correlation, 0))
        return (axes * np.sqrt(sizes * (sizes > 1e-14))).T
    if (rows := estimate.departures()) is None:
        return None
    own, controls = rows[:, : form.outputs], rows[:, form.outputs :][:, : len(form.controls)]
    if form.normalized:
        own = own - rows[:, -1:] * (estimate.mean[: form.outputs] / estimate.mean[form.components - 1])
    if form.controls:
        own = own - controls @ np.linalg.lstsq(controls, own)[0]
    return finite_or(own / np.linalg.norm(own, axis=0), 0)
