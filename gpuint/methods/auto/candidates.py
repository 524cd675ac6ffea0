"""The candidates that each row of the table gives."""

import numpy as np

from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.methods.auto.conditions import gaussian_of, is_smooth
from gpuint.methods.auto.rotation import Slopes
from gpuint.methods.auto.search import Search
from gpuint.methods.host import stays_finite
from gpuint.methods.laplace import Fit, profiles, sound_fit
from gpuint.methods.laplace.events import event_sampler
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.laplace.polar import fit_polar
from gpuint.methods.laplace.population import bells_of, refit
from gpuint.methods.lattice import lattice_candidate, transforms_for
from gpuint.methods.pilots import Candidate, ranked, seek_hits
from gpuint.methods.vegas import grid_candidates
from gpuint.methods.vegas.training import Trainer


def rotated(run: Run, search: Search) -> list[Candidate]:
    """Axes along f's slopes, or polar coordinates if those point away from the centre."""
    domain = gaussian_of(run.task)
    assert domain is not None
    if (slopes := Slopes(run, domain)).blank:  # f lives in the tails, as a payoff far out of the money does
        slopes = Slopes(run, domain, spread=3.0)
    # One steep probe makes any slopes look aligned, radial ones too.
    if slopes.radial > 0.5 and slopes.radial >= slopes.aligned and domain.dim > 2 and (radial := fit_polar(run, None)):
        return [Candidate.sobol("qmc", "qmc in polar coordinates", radial)]
    if slopes.aligned > 0.5 and stays_finite(run, rotation := slopes.turned(run)):
        return [Candidate.sobol("qmc", "qmc on rotated axes", rotation)]
    return []


def laplace(run: Run, search: Search) -> list[Candidate]:
    if not (fit := sound_fit(run)):
        return []
    search.modes = fit.modes
    return [Candidate("laplace", "laplace", fit.sampler("sobol", run.task.domain))]


def profiled(run: Run, search: Search) -> list[Candidate]:
    if not profiles.is_product(run, mode := search.modes[0]):
        return []
    transform = profiles.fit_profiles(run, mode)
    return [Candidate.sobol("laplace", "laplace with the shape of each axis", transform)]


def polar(run: Run, search: Search) -> list[Candidate]:
    transform = fit_polar(run, search.modes[0])
    return [Candidate.sobol("laplace", "laplace in polar coordinates", transform)] if transform else []


def _if_finite(run: Run, label: str, sampler: Sampler | None) -> list[Candidate]:
    finite = sampler and all(stays_finite(run, transform) for transform in sampler.transforms)
    return [Candidate("importance", label, sampler)] if sampler and finite else []


def event(run: Run, search: Search) -> Steps[list[Candidate]]:
    return _if_finite(run, "points moved into a rare event", (yield from event_sampler(run)))


def refitted(run: Run, search: Search) -> list[Candidate]:
    domain = run.task.domain
    parts = refit(run, search.modes or [Mode(np.zeros(domain.dim), np.eye(domain.dim), 0)])
    return _if_finite(run, "a refitted mixture", Fit.of(parts, bells_of(run, parts)).sampler("sobol", domain))


def lattice(run: Run, search: Search) -> list[Candidate]:
    """Through the best transform so far. Korobov's map also tames a singular face, but the tent needs a smooth f."""
    best = ranked(run, [each for each in search.candidates if each.method != "vegas"])[0][2]
    smooth = is_smooth(run, search, best)
    names = transforms_for(run, best.pilot)[-1:] if smooth or best.hits() > 0.9 * best.estimate.n else []
    return [lattice_candidate(best, name) for name in names if smooth or name != "tent"]


def grid(share: int, run: Run, search: Search) -> Steps[list[Candidate] | None]:
    trainer = search.trainer = search.trainer or Trainer.uniform(Direct(), run.task.domain.dim)
    if trainer.planned != run.planned // share:
        trainer.plan(run.planned // share)
    if (yield from trainer.train(run)):
        return None
    if trainer.may_have_strayed():
        yield from seek_hits(run, search.candidates[0])
    search.candidates = [each for each in search.candidates if each.method != "vegas"]
    return (yield from grid_candidates(run, trainer))
