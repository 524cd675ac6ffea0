"""The contenders that `auto` can enter with no training, each where there is a sign that it may win."""

import math
from functools import partial

import numpy as np

from gpuint.legacy.adaptive.fitting import PROBES, RADII, Slopes, fit_shells, nearly_odd
from gpuint.legacy.adaptive.laplace import fit_modes
from gpuint.legacy.adaptive.modes import Mode, NoMode
from gpuint.legacy.adaptive.surroundings import is_pole
from gpuint.legacy.core.base import Run
from gpuint.legacy.core.host import OverBudget, real_height, stays_finite
from gpuint.legacy.core.race import Contender
from gpuint.legacy.core.tails import FEW_POINTS
from gpuint.legacy.core.tapers import taper_for
from gpuint.maps.base import Direct, Transform
from gpuint.maps.normal import Gaussian

MANY = 10  # dimensions
MAX_TAPERED = 4  # on more axes, the taper's own weight varies too much
TAPERED = "qmc with tapered ends"


class Field:
    def __init__(self, run: Run) -> None:
        self.run, self.modes, self.tried = run, list[Mode](), set[str]()
        domain, integrand = run.task.domain, run.task.integrand
        self.peaked = integrand.logarithmic or (not domain.is_distribution and not np.isfinite(domain.bounds()).all())
        probed = not (self.peaked or integrand.random) and integrand.form.outputs <= 64
        self._gaussian = domain if probed and isinstance(domain, Gaussian) else None
        self.plain = Contender.sobol("qmc", "qmc", Direct())
        # Otherwise the tails of a linear part would rule the error.
        if self._gaussian and domain.dim >= MANY and run.left >= 2048 and nearly_odd(run, self._gaussian):
            self.plain = Contender.sobol("qmc", "qmc in mirrored pairs", Direct(), antithetic=True)
            run.notes.append("f is nearly odd about the mean, so Sobol points come in mirrored pairs.")
        self.contenders = [self.plain]

    def _first_time(self, fit: str) -> bool:
        new = fit not in self.tried and not self.run.task.integrand.random
        self.tried.add(fit)
        return new

    def _enter(self, label: str, transform: Transform) -> None:
        if stays_finite(self.run, transform):
            self.contenders.append(Contender.sobol("qmc", label, transform))

    def add_rotation(self, horizon: int) -> None:
        run, dim = self.run, self.run.task.domain.dim
        # NumPy takes some ten times as long as a kernel over each of the fit's points.
        if self._gaussian and horizon >= PROBES * max(32 * (dim + 1), 16 * RADII) and self._first_time("rotation"):
            slopes = Slopes(run, self._gaussian)
            if slopes.blank:  # f lives in the tails, as a payoff far out of the money does
                slopes = Slopes(run, self._gaussian, spread=3.0)
            # One steep probe makes any slopes look aligned, radial ones too.
            radial = slopes.radial > 0.5 and slopes.aligned <= slopes.radial
            if radial and dim > 2 and (shells := fit_shells(run, None)):
                self.contenders.append(Contender.sobol("qmc", "qmc in polar coordinates", shells))
            elif slopes.aligned > 0.5:
                self._enter("qmc on rotated axes", slopes.turned(run))

    def _is_plateau(self) -> bool:
        pilot = self.plain.trial and self.plain.trial.estimate
        if not pilot or self.peaked or self.run.task.domain.is_distribution:
            return False
        return bool(((pilot.nonzero >= FEW_POINTS) & (pilot.effective() > 0.999 * pilot.nonzero)).all())

    def add_modes(self) -> None:
        run = self.run
        if self._is_plateau() or not self._first_time("modes"):
            return
        try:
            fit = fit_modes(run, max(run.left // 4, 1) if run.goal.n else math.inf)
            if is_pole(partial(real_height, run), fit.modes[0]):
                raise NoMode("the maximum is a pole")
            if not all(stays_finite(run, transform) for transform in fit.transforms):
                raise NoMode("its tails reach points where f overflows")
        except (NoMode, OverBudget) as error:
            run.notes.append(f"No Laplace fit: {str(error) or 'the budget is too small for one'}.")
            return
        self.modes = fit.modes
        self.contenders.append(Contender("laplace", "laplace", partial(fit.sampler, run, "sobol")))

    def add_tamers(self) -> None:
        run, dim = self.run, self.run.task.domain.dim
        if self.peaked:
            fits = dim > 2 and len(self.modes) == 1 and run.left > 16 * PROBES * RADII and self._first_time("shells")
            if fits and (shells := fit_shells(run, self.modes[0])):
                self.contenders.append(Contender.sobol("laplace", "laplace in polar coordinates", shells))
        elif dim <= MAX_TAPERED and not run.task.domain.is_distribution and self._first_time("taper"):
            taper = taper_for(run, [True, True], Direct())
            if taper:
                self.contenders.append(Contender.sobol("qmc", TAPERED, taper))
