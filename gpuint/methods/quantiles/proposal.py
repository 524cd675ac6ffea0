"""A mixture of moved and widened normals in the real coordinates of a distribution, and its fit to weighted points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import normal_quantile
from gpuint.maps.base import Direct, Domain, Sample, Transform
from gpuint.points.unit import Unit

MOST_PARTS = 16  # of one fit
PRICE = 1.2  # of each fitted number: more than Akaike's 1, as they were chosen for standing out


@dataclass(frozen=True)
class Normals:
    """Part k is N(centres[k], widths[k]^2 I)."""

    centres: Array  # (k, d)
    widths: Array
    shares: Array

    @classmethod
    def centred(cls, dim: int, width: float = 1.0) -> "Normals":
        return cls(np.zeros((1, dim)), np.array([width]), np.ones(1))

    @classmethod
    def joined(cls, mixtures: Sequence["Normals"], shares: Sequence[float]) -> "Normals":
        weights = np.concatenate([each.shares * share for each, share in zip(mixtures, shares, strict=True)])
        centres, widths = (np.concatenate([getattr(each, name) for each in mixtures]) for name in ("centres", "widths"))
        return cls(centres, widths, weights / weights.sum())

    def taken(self, parts: Array) -> "Normals":
        return Normals(self.centres[parts], self.widths[parts], self.shares[parts] / self.shares[parts].sum())

    def coefficients(self) -> tuple[Array, Array, Array]:
        """Of y, y.y and 1, in the logarithm of each part's share times its density over the standard normal's."""
        precision, dim = self.widths**-2.0, self.centres.shape[1]
        constant = np.log(self.shares) - dim * np.log(self.widths) - 0.5 * precision * np.sum(self.centres**2, axis=1)
        return self.centres.T * precision, 0.5 * (1 - precision), constant

    def log_ratios(self, y: Array) -> Array:
        return _log_ratios(y, *self.coefficients())

    def transforms(self, dtype: np.dtype[Any]) -> list[Transform]:
        if len(self.widths) == 1 and self.widths[0] == 1 and not self.centres.any():
            return [Direct()]
        return [
            TailPart(*(np.asarray(x, dtype) for x in (centre, width, _mirror(centre), *self.coefficients())))
            for centre, width in zip(self.centres, self.widths, strict=True)
        ]


def _log_ratios(y: Array, linear: Array, square: Array, constant: Array) -> Array:
    return y @ linear + np.sum(y * y, axis=1)[:, None] * square + constant


def _mirror(centre: Array) -> Array:
    """v, for which z - (z.v) v reflects the first axis onto the line through the centre."""
    if not centre.any():
        return centre
    normal = centre / np.linalg.norm(centre)
    normal[0] += np.copysign(1, normal[0])
    return normal * (2**0.5 / np.linalg.norm(normal))


@dataclass(frozen=True)
class TailPart(Transform):
    """Points of one part, weighted by the whole mixture. The cube's first axis, its best, leads into the tail."""

    centre: Array
    width: Array
    mirror: Array
    linear: Array
    square: Array
    constant: Array

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        z = normal_quantile(unit.u, unit.rest)
        y = self.centre + self.width * (z - np.sum(z * self.mirror, axis=1)[:, None] * self.mirror)
        logs = _log_ratios(y, self.linear, self.square, self.constant)
        top = np.max(logs, axis=1)
        # The normal density cancels, and is left out so that its rounding is too.
        return replace(domain.from_real(y), log_weight=-top - np.log(np.sum(np.exp(logs - top[:, None]), axis=1)))


def effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def _denoised(centres: Array, noise: Array) -> tuple[Array, float]:
    """Chance alone would move a centre far in many dimensions. Also returns how many numbers were in effect fitted.

    Coordinates that stand out are kept, as a factor's do. The rest shrink together, by James and Stein's rule.
    """
    clear = centres**2 > noise * (2 * np.log(centres.shape[1]) + 2)
    rest = np.sum(centres**2 * ~clear, axis=1, keepdims=True)
    expected = noise * np.maximum(np.sum(~clear, axis=1, keepdims=True) - 2, 0)
    kept = np.where(clear, 1, np.maximum(1 - expected / np.maximum(rest, 1e-300), 0))
    return centres * kept, float(kept.sum())


def _refined(mixture: Normals, y: Array, weights: Array) -> tuple[Normals, float]:
    """Steps of EM, and the numbers fitted. A part narrower than the distribution would have weights without bound."""
    squares = np.sum(y * y, axis=1)
    for _ in range(5):
        owned = softmax(mixture.log_ratios(y), axis=1) * weights[:, None]
        owned = owned[:, owned.sum(axis=0) > 1e-3]
        shares = owned.sum(axis=0)
        owned = owned / shares
        centres = owned.T @ y
        variances = np.maximum((squares @ owned - np.sum(centres**2, axis=1)) / y.shape[1], 1)
        centres, numbers = _denoised(centres, (np.sum(owned**2, axis=0) * variances)[:, None])
        mixture = Normals(centres, np.sqrt(variances), shares / shares.sum())
    return mixture, numbers + 2 * len(shares)


def fitted(y: Array, weights: Array) -> Normals:
    """Parts are added, each at the point that the others serve worst, while they gain more than chance would."""
    weights = np.minimum(weights, np.sort(weights)[-1 - int(len(weights) ** 0.5) // 2])  # so that no one point rules
    weights, trial = weights / weights.sum(), Normals.centred(y.shape[1])
    fits, best_score, failures = list[Normals](), -np.inf, 0
    for count in range(1, MOST_PARTS + 1):
        mixture, numbers = _refined(trial, y, weights)
        logs, failures = logsumexp(mixture.log_ratios(y), axis=1), failures + 1
        if (score := weights @ logs - PRICE * numbers / effective(weights)) > best_score + 0.02:
            fits, best_score, failures = [*fits, mixture], score, 0
        if failures == 3:
            break
        new = Normals(y[np.argmax(np.log(weights) - logs)][None], np.ones(1), np.ones(1))
        trial = Normals.joined([replace(mixture, widths=np.ones_like(mixture.widths)), new], [count, 1])
    best = replace(fits[-1], shares=0.75 * fits[-1].shares + 0.25 / len(fits[-1].shares))
    # The single part covers the directions that several leave out.
    return Normals.joined([best, fits[0]], [2, 1]) if fits[1:] else best
