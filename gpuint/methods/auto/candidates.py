"""The table of `auto`: each way to adapt, when it is worth trying, and the candidates that it gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpuint.diagnostics.poles import TAME
from gpuint.diagnostics.tails import FEW_POINTS
from gpuint.estimation.job import Task
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.normal import Gaussian
from gpuint.methods.auto.fitting import PROBES, RADII, Slopes, fit_polar
from gpuint.methods.host import OverBudget, real_height, stays_finite
from gpuint.methods.laplace import fit_modes
from gpuint.methods.laplace.degenerate import is_pole
from gpuint.methods.laplace.modes import Mode, NoMode
from gpuint.methods.pilots import Candidate, Selection, ranked, seek_hits
from gpuint.methods.vegas import grid_candidates
from gpuint.methods.vegas.training import Trainer, can_train


@dataclass(frozen=True)
class AutoRules:
    unadapted: int = 1 << 14  # evaluations, up to which plain Sobol points are done before any fit would be
    long_run: int = 1 << 21  # repays a search for a mode where nothing suggests one
    quick_run: int = 3 << 20  # takes no longer than training a grid does
    many: int = 10  # dimensions, from which a grid adds little to points that do well under a distribution
    cheap_search: int = 16  # dimensions: a search takes some tens of times d^2 evaluations, at NumPy's pace
    widest_grid: int = 256
    smooth: float = 12  # what Sobol points gain on random ones in variance, on a smooth f
    counting: float = 0.3  # the share of a pilot's points that count, from which a grid would add little
    counting_in_a_box: float = 0.8  # the same for one peak in a box, where a grid does best


RULES = AutoRules()


@dataclass(eq=False)
class Search:
    candidates: list[Candidate]  # plain Sobol points first
    tried: list[str] = field(default_factory=list)
    under_way: str = ""  # the last row to begin
    piloted: bool = False  # all the candidates, for this plan
    modes: list[Mode] = field(default_factory=list)
    trainer: Trainer | None = None
    selection: Selection | None = None


def is_peaked(task: Task) -> bool:
    """Whether f must fall away from some mode, as its logarithm or an infinite region shows."""
    domain = task.domain
    return task.integrand.logarithmic or not (domain.is_distribution or np.isfinite(domain.bounds()).all())


def gaussian_of(task: Task) -> Gaussian | None:
    """The domain, if f's slopes under it are worth measuring."""
    plain = not (is_peaked(task) or task.integrand.random) and task.integrand.form.outputs <= 64
    return task.domain if plain and isinstance(task.domain, Gaussian) else None


def _counts(run: Run, candidate: Candidate, share: float) -> bool:
    """Whether at least this share of its pilot's points counts, with no doubt."""
    estimate = candidate.estimate
    return not candidate.assessment(run).doubts and bool((estimate.effective() > share * estimate.n).all())


def _none_counts(run: Run, search: Search, share: float) -> bool:
    return not any(_counts(run, candidate, share) for candidate in search.candidates)


def _may_rotate(run: Run, search: Search) -> bool:
    """NumPy takes some ten times as long as a kernel over each of the fit's points."""
    return bool(gaussian_of(run.task)) and run.planned >= PROBES * max(32 * (run.task.domain.dim + 1), 16 * RADII)


def _rotation(run: Run, search: Search) -> list[Candidate]:
    """Axes along f's slopes, or polar coordinates if those point away from the centre."""
    domain = gaussian_of(run.task)
    assert domain is not None
    if (slopes := Slopes(run, domain)).blank:  # f lives in the tails, as a payoff far out of the money does
        slopes = Slopes(run, domain, spread=3.0)
    # One steep probe makes any slopes look aligned, radial ones too.
    if slopes.radial > 0.5 and slopes.radial >= slopes.aligned and domain.dim > 2 and (polar := fit_polar(run, None)):
        return [Candidate.sobol("qmc", "qmc in polar coordinates", polar)]
    if slopes.aligned > 0.5 and stays_finite(run, rotation := slopes.turned(run)):
        return [Candidate.sobol("qmc", "qmc on rotated axes", rotation)]
    return []


def _may_have_modes(run: Run, search: Search) -> bool:
    """An indicator on a region, which shows by many equal hits, has none."""
    domain, plain = run.task.domain, search.candidates[0].estimate
    plateau = ((plain.nonzero >= FEW_POINTS) & (plain.effective() > 0.999 * plain.nonzero)).all()
    cheap = domain.dim <= RULES.cheap_search
    if run.task.integrand.random or (plateau and not domain.is_distribution):
        return False
    affordable = cheap or run.planned >= 256 * domain.dim**2
    return (cheap and run.planned >= RULES.long_run) or (affordable and _none_counts(run, search, 0.1))


def _laplace(run: Run, search: Search) -> list[Candidate]:
    try:
        fit = fit_modes(run, max(run.left // 4, 1) if run.goal.n else math.inf)
        if is_pole(partial(real_height, run), fit.modes[0]):
            raise NoMode("the maximum is a pole")
        if not all(stays_finite(run, transform) for transform in fit.transforms):
            raise NoMode("its tails reach points where f overflows")
    except (NoMode, OverBudget) as error:
        run.notes.append(f"No Laplace fit: {str(error) or 'the budget is too small for one'}.")
        return []
    search.modes = fit.modes
    return [Candidate("laplace", "laplace", fit.sampler("sobol", run.task.domain.dim))]


def _may_be_radial(run: Run, search: Search) -> bool:
    fits = run.task.domain.dim > 2 and len(search.modes) == 1 and run.left > 16 * PROBES * RADII
    return fits and is_peaked(run.task) and _none_counts(run, search, 0.7)


def _polar(run: Run, search: Search) -> list[Candidate]:
    polar = fit_polar(run, search.modes[0])
    return [Candidate.sobol("laplace", "laplace in polar coordinates", polar)] if polar else []


def _is_smooth(run: Run, search: Search, best: Candidate) -> bool:
    """Replicates may agree by luck: with no fourth moment, or with a bell on a kink in a bounded region."""
    estimate, bounded = best.estimate, not (is_peaked(run.task) or run.task.domain.is_distribution)
    misfit = bounded and best.method == "laplace" and any(mode.flaw for mode in search.modes)
    gain = RULES.smooth * np.where(misfit | (best.assessment(run).stats.tail > TAME), 4, 1)
    smooth = (
        estimate.replicates is not None and (estimate.scatter > gain * estimate.variance[: estimate.components]).all()
    )
    return bool(smooth) and not best.assessment(run).doubts


def _grid_may_win(run: Run, search: Search) -> bool:
    """Unless the best pilot does so well that training would not repay its time."""
    domain, quick = run.task.domain, run.planned < RULES.quick_run
    if domain.dim > RULES.widest_grid or not can_train(run):
        return False
    if not ((domain.is_distribution and domain.dim >= RULES.many) or (quick and len(search.candidates) > 1)):
        return True
    _, flaw, best = ranked(run, search.candidates)[0]
    share = RULES.counting if is_peaked(run.task) or len(search.modes) > 1 else RULES.counting_in_a_box
    return bool(flaw) or not (_is_smooth(run, search, best) or (quick and _counts(run, best, share)))


def _grid_shows_promise(run: Run, search: Search) -> bool:
    if "short grid" not in search.tried:
        return _grid_may_win(run, search)
    _, flaw, best = ranked(run, search.candidates)[0]
    return bool(flaw) or best.method == "vegas" or not _counts(run, best, 0.01)


def _grid(share: int, run: Run, search: Search) -> Steps[list[Candidate] | None]:
    trainer = search.trainer = search.trainer or Trainer.uniform(Direct(), run.task.domain.dim)
    if trainer.planned != run.planned // share:
        trainer.plan(run.planned // share)
    if (yield from trainer.train(run)):
        return None
    if trainer.may_have_strayed():
        yield from seek_hits(run, search.candidates[0])
    search.candidates = [each for each in search.candidates if each.method != "vegas"]
    return (yield from grid_candidates(run, trainer))


@dataclass(frozen=True)
class Row:
    """A fit is made on the host, once in a run. Training is made of rounds, and goes on for each larger plan."""

    name: str
    applies: Callable[[Run, Search], bool]
    fit: Callable[[Run, Search], list[Candidate]] | None = None
    train: Any = None  # likewise, as one round that gives None if there are more to come
    by_pilots: bool = True  # `applies` looks at those of the candidates so far


TABLE = (
    Row("rotation", _may_rotate, _rotation, by_pilots=False),
    Row("modes", lambda run, _: is_peaked(run.task) and not run.task.integrand.random, _laplace, by_pilots=False),
    Row("modes", _may_have_modes, _laplace),
    Row("polar", _may_be_radial, _polar),
    Row(
        "short grid",
        lambda run, search: run.planned >= RULES.long_run and _grid_may_win(run, search),
        train=partial(_grid, 8),
    ),
    Row("grid", _grid_shows_promise, train=partial(_grid, 1)),
)
