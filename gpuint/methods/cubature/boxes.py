"""Boxes in the unit cube, as rows (3, d): the distances from 0, the widths, and the distances from 1. All are exact."""

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.job import Task
from gpuint.points.unit import Unit

BELOW, WIDTH, ABOVE = range(3)
LEAST_FLOATS = 64  # across a box
GRADES = 7  # halvings toward an infinite limit, which reach some thousands


def halved(boxes: Array, axis: int, chosen: Array) -> tuple[Array, Array]:
    """The boxes with the chosen ones cut in two, and the row that each came from."""
    rows = np.append(np.arange(len(boxes)), np.flatnonzero(chosen))
    parts, lower, upper = boxes[rows], rows[len(boxes) :], slice(len(boxes), None)
    half = parts[upper, WIDTH, axis] / 2
    parts[lower, WIDTH, axis] = parts[upper, WIDTH, axis] = half
    parts[lower, ABOVE, axis] += half
    parts[upper, BELOW, axis] += half
    return parts, rows


def even_boxes(dim: int, count: int) -> Array:
    """As many as the largest power of two up to `count`."""
    cuts = 1 << (np.arange(count.bit_length() - 1) % dim == np.arange(dim)[:, None]).sum(axis=1)
    places = np.indices(cuts).reshape(dim, -1).T
    return np.stack([places, np.ones_like(places), cuts - 1 - places], axis=1) / cuts


def graded(boxes: Array, infinite: Array) -> Array:
    """A line's boxes, cut finer toward its infinite ends, where its map squeezes a distant peak."""
    for _ in range(GRADES * infinite.any()):
        boxes = halved(boxes, 0, ((boxes[:, ::2, 0] == 0) & infinite).any(axis=1))[0]
    return boxes


def can_halve(task: Task, boxes: Array, axes: Array) -> Array:
    """Whether enough floats lie along that axis of each box, in the cube and in a region."""
    floats, (below, width, above) = np.finfo(task.dtype), boxes[np.arange(len(boxes)), :, axes].T
    least = LEAST_FLOATS * floats.eps
    able = width > np.maximum(least * np.minimum(below, above), floats.tiny / floats.eps)
    if (narrow := able & (width < floats.eps**0.25)).any() and not task.domain.is_distribution:
        below, width, above = boxes[narrow].transpose(1, 0, 2)
        aside = 0.25 * (np.arange(boxes.shape[2]) == axes[narrow, None])
        units = (Unit(below + width * t, above + width * (1 - t), fine=True) for t in (0.5 - aside, 0.5 + aside))
        with np.errstate(all="ignore"):
            a, b = (task.domain(unit).x.reshape(len(width), -1) for unit in units)
        able[narrow] = (np.abs(a - b) > least / 2 * np.abs(a)).any(axis=1)
    return able
