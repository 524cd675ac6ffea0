"""The probability that a normal or Student's t vector lies in a box."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from gpuint import checks, units
from gpuint.api.calls import integrate
from gpuint.batches.marks import Batch
from gpuint.compiler.primitives import Array, unfold
from gpuint.compiler.proxies.entry import TracedArgument
from gpuint.compiler.user import Formula
from gpuint.gaussian import mixing
from gpuint.gaussian.tilting import NARROW, ordered, saddle, truncated, unless_narrow
from gpuint.maps.normal import principal_root
from gpuint.result import Result

_FAR = 30.0  # standard deviations, past which ndtr nears underflow


@dataclass(frozen=True)
class _Conditioning(Formula):
    """Genz's integrand, in logarithms: each variable in turn is drawn within its limits, given those before it.

    A box is its lower limits, upper limits and shifts, and under Student's t the proposal of the scale. Those of a
    stack come as arguments.
    """

    links: Array
    one_sided: bool
    far: bool
    narrow: bool  # as any box is under Student's t, at a small scale
    df: float | None
    box: tuple[Array, ...]

    def _draw(self, centre: Array, u: Array, low: Array, high: Array, shift: Array) -> tuple[Array, Array]:
        b, precision = high - shift - centre, np.finfo(u.dtype)
        tiny = float(precision.tiny)
        if self.one_sided and not self.far:
            mass = ndtr(b)
            z, log_mass = ndtri(np.maximum(u * mass, tiny)), np.log(mass)
        else:
            a = low - shift - centre
            flip = np.where(b > -a, -1.0, 1.0)  # to the lower tail, where ndtr keeps its relative accuracy
            a, b, u = np.minimum(flip * a, flip * b), np.maximum(flip * a, flip * b), np.where(flip < 0, 1 - u, u)
            if self.far:
                share = -np.expm1(log_ndtr(a) - log_ndtr(b))
                z, log_mass = flip * ndtri_exp(log_ndtr(b) + np.log1p((u - 1) * share)), log_ndtr(b) + np.log(share)
            else:
                mass = ndtr(b) - ndtr(a)
                z, log_mass = flip * ndtri(np.maximum(ndtr(a) + u * mass, tiny)), np.log(mass)
            if self.narrow:
                log_mass = unless_narrow(log_mass, high - low, (a + b) / 2)
        if self.df is not None and not self.far:  # a large one leaves masses that underflow, in each engine differently
            log_mass = np.where(log_mass > math.log(tiny), log_mass, -np.inf)
        return z + shift, log_mass - shift * (z + shift / 2)

    def __call__(self, u: Array, *item: Any) -> Array:
        low, high, shifts, *proposal = self.box or [x.value if isinstance(x, TracedArgument) else x for x in item]
        if self.df is None:
            return unfold(self._draw, self.links, u, low, high, shifts)
        scale, log_weight = mixing.draw(u[:, 0], proposal[0], self.df)
        return log_weight + unfold(
            self._draw, self.links, u[:, 1:], scale[:, None] * low, scale[:, None] * high, shifts
        )


def _degrees(df: Any) -> float | None:
    """None for a normal vector."""
    if df is None or (isinstance(df, float | np.floating) and df == math.inf):
        return None
    return checks.number("df", units.pure("df", df), mixing.LEAST_DF, mixing.MOST_DF, closed=True)


def _limits(given: dict[str, Any], size: int) -> tuple[Array, Array]:
    """About the mean, both of shape (d,) or both of shape (boxes, d)."""
    arrays = {name: checks.floats(name, value, infinite=name != "mean") for name, value in given.items()}
    for name, array in arrays.items():
        if array.ndim > 2 or array.shape[-1:] not in ((), (size,)) or not array.size:
            raise ValueError(
                f"{name} has shape {array.shape}: pass one number, or {size} of them, or a stack of shape (m, {size})."
            )
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim == 2}
    if len(set(lengths.values()) - {1}) > 1:
        found = ", ".join(f"{length:,} in {name}" for name, length in lengths.items())
        raise ValueError(f"the stacks have unequal lengths ({found}): give each one row for each box.")
    low, high, _ = np.broadcast_arrays(*(arrays[name] - arrays["mean"] for name in ("lower", "upper")), np.zeros(size))
    if (low > high).any():
        *box, axis = np.argwhere(low > high)[0]
        raise ValueError(f"lower is above upper on axis {axis}{f' of box {box[0]}' if box else ''}: swap them.")
    return low, high


def _prepared(low: Array, high: Array, cov: Array, df: float | None) -> tuple[Array, list[Array], float]:
    """The links, the stacked parts of the boxes, and the least log mass that a step is likely to meet."""
    # Variables that are bounded below alone are mirrored, so that an orthant needs one ndtr a variable.
    signs = np.where(np.isposinf(high).all(axis=0), -1.0, 1.0)
    ends, cov = np.sort([signs * low, signs * high], axis=0), cov * np.outer(signs, signs)
    margins, scales, proposal = ends / np.sqrt(np.diag(cov)), np.ones((len(low), 1)), []
    if df is None:
        low, high, links = ordered(ends[0], ends[1], cov)
    else:
        bound = mixing.log_scale_bound(np.maximum(margins[0], -margins[1]).max(axis=1, initial=0), len(cov), df)
        rough = np.exp(bound)[:, None]
        low, high, links = ordered(ends[0] * rough, ends[1] * rough, cov)
        proposal = [mixing.fit(low / rough, high / rough, links, df, bound)]
        scales = np.exp(proposal[0][:, :1])
        low, high = low * (scales / rough), high * (scales / rough)
    shifts = saddle(low, high, links)[1]
    lowest = min(truncated(*(margins * scales))[0].min(), truncated(low - shifts, high - shifts)[0].min())
    return links, [low, high, shifts, *proposal], lowest


def probability(lower: Any, upper: Any, cov: Any, mean: Any = None, df: float | None = None, **options: Any) -> Result:
    """P(lower < X < upper) for a normal or Student's t vector, to a relative accuracy that holds far into the tails.

    X = mean + N(0, cov), or with `df`, X = mean + N(0, cov) / sqrt(chi2(df) / df). It uses Genz's conditioning with
    reordered variables, and Botev's tilting.

    Args:
        lower: a number, shape (d,), or a stack of shape (m, d). It may be infinite. A stack makes the call a batch,
            whose value has shape (m,).
        upper: as `lower`.
        cov: shape (d, d). With `df` it is the scale matrix, and the covariance is cov * df / (df - 2).
        mean: as `lower`, but finite. By default 0.
        df: degrees of freedom, from 0.01 to 1e12. None or infinity gives the normal distribution.
        options: those of `integrate`. The method is "qmc" by default.

    >>> r = probability(0, np.inf, 0.5 + 0.5 * np.eye(4), seed=1)
    >>> round(r.value, 2)
    0.2
    >>> probability(-np.inf, [[-1], [0], [1]], [[1]], df=1, seed=1).value.round(2)
    array([0.25, 0.5 , 0.75])
    """
    for name in ("args", "grad", "hessian"):
        if options.get(name):
            raise ValueError(f"{name} is {options[name]!r}, but probability has no function to apply it to: omit it.")
    if "log" in options:
        raise ValueError("probability takes no log: omit it, and read result.log_value.")
    strip, df = units.Stripper(), _degrees(df)
    given = {"lower": lower, "upper": upper, "mean": 0 if mean is None else mean}
    given, cov = {name: strip(name, value) for name, value in given.items()}, strip("cov", cov, 2)
    size = len(principal_root("cov", cov))
    low, high = _limits(given, size)
    units.warn_dropped(strip.units, stacklevel=2)
    options, stacked = {"method": "qmc"} | options, low.ndim == 2
    low, high = np.atleast_2d(low, high)
    empty = (low == high).any(axis=1)
    if empty.all():
        return integrate(np.zeros_like, (0, Batch(np.zeros(len(low))) if stacked else 0), **options)
    rows = np.where(empty, np.argmin(empty), np.arange(len(low)))  # an empty box borrows limits, and is zeroed after
    with np.errstate(all="ignore"):
        links, parts, lowest = _prepared(low[rows], high[rows], np.asarray(cov, float), df)
    reach = _FAR if options.get("dtype", "float64") in ("float64", float, np.float64) else _FAR / 3
    one_sided, far = bool(np.isneginf(parts[0]).all()), bool(lowest < -0.5 * reach**2)
    narrow = df is not None or bool((parts[1] - parts[0] < NARROW).any())
    f = _Conditioning(links, one_sided, far, narrow, df, () if stacked else tuple(part[0] for part in parts))
    options["args"] = tuple(map(Batch, parts)) if stacked else ()
    result = integrate(f, [(0, 1)] * (size + (df is not None)), log=True, **options)
    return result * (1.0 - empty) if empty.any() else result
