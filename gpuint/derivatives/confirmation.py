"""Whether f's values bear out the derivatives of its graph."""

from collections.abc import Callable

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.derivatives.parameters import Parameters
from gpuint.estimation.probe import scattered

Rows = Callable[[Array, Array], Array]  # a source: of points and parameters
REACH, HALVINGS = 1 / 16, 7  # of a parameter's size; so a leap is narrower than a thousandth of that


def _direction(parameters: Parameters) -> Array:
    return parameters.scales * scattered(0, 0.5, 1.0, len(parameters.values))


@np.errstate(all="ignore")
def misfits(lower: Rows, higher: Rows, order: int, parameters: Parameters, x: Array) -> tuple[Array, Array]:
    """Where differences of one source miss the other's derivatives of this order, and where they show anything.

    They miss where a parameter sits on a special case, as in `if k == 0`. Both have shape (n, rows, m).
    """
    count, eps = len(parameters.values), float(np.finfo(x.dtype).eps)
    first, size = sum(count**k for k in range(order - 1)), count ** (order - 1)
    step = eps ** (1 / 3) * _direction(parameters)
    above, below = (lower(x, parameters.values + side * step)[:, first : first + size] for side in (1, -1))
    slopes = higher(x, parameters.values)[:, first + size :][:, : count * size].reshape(len(x), count, size, -1)
    change, scale = (np.tensordot(2 * step, each, (0, 1)) for each in (slopes, np.abs(slopes)))
    shown = (np.isfinite(above) & (above != 0)) | (np.isfinite(below) & (below != 0))
    room = 10 * eps**0.25 * scale + 1000 * eps * np.abs(above)
    return shown & ~(np.abs(above - below - change) <= room), shown


@np.errstate(all="ignore")
def leaps(source: Rows, parameters: Parameters, x: Array) -> bool:
    """Whether f crosses from one level to another on a ramp so steep that few points, or none, would land on it."""
    step = REACH * _direction(parameters)

    def at(points: Array, share: float) -> Array:
        return source(points, parameters.values + share * step)

    rows = np.array([at(x, share)[:, : 1 + len(step)] for share in (-1, 0, 1)])
    change, slopes = np.abs(rows[2, :, 0] - rows[0, :, 0]), np.tensordot(np.abs(rows[:, :, 1:]), step, (2, 0))
    change = np.where(np.isfinite(change), change, 0)
    excess = np.nan_to_num((change - 6 * slopes.max(axis=0)) / change.sum(axis=0), nan=0, posinf=0, neginf=0)
    point, output = np.unravel_index(np.argmax(excess), excess.shape)
    if excess[point, output] < 1e-3:
        return False
    ends, levels = [-1.0, 1.0], [*rows[::2, point, 0, output]]
    for _ in range(HALVINGS):
        level = at(x[[point]], middle := sum(ends) / 2)[0, 0, output]
        flat = int(abs(level - levels[0]) > abs(level - levels[1]))
        ends[flat], levels[flat] = middle, level
    inside = ends[0] > -1 and ends[1] < 1  # or else it is the flank of a narrow peak
    return bool(inside and abs(levels[1] - levels[0]) > 0.4 * change[point, output])
