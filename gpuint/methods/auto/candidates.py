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
from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.normal import Gaussian
from gpuint.maps.smoothing import Polar
from gpuint.methods.auto import rules
from gpuint.methods.auto.rotation import PROBES, Slopes
from gpuint.methods.base import FIRST_PLAN
from gpuint.methods.cubature import CubatureSampler
from gpuint.methods.host import stays_finite
from gpuint.methods.laplace import Fit, profiles, sound_fit
from gpuint.methods.laplace.events import event_sampler
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.laplace.polar import RADII, RAYS, fit_polar
from gpuint.methods.laplace.population import bells_of, refit, round_size
from gpuint.methods.lattice import lattice_candidate, transforms_for
from gpuint.methods.pilots import Candidate, Selection, ranked, seek_hits
from gpuint.methods.vegas import grid_candidates
from gpuint.methods.vegas.training import Trainer, can_train


@dataclass(frozen=True)
class AutoRules:
    unadapted: int = 1 << 14  # evaluations, up to which plain Sobol points are done before any fit would be
    least_adapted: int = 4000  # the budget that leaves room for a fit, where those points are in doubt
    long_run: int = 1 << 21  # repays a search for a mode where nothing suggests one
    quick_run: int = 3 << 20  # takes no longer than training a grid does
    many: int = 10  # dimensions, from which a grid adds little to points that do well under a distribution
    cheap_search: int = 16  # dimensions: a search takes some tens of times d^2 evaluations, at NumPy's pace
    widest_lattice: int = 20
    grid_gain: float = 1000  # the most that a grid is likely to gain on plain points, in error
    widest_grid: int = 256
    smooth: float = 12  # what Sobol points gain on random ones in variance, on a smooth f
    rare: float = 0.03  # the share of even points that hit an event, under which a shift of them repays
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
    cubature: CubatureSampler | None = None


def gaussian_of(task: Task) -> Gaussian | None:
    """The domain, if f's slopes under it are worth measuring."""
    plain = not (task.is_peaked or task.integrand.random) and task.integrand.form.outputs <= 64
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
    """An indicator on a region, which shows by many equal hits, has none. Nor has an event under a distribution."""
    domain, plain = run.task.domain, search.candidates[0].estimate
    plateau = ((plain.nonzero >= FEW_POINTS) & (plain.effective() > 0.999 * plain.nonzero)).all()
    cheap = domain.dim <= RULES.cheap_search
    if run.task.integrand.random or (_is_rare(run, search) if domain.is_distribution else plateau):
        return False
    affordable = cheap or run.planned >= 256 * domain.dim**2
    return (cheap and run.planned >= RULES.long_run) or (affordable and _none_counts(run, search, 0.1))


def _laplace(run: Run, search: Search) -> list[Candidate]:
    if not (fit := sound_fit(run)):
        return []
    search.modes = fit.modes
    return [Candidate("laplace", "laplace", fit.sampler("sobol", run.task.domain))]


def _may_be_a_product(run: Run, search: Search) -> bool:
    smooth = len(search.modes) == 1 and not search.modes[0].flaw and run.task.is_peaked
    return smooth and run.left > 8 * profiles.evaluations(run.task.domain.dim)


def _profiles(run: Run, search: Search) -> list[Candidate]:
    if not profiles.is_product(run, mode := search.modes[0]):
        return []
    transform = profiles.fit_profiles(run, mode)
    return [Candidate.sobol("laplace", "laplace with the shape of each axis", transform)]


def _may_be_radial(run: Run, search: Search) -> bool:
    fits = run.task.domain.dim > 2 and len(search.modes) == 1 and run.left > 16 * RAYS * RADII
    has_polar = any(isinstance(each.pilot.transform, Polar) for each in search.candidates)
    return fits and run.task.is_peaked and not has_polar and _none_counts(run, search, 0.7)


def _polar(run: Run, search: Search) -> list[Candidate]:
    polar = fit_polar(run, search.modes[0])
    return [Candidate.sobol("laplace", "laplace in polar coordinates", polar)] if polar else []


def _is_rare(run: Run, search: Search) -> bool:
    plain = search.candidates[0]
    return not run.task.is_peaked and plain.hits() < RULES.rare * plain.estimate.n


def _can_refit(run: Run) -> bool:
    return run.task.domain.dim <= RULES.widest_grid and round_size(run) > 0 and not run.task.integrand.random


def _fits_are_poor(run: Run, search: Search) -> bool:
    poor = all((each.estimate.effective() < 0.1 * each.estimate.n).any() for each in search.candidates)
    return poor and run.task.is_peaked and _can_refit(run)


def _if_finite(run: Run, label: str, sampler: Sampler | None) -> list[Candidate]:
    finite = sampler and all(stays_finite(run, transform) for transform in sampler.transforms)
    return [Candidate("importance", label, sampler)] if sampler and finite else []


def _event(run: Run, search: Search) -> Steps[list[Candidate]]:
    return _if_finite(run, "points moved into a rare event", (yield from event_sampler(run)))


def _refit(run: Run, search: Search) -> list[Candidate]:
    domain = run.task.domain
    parts = refit(run, search.modes or [Mode(np.zeros(domain.dim), np.eye(domain.dim), 0)])
    return _if_finite(run, "a refitted mixture", Fit.of(parts, bells_of(run, parts)).sampler("sobol", domain))


def _lattice(run: Run, search: Search) -> list[Candidate]:
    """Through the best transform so far. Korobov's map also tames a singular face, but the tent needs a smooth f."""
    best = ranked(run, [each for each in search.candidates if each.method != "vegas"])[0][2]
    is_smooth = _is_smooth(run, search, best)
    if best.hits() < 0.9 * best.estimate.n and not is_smooth:
        return []
    return [
        lattice_candidate(best, name) for name in transforms_for(run, best.pilot)[-1:] if is_smooth or name != "tent"
    ]


def _is_smooth(run: Run, search: Search, best: Candidate) -> bool:
    """Replicates may agree by luck: with no fourth moment, or with a bell on a kink in a bounded region."""
    estimate, bounded = best.estimate, not (run.task.is_peaked or run.task.domain.is_distribution)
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
    (least, flaw, best), *others = ranked(run, search.candidates)
    unrivalled = best.method == "lattice" and others[0][0] - least > math.log(RULES.grid_gain)
    if not flaw and (unrivalled or (best.method == "importance" and _counts(run, best, 0.01))):
        return False
    fitted = any(each.method != "lattice" for each in search.candidates[1:])
    if not ((domain.is_distribution and domain.dim >= RULES.many) or (quick and fitted)):
        return True
    share = RULES.counting if run.task.is_peaked or len(search.modes) > 1 else RULES.counting_in_a_box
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


def _cubature(up_to_a_face: bool, run: Run, search: Search) -> Steps[Sampler | None]:
    search.cubature = search.cubature or CubatureSampler.of(run, cautious=True)
    return rules.by_cubature(run, search.cubature, up_to_a_face)


@dataclass(frozen=True)
class Row:
    """A rule ends the search if it settles. A fit is made on the host. Training is made of rounds."""

    name: str
    applies: Callable[[Run, Search], bool]
    rule: Any = None  # as `fit`, but with jobs, and it gives a sampler or None
    fit: Callable[[Run, Search], list[Candidate]] | None = None
    train: Any = None  # likewise, as one round that gives None if there are more to come
    by_pilots: bool = True  # `applies` looks at those of the candidates so far
    each_plan: bool = False  # it is tried again for a larger budget


TABLE = (
    Row("gauss", lambda run, _: rules.suits_gauss(run), rule=lambda run, _: rules.by_gauss(run)),
    Row("cubature", lambda run, _: rules.suits_cubature(run), rule=partial(_cubature, True)),
    Row(
        "tanh-sinh",
        lambda run, search: rules.is_singular_at_a_face(run, search.cubature),
        rule=lambda run, search: rules.by_tanh_sinh(run, search.cubature),
    ),
    Row(
        "more cubature",
        lambda run, search: rules.is_singular_at_a_face(run, search.cubature),
        rule=partial(_cubature, False),
    ),
    Row("rotation", _may_rotate, fit=_rotation, by_pilots=False),
    Row("modes", lambda run, _: run.task.is_peaked and not run.task.integrand.random, fit=_laplace, by_pilots=False),
    Row("profiles", _may_be_a_product, fit=_profiles, by_pilots=False),
    Row("modes", _may_have_modes, fit=_laplace),
    Row("event", lambda run, s: _is_rare(run, s) and _can_refit(run) and _none_counts(run, s, 0.1), train=_event),
    Row("polar", _may_be_radial, fit=_polar),
    Row("refit", _fits_are_poor, fit=_refit),
    Row(
        "lattice",
        lambda run, _: run.planned >= FIRST_PLAN and run.task.domain.dim <= RULES.widest_lattice,
        fit=_lattice,
        each_plan=True,
    ),
    Row(
        "short grid",
        lambda run, search: run.planned >= RULES.long_run and _grid_may_win(run, search),
        train=partial(_grid, 8),
        each_plan=True,
    ),
    Row("grid", _grid_shows_promise, train=partial(_grid, 1), each_plan=True),
)
