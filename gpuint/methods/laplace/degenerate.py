"""What lies around a mode, far beyond its own width: an edge, a pole, a funnel, or a much wider peak."""

import math
from dataclasses import replace

import numpy as np

from gpuint.methods.laplace.modes import EDGE, Height, Mode, axis_widths, star


def off_the_edge(height: Height, mode: Mode) -> Mode:
    """At an edge, a width is only how near the search came to it. So widen each until f falls within 1024 of them."""
    if mode.flaw != EDGE:
        return mode
    widths, open_ = np.diag(mode.root), np.ones(len(mode.root), bool)
    for _ in range(8):
        _, above, below = star(height, mode.centre, np.diag(1024 * widths))
        if not (open_ := open_ & (np.maximum(above, below) > mode.height - 2)).any():
            break
        widths = np.where(open_, 4 * widths, widths)
    return replace(mode, root=np.diag(widths))


def is_pole(height: Height, mode: Mode) -> bool:
    """At a pole too, a width is only how near the search came. From there, f falls as a power too low to hold mass."""
    needles = np.abs(np.diag(mode.root)) < 1e-4 * np.maximum(np.abs(mode.centre), 1)
    if not (mode.flaw and needles.any()):
        return False
    heights = [np.maximum(*star(height, mode.centre, reach * mode.root[needles])[1:]) for reach in (16, 128, 1024)]
    with np.errstate(invalid="ignore"):
        near, far = -np.diff(heights, axis=0) / math.log(8)
        return bool(((far > 0.02) & (far < len(needles)) & (np.abs(near - far) < 0.3 * far)).any())


def is_funnel(height: Height, mode: Mode) -> bool:
    """Whether some widths vanish as the other coordinates run out, as a scale does to zero (Neal, 2003)."""
    widths = np.abs(np.diag(mode.root))
    needles = widths < 1e-7 * np.maximum(np.abs(mode.centre), 1)
    if not (mode.flaw and needles.any()) or needles.all():
        return False
    return bool((axis_widths(height, needles * mode.centre) > 1000 * widths)[needles].any())


def halo(height: Height, mode: Mode) -> Mode | None:
    """A far wider peak under this one, as in a spike and a slab. Having no maximum of its own, it eludes any search.

    Outward from the mode, the mass for each factor in the radius falls, and then rises again on both sides.
    """
    dim = len(mode.centre)
    radii = math.sqrt(dim) * 2.5 ** np.arange(15)
    way = mode.root @ np.resize([1, -1, 1], dim) / math.sqrt(dim)
    heights = np.minimum(*star(height, mode.centre, np.outer(radii, way))[1:])
    masses = heights + dim * np.log(radii)
    risen = masses > np.minimum.accumulate(masses) + 1
    k = int(np.argmax(np.where(risen, masses, -np.inf)))
    if not (risen[k] and masses[k] > masses[0] - 15 and k + 1 < len(radii) and heights[k + 1] < heights[k]):
        return None
    # The Gaussian through this radius and the next, or that has its mass here if f ends before the next.
    fall = min(heights[k] - heights[k + 1], 10 * dim) / (radii[k + 1] ** 2 - radii[k] ** 2)
    return Mode(mode.centre, mode.root / math.sqrt(2 * fall), float(heights[k] + fall * radii[k] ** 2))
