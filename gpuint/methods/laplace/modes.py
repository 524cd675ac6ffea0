"""The modes of a logarithm of a density, and the curvature at them, from its values and any gradient."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import finite_or, within

Height = Callable[[Array], Array]  # (k, d) to (k,); minus infinity where there is no mass
Slopes = Callable[[Array], Array]  # its gradient, (k, d) to (k, d); NaN where there is no mass
MAX_DIMENSION = 1000  # a Hessian takes d^2 evaluations, or 2d gradients
CLIMBS = 12
WAVE = 32  # of the highest scouts, that go uphill after a new mode
STEP = 0.01  # of the way to a mode, over which the foot of a narrow peak shows as a dip
EDGE = "the maximum is at an edge, where the integrand jumps to zero"
BATCH = 1 << 20  # coordinates in one call


class NoMode(ValueError):
    """The point that the search ended at is no smooth maximum."""


@dataclass(frozen=True)
class Mode:
    """Near it, the height is `height - |z|^2 / 2` at `centre + root @ z`."""

    centre: Array
    root: Array
    height: float
    flaw: str | None = None  # why the quadratic is not to be trusted

    @classmethod
    def with_mass(cls, centre: Array, root: Array, log_mass: float) -> "Mode":
        return cls(centre, root, log_mass - cls(centre, root, 0.0).log_mass)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.root)

    @cached_property
    def log_mass(self) -> float:
        return float(self.height + np.linalg.slogdet(self.root)[1] + len(self.centre) / 2 * math.log(2 * math.pi))

    @property
    def axes(self) -> Array:
        """The root, or its diagonal if the curvature links no two coordinates. A draw then takes only d products."""
        widths = np.linalg.norm(self.root, axis=1)
        return widths if (np.abs(np.diag(self.root)) > (1 - 1e-6) * widths).all() else self.root

    def distance(self, y: Array) -> Array:
        return np.linalg.norm((y - self.centre) @ self._inverse.T, axis=-1)


@dataclass(frozen=True)
class Scouts:
    """Random points, highest first, of which the budget lets the `movers` highest go uphill."""

    points: Array
    heights: Array
    movers: int

    def next_wave(self, modes: Sequence[Mode]) -> tuple[Array, "Scouts"]:
        """Those that go now, and the rest. Most go once a second mode shows that there may be more.

        The highest tend to lie on known modes. So a few go too that stand furthest above what those modes foretell.
        """
        count = min(self.movers, 3 * WAVE if len(modes) == 2 else WAVE)
        top = np.max(self.heights, initial=max(mode.height for mode in modes)) + 1
        foretold = np.max([mode.height - mode.distance(self.points) ** 2 / 2 for mode in modes], axis=0)
        fall = (top - self.heights) / (top - foretold)
        fall[:count] = 0
        goes, stays = np.split(np.argsort(fall, kind="stable"), [count + count // 4])
        stays.sort()
        return self.points[goes], Scouts(self.points[stays], self.heights[stays], self.movers - count)


def star(height: Height, y: Array, steps: Array) -> tuple[float, Array, Array]:
    """The heights at y, and at y plus and minus each row of `steps`."""
    values = height(np.concatenate([y[None], y + steps, y - steps]))
    return float(values[0]), values[1 : 1 + len(steps)], values[1 + len(steps) :]


def axis_widths(height: Height, y: Array) -> Array:
    """Along each axis, a step over which the height bends by about one, however the parameters are scaled."""
    widths = np.maximum(1e-3 * np.abs(y), 1.0)
    for _ in range(12):
        middle, above, below = star(height, y, np.diag(widths))
        bend = np.abs(2 * middle - above - below)
        bend = np.where(np.isnan(bend), np.inf, finite_or(bend, 1e6))
        target = max(1.0, 1e-9 * abs(middle))
        if ((bend > target / 16) & (bend < 16 * target)).all():
            return widths * np.sqrt(target / bend)
        widths = widths * within(np.sqrt(target / np.maximum(bend, 1e-300)), 1 / 30, 30)
    return np.clip(widths, 1e-12, 1e6 * np.maximum(np.abs(y), 1))


def ascend(height: Height, y: Array, basis: Array, slopes: Slopes | None = None, steps: int = 100) -> Array:
    """L-BFGS in the coordinates of a basis. Without `slopes`, each gradient is one batch of differences."""
    from scipy.optimize import minimize

    worst = -float(height(y[None])[0])

    def objective(z: Array) -> tuple[float, Array]:
        here = y + basis @ z
        if slopes is None:
            middle, above, below = star(height, here, 1e-4 * basis.T)
            slope = (above - below) / 2e-4
        else:
            middle = float(height(here[None])[0])
            slope = slopes(here[None])[0] @ basis if math.isfinite(middle) else 0 * z
        if not (math.isfinite(middle) and np.isfinite(slope).all()):  # a wall: send the line search back
            return worst + 1 + abs(worst) * 1e-3, 0 * z
        return -middle, -slope

    options = {"maxiter": steps, "gtol": 1e-2, "ftol": 1e-14}
    return y + basis @ minimize(objective, np.zeros(len(y)), jac=True, method="L-BFGS-B", options=options).x


def derivatives(
    height: Height, y: Array, basis: Array, step: float, slopes: Slopes | None
) -> tuple[float, Array, Array]:
    """The height, the gradient and minus the Hessian in a basis, by central differences, which show any kink."""
    steps = step * basis.T
    if slopes:
        found = slopes(np.concatenate([y[None], y + steps, y - steps])) @ basis
        rows = (found[1 + len(y) :] - found[1 : 1 + len(y)]) / (2 * step)
        return float(height(y[None])[0]), found[0], (rows + rows.T) / 2
    middle, above, below = star(height, y, steps)
    _, far_above, far_below = star(height, y, 2 * steps)
    bend = 2 * middle - above - below
    curvature = np.diag((16 * bend - (2 * middle - far_above - far_below)) / 12)
    rows, columns = np.triu_indices(len(y), 1)
    for first in range(0, len(rows), size := max(BATCH // len(y), 1)):
        i, j = rows[first : first + size], columns[first : first + size]
        _, both_above, both_below = star(height, y, steps[i] + steps[j])
        curvature[i, j] = curvature[j, i] = (2 * middle - both_above - both_below - bend[i] - bend[j]) / 2
    return middle, (8 * (above - below) - (far_above - far_below)) / (12 * step), curvature / step**2


def polish(
    height: Height,
    y: Array,
    basis: Array,
    exact: Callable[[Array], tuple[Array, Array]] | None = None,
    slopes: Slopes | None = None,
) -> Mode:
    """Newton's method, in a basis that each step makes rounder. `exact` gives the gradient and the Hessian."""
    flaw, middle = "the search for a maximum did not settle", float(height(y[None])[0])
    lengths = np.concatenate([[0], 0.25 ** np.arange(8), [4, 16]])
    for _ in range(30):
        if exact is None:
            step = max(0.01, 30 * (np.finfo(float).eps * abs(middle)) ** 0.25)
            middle, slope, curvature = derivatives(height, y, basis, step, slopes)
        else:
            slope, hessian = exact(y)
            slope, curvature = slope @ basis, -basis.T @ hessian @ basis
        if not (np.isfinite(curvature).all() and np.isfinite(slope).all()):
            flaw = EDGE
            break
        bends, axes = np.linalg.eigh(curvature)
        sizes = np.maximum(np.abs(bends), 1e-4)
        move = axes @ (axes.T @ slope / sizes)
        settled = bends[0] > 0.9 and bends[-1] < 1.1 and np.linalg.norm(move) < 1e-4
        if bends[0] < -1e-3 and np.linalg.norm(move) < 0.1:  # a saddle: leave it by the way up
            move = move + axes[:, 0] / math.sqrt(sizes[0])
        values = height(y + np.outer(lengths, basis @ move))
        best = 1 if settled else int(np.argmax(values))
        y, middle = y + lengths[best] * (basis @ move), float(values[best])
        rounder = basis @ (axes / np.sqrt(sizes)) @ axes.T
        if settled:
            return _checked(height, Mode(y, rounder, middle))
        if bends[0] < 1e-4 and np.abs(rounder).max() > 1e12 * max(1, np.abs(y).max()):
            raise NoMode("the integrand is flat, or rises without end, along some direction")
        if bends[-1] > 10 and np.abs(rounder).max(axis=0).min() < 1e-7 * max(np.abs(y).max(), 1e-7):
            flaw = "the maximum is a kink"
            break
        basis = rounder
    return Mode(y, np.diag(axis_widths(height, y)), middle, flaw)


def _checked(height: Height, mode: Mode) -> Mode:
    """One standard deviation out, a smooth maximum has fallen by about a half."""
    _, above, below = star(height, mode.centre, mode.root.T)
    falls = mode.height - np.maximum(above, below), mode.height - np.minimum(above, below)
    if falls[1].min() < 0.1:
        return Mode(mode.centre, np.diag(axis_widths(height, mode.centre)), mode.height, "the maximum is a kink")
    if falls[0].max(where=falls[0] < np.inf, initial=0) > 5:  # beyond the domain's edge, nothing is known
        return Mode(
            mode.centre, np.diag(axis_widths(height, mode.centre)), mode.height, "the maximum is flat to second order"
        )
    return mode


def climb(height: Height, start: Array, slopes: Slopes | None = None) -> Array:
    """Near a maximum. The scales are measured again once there, as they may differ from those at the start."""
    for _ in range(2):
        end = ascend(height, start, np.diag(widths := axis_widths(height, start)), slopes)
        if np.abs((end - start) / widths).max() < 10:
            break
        start = end
    return end


def _owners(height: Height, starts: Array, modes: Sequence[Mode], first: float = 1 / 6) -> Array:
    """For each start, the first mode to which the straight way never dips, or -1."""
    owners, shares = np.full(len(starts), -1), np.unique([first, *np.linspace(0, 1, 7)])[:, None, None]
    for k, mode in enumerate(modes):
        if len(y := starts[open_ := owners < 0]):
            way = height((y + shares * (mode.centre - y)).reshape(-1, y.shape[1])).reshape(len(shares), -1)
            rises = way[1:] >= np.maximum.accumulate(way)[:-1] - 1e-6 * (1 + abs(mode.height))
            owners[open_] = np.where(rises.all(axis=0) | (mode.distance(y) < 1), k, -1)
    return owners


def _on_other_slopes(height: Height, scouts: Scouts, mode: Mode) -> Array:
    """The highest scouts from which a step toward the mode leads down, as on the wing of a weak and narrow peak."""
    near = scouts.heights > mode.height - 15 - len(mode.centre)
    y, heights = scouts.points[near], scouts.heights[near]
    dips = height(y + STEP * (mode.centre - y)) < heights - 1e-6 * (1 + abs(mode.height)) if len(y) else []
    return y[dips][:2]


def _risen(height: Height, y: Array, root: Array, slopes: Slopes | None) -> Array:
    """All the points at once, two of Newton's steps uphill, with the curvature of one mode for that of any."""
    count, dim = y.shape
    offsets, lengths = np.vstack([np.zeros(dim), 1e-3 * root.T]), np.array([0, 0.1, 0.4, 1])[:, None]
    for _ in range(2):
        if slopes:
            rises = slopes(y) @ root
        else:
            values = height((y[:, None] + offsets).reshape(-1, dim)).reshape(count, -1)
            rises = (values[:, 1:] - values[:, :1]) / 1e-3
        tried = y[:, None] + lengths * (finite_or(rises, 0) @ root.T)[:, None]
        y = tried[np.arange(count), np.argmax(height(tried.reshape(-1, dim)).reshape(count, -1), axis=1)]
    return y


def search(
    height: Height, starts: Array, scouts: Scouts, slopes: Slopes | None = None, most: int = 8
) -> tuple[list[Mode], bool]:
    """The modes that matter, heaviest first, and whether others are likely to exist.

    It climbs from the first start, and then from each that belongs to no mode found so far. From far out, the
    way to one mode may rise all along and yet pass by a nearer one. So some scouts are sent uphill, to be starts too.
    """
    modes: list[Mode] = []
    strays = starts[:0]  # whose own scales are not those of any mode
    owners, more, hasty = np.full(len(starts), -1), False, 0 < scouts.movers < WAVE
    for _ in range(CLIMBS):
        if not (waiting := np.flatnonzero(owners == -1)).size:
            break
        start = starts[waiting[0]]
        is_stray = not modes or (start == strays).all(axis=1).any()
        end = climb(height, start, slopes) if is_stray else ascend(height, start, modes[0].root, slopes)
        known = int(_owners(height, end[None], modes, STEP if is_stray else 1 / 6)[0])
        owners[waiting[0]] = known if known >= 0 else -2
        if known >= 0 or (modes and not height(end[None])[0] > modes[0].height - 30 - 3 * len(end)):
            continue
        if more := len(modes) == most:
            break
        mode = polish(height, end, np.diag(axis_widths(height, end)), slopes=slopes)
        if not math.isfinite(mode.log_mass):
            raise NoMode("the integrand rises without end along some direction")
        if not any(old.distance(mode.centre) < 1 for old in modes):
            owners[waiting] = np.where(_owners(height, starts[waiting], [mode]) == 0, len(modes), -1)
            owners[waiting[0]] = len(modes)
            modes.append(mode)
            if len(modes) == 1 and not hasty:
                strays = _on_other_slopes(height, scouts, mode)
                starts, owners = np.vstack([starts, strays]), np.append(owners, np.full(len(strays), -1))
            wave, scouts = scouts.next_wave(modes)
            if len(wave):
                risen = _risen(height, wave, modes[0].root, slopes)
                starts = np.concatenate([risen, starts])
                owners = np.concatenate([_owners(height, risen, modes), owners])
    heaviest = max(mode.log_mass for mode in modes)
    kept = sorted((mode for mode in modes if mode.log_mass >= heaviest - 25), key=lambda mode: -mode.log_mass)
    # Where there are two, there may well be three.
    return kept, more or (hasty and len(kept) > 1) or (len(kept) > 2 and bool((owners == -1).any()))
