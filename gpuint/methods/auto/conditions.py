"""When each row of the table is worth trying."""

import math

import numpy as np

from gpuint.diagnostics.poles import TAME
from gpuint.diagnostics.tails import FEW_POINTS
from gpuint.estimation.job import Task
from gpuint.estimation.state import Run
from gpuint.maps.normal import Gaussian
from gpuint.maps.smoothing import Polar
from gpuint.methods.auto.rotation import PROBES
from gpuint.methods.auto.search import RULES, Search
from gpuint.methods.base import FIRST_PLAN
from gpuint.methods.laplace import profiles
from gpuint.methods.laplace.polar import RADII, RAYS
from gpuint.methods.laplace.population import round_size
from gpuint.methods.pilots import Candidate, ranked
from gpuint.methods.vegas.training import can_train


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


def _is_rare(run: Run, search: Search) -> bool:
    plain = search.candidates[0]
    return not run.task.is_peaked and plain.hits() < RULES.rare * plain.estimate.n


def _can_refit(run: Run) -> bool:
    return run.task.domain.dim <= RULES.widest_grid and round_size(run) > 0 and not run.task.integrand.random


def may_rotate(run: Run, search: Search) -> bool:
    """NumPy takes some ten times as long as a kernel over each of the fit's points."""
    return bool(gaussian_of(run.task)) and run.planned >= PROBES * max(32 * (run.task.domain.dim + 1), 16 * RADII)


def must_have_modes(run: Run, search: Search) -> bool:
    return run.task.is_peaked and not run.task.integrand.random


def may_have_modes(run: Run, search: Search) -> bool:
    """An indicator on a region, which shows by many equal hits, has none. Nor has an event under a distribution."""
    domain, plain = run.task.domain, search.candidates[0].estimate
    plateau = ((plain.nonzero >= FEW_POINTS) & (plain.effective() > 0.999 * plain.nonzero)).all()
    cheap = domain.dim <= RULES.cheap_search
    if run.task.integrand.random or (_is_rare(run, search) if domain.is_distribution else plateau):
        return False
    affordable = cheap or run.planned >= 256 * domain.dim**2
    return (cheap and run.planned >= RULES.long_run) or (affordable and _none_counts(run, search, 0.1))


def may_be_a_product(run: Run, search: Search) -> bool:
    smooth = len(search.modes) == 1 and not search.modes[0].flaw and run.task.is_peaked
    return smooth and run.left > 8 * profiles.evaluations(run.task.domain.dim)


def is_a_rare_event(run: Run, search: Search) -> bool:
    return _is_rare(run, search) and _can_refit(run) and _none_counts(run, search, 0.1)


def may_be_radial(run: Run, search: Search) -> bool:
    fits = run.task.domain.dim > 2 and len(search.modes) == 1 and run.left > 16 * RAYS * RADII
    has_polar = any(isinstance(each.pilot.transform, Polar) for each in search.candidates)
    return fits and run.task.is_peaked and not has_polar and _none_counts(run, search, 0.7)


def fits_are_poor(run: Run, search: Search) -> bool:
    poor = all((each.estimate.effective() < 0.1 * each.estimate.n).any() for each in search.candidates)
    return poor and run.task.is_peaked and _can_refit(run)


def lattice_may_win(run: Run, search: Search) -> bool:
    return run.planned >= FIRST_PLAN and run.task.domain.dim <= RULES.widest_lattice


def is_smooth(run: Run, search: Search, best: Candidate) -> bool:
    """Replicates may agree by luck: with no fourth moment, or with a bell on a kink in a bounded region."""
    estimate, bounded = best.estimate, not (run.task.is_peaked or run.task.domain.is_distribution)
    misfit = bounded and best.method == "laplace" and any(mode.flaw for mode in search.modes)
    gain = RULES.smooth * np.where(misfit | (best.assessment(run).stats.tail > TAME), 4, 1)
    smooth = (
        estimate.replicates is not None and (estimate.scatter > gain * estimate.variance[: estimate.components]).all()
    )
    return bool(smooth) and not best.assessment(run).doubts


def grid_may_win(run: Run, search: Search) -> bool:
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
    return bool(flaw) or not (is_smooth(run, search, best) or (quick and _counts(run, best, share)))


def may_train_briefly(run: Run, search: Search) -> bool:
    """A long run first trains a grid on a small share, to see if one helps."""
    return run.planned >= RULES.long_run and grid_may_win(run, search)


def grid_shows_promise(run: Run, search: Search) -> bool:
    if "short grid" not in search.tried:
        return grid_may_win(run, search)
    _, flaw, best = ranked(run, search.candidates)[0]
    return bool(flaw) or best.method == "vegas" or not _counts(run, best, 0.01)
