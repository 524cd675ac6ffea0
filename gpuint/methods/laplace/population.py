"""A mixture of Gaussians that is refitted to its own weighted points: population Monte Carlo (Cappe et al., 2008).

It needs no maximum and no curvature. So it serves a rare event, and a posterior whose mode says little of its mass.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from gpuint.compiler.primitives import Array
from gpuint.estimation.state import Run
from gpuint.maps.bells import TukeyNormal
from gpuint.methods.host import random_normals, real_height
from gpuint.methods.laplace.modes import Mode, axis_widths


@dataclass(frozen=True)
class PopulationRules:
    least_points: int = 1024  # of a round
    points_an_axis: int = 64
    most_points: int = 8192
    most_rounds: int = 12
    most_parts: int = 8
    good: float = 0.5  # the share of a round's points that count, from which no part is added
    wide: float = 3.0  # times a part's width, for the defensive quarter of the points
    tails: float = 0.15  # Tukey's h, which outlasts the exponential tail that a normal density has beyond an edge
    margin: float = 1.15  # on fitted widths


RULES = PopulationRules()


def round_size(run: Run) -> int:
    """For one part. It is 0 if the budget leaves too few points to fit one."""
    dim = run.task.domain.dim
    size = min(max(RULES.least_points, RULES.points_an_axis * dim), RULES.most_points, run.left // 16)
    return size * (size >= 16 * (dim + 4))


def _shares(parts: list[Mode]) -> Array:
    return 0.6 * softmax([part.log_mass for part in parts]) + 0.4 / len(parts)


def _draw(run: Run, parts: list[Mode], size: int, wide: float) -> tuple[Array, Array, Array]:
    """Points, the logarithms of their weights, and each part's share in each point."""
    shares, dim = _shares(parts), len(parts[0].centre)
    z = random_normals(run, size) * np.resize([1, 1, 1, wide], size)[:, None]
    pieces = np.split(z, np.rint(np.cumsum(shares)[:-1] * size).astype(int))
    y = np.concatenate([part.centre + piece @ part.root.T for part, piece in zip(parts, pieces, strict=True)])
    squares = np.array([part.distance(y) ** 2 / 2 for part in parts])
    bells = np.logaddexp(math.log(0.75) - squares, math.log(0.25) - dim * math.log(wide) - squares / wide**2)
    logs = bells + np.array([[part.height - part.log_mass] for part in parts])
    log_weights = real_height(run, y) - logsumexp(logs + np.log(shares)[:, None], axis=0) - math.log(size)
    return y, log_weights, softmax(logs + np.array([[part.log_mass] for part in parts]), axis=0)


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _refitted(part: Mode, y: Array, log_weights: Array, standard: bool) -> Mode | None:
    """To the moments of the points, as far as chance does not explain their departure from the part's own.

    With `standard`, those of the standard normal take the place of the part's own.
    """
    dim, hits = y.shape[1], int(np.isfinite(log_weights).sum())
    if hits < 4:
        return None
    # The largest weights are levelled, so that no single point rules (Koblents and Miguez, 2015).
    level = np.sort(log_weights)[-min(max(math.isqrt(len(y)), dim), hits // 2)]
    weights = softmax(np.minimum(log_weights, level))
    centre, root = weights @ y, np.eye(dim) if standard else part.root
    z = np.linalg.solve(root, (y - centre).T)
    variances, axes = np.linalg.eigh(z * weights @ z.T)
    noise = 1.5 * math.sqrt(dim / _effective(weights))  # half as much again as Marchenko and Pastur's edge
    widths = np.sqrt(np.maximum(variances, 0.01))
    widths = np.where((np.abs(widths - 1) > noise) | (not standard and noise < 0.5), widths, 1)
    return Mode.with_mass(centre, root @ axes * widths, float(logsumexp(log_weights)))


@np.errstate(all="ignore")
def refit(run: Run, parts: list[Mode], standard: bool = False) -> list[Mode]:
    """Until the weights grow no more even. Each round that leaves them uneven adds a part at the heaviest point."""
    dim, last, best, stale = len(parts[0].centre), run.spent + run.left // 4, 0.0, 0
    for usual in [round_size(run)] * RULES.most_rounds:
        size = usual * (1 + len(parts)) // 2
        if not run.spent < run.spent + size <= last:
            break
        wide = 1 + (RULES.wide - 1) / max(dim / 4, 1) ** 0.5
        y, log_weights, owned = _draw(run, parts, size, wide)
        if not np.isfinite(log_weights).any():
            break
        found = [_refitted(p, y, log_weights + np.log(own), standard) for p, own in zip(parts, owned, strict=True)]
        counting, top = _effective(weights := softmax(log_weights)) / size, int(np.argmax(log_weights))
        parts = [part for part in found if part] or parts
        stale = 0 if counting > 1.2 * best or counting < 0.02 else stale + 1
        best, total = max(best, counting), logsumexp([part.log_mass for part in parts])
        parts = [part for part in parts if part.log_mass > total - 25]
        if counting > RULES.good or stale > 1 - standard:
            break
        if not standard and weights[top] > 10 / size:
            parts = sorted(parts, key=lambda part: -part.log_mass)[: RULES.most_parts - 1]
            root = np.diag(axis_widths(partial(real_height, run), y[top]))
            parts.append(Mode.with_mass(y[top], root, total + math.log(min(4 * weights[top], 0.3))))
    return sorted(parts, key=lambda part: -part.log_mass)


def margins(count: int) -> tuple[float, float]:
    """The factor on so many fitted widths, and their tails. Each adds to the variance of the weights."""
    scale = min(2 / math.sqrt(max(count, 1)), 1)
    return 1 + (RULES.margin - 1) * scale, RULES.tails * scale


def bells_of(run: Run, parts: list[Mode]) -> list[TukeyNormal]:
    (factor, tail), dtype = margins(dim := run.task.domain.dim), run.task.dtype
    tails, top = np.full(dim, tail), parts[0].height
    return [TukeyNormal.of(part.centre, part.root * factor, tails, part.height - top, dtype) for part in parts]
