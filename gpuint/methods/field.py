"""The contenders that `auto` can enter with no training, each where there is a sign that it may win."""

import math
from functools import partial

import numpy as np

from gpuint.diagnostics.tails import FEW_POINTS
from gpuint.maps.base import Direct, Transform
from gpuint.maps.normal import Gaussian
from gpuint.maps.smoothing import Korobov
from gpuint.methods.base import Run
from gpuint.methods.fitting import PROBES, RADII, Slopes, fit_shells, nearly_odd
from gpuint.methods.host import OverBudget, real_height, stays_finite
from gpuint.methods.laplace import fit_modes
from gpuint.methods.modes import Mode, NoMode
from gpuint.methods.race import Contender
from gpuint.methods.surroundings import is_pole
from gpuint.methods.tapers import taper_for

MANY = 10  # dimensions
MAX_TAPERED = 4  # on more axes, the taper's own weight varies too much
TAPERED = "qmc with tapered ends"


class Field:
    """Each fit is made once. A run of the first edition has only the plain points and Laplace's bells."""

    def __init__(self, run: Run) -> None:
        self.run, self.modes, self._tried = run, list[Mode](), set[str]()
        domain, integrand = run.task.domain, run.task.integrand
        self.peaked = integrand.logarithmic or (not domain.is_distribution and not np.isfinite(domain.bounds()).all())
        probed = run.edition > 1 and not (self.peaked or integrand.random) and integrand.form.outputs <= 64
        self._gaussian = domain if probed and isinstance(domain, Gaussian) else None
        self.plain = Contender.sobol("qmc", "qmc", Direct())
        # Otherwise the tails of a linear part would rule the error.
        if self._gaussian and domain.dim >= MANY and run.left >= 2048 and nearly_odd(run, self._gaussian):
            self.plain = Contender.sobol("qmc", "qmc in mirrored pairs", Direct(), antithetic=True)
            run.notes.append("f is nearly odd about the mean, so Sobol points come in mirrored pairs.")
        self.contenders = [self.plain]

    def _first_time(self, fit: str) -> bool:
        new = fit not in self._tried and not self.run.task.integrand.random
        self._tried.add(fit)
        return new

    def _enter(self, label: str, transform: Transform) -> None:
        if stays_finite(self.run, transform):
            self.contenders.append(Contender.sobol("qmc", label, transform))

    def add_rotation(self, horizon: int) -> None:
        """Under a Gaussian: axes along f's slopes, or polar coordinates if those point away from the centre."""
        run, dim = self.run, self.run.task.domain.dim
        # NumPy takes some ten times as long as a kernel over each of the fit's points.
        if self._gaussian and horizon >= PROBES * max(32 * (dim + 1), 16 * RADII) and self._first_time("rotation"):
            slopes = Slopes(run, self._gaussian)
            if slopes.blank and run.edition > 2:  # f lives in the tails, as a payoff far out of the money does
                slopes = Slopes(run, self._gaussian, spread=3.0)
            # One steep probe makes any slopes look aligned, radial ones too.
            radial = slopes.radial > 0.5 and slopes.aligned <= (slopes.radial if run.edition > 2 else 0.5)
            if radial and dim > 2 and (shells := fit_shells(run, None)):
                self.contenders.append(Contender.sobol("qmc", "qmc in polar coordinates", shells))
            elif slopes.aligned > 0.5:
                self._enter("qmc on rotated axes", slopes.turned(run))

    def _is_plateau(self) -> bool:
        """Whether f is an indicator on a region, to judge by many equal hits. Then it has no mode to look for."""
        pilot = self.plain.trial and self.plain.trial.estimate
        if not pilot or self.peaked or self.run.task.domain.is_distribution or self.run.edition < 5:
            return False
        return bool(((pilot.nonzero >= FEW_POINTS) & (pilot.effective() > 0.999 * pilot.nonzero)).all())

    def add_modes(self) -> None:
        run = self.run
        if self._is_plateau() or not self._first_time("modes"):
            return
        try:
            fit = fit_modes(run, max(run.left // 4, 1) if run.goal.n else math.inf)
            if run.edition > 4 and is_pole(partial(real_height, run), fit.modes[0]):
                raise NoMode("the maximum is a pole")
            if not all(stays_finite(run, transform) for transform in fit.transforms):
                raise NoMode("its tails reach points where f overflows")
        except (NoMode, OverBudget) as error:
            run.notes.append(f"No Laplace fit: {str(error) or 'the budget is too small for one'}.")
            return
        self.modes = fit.modes
        self.contenders.append(Contender("laplace", "laplace", partial(fit.sampler, run, "sobol")))

    def add_tamers(self) -> None:
        """For tails that the others leave heavy: polar coordinates about the one mode, or a taper."""
        run, dim = self.run, self.run.task.domain.dim
        if self.peaked:
            fits = dim > 2 and len(self.modes) == 1 and run.left > 16 * PROBES * RADII and self._first_time("shells")
            if fits and (shells := fit_shells(run, self.modes[0])):
                self.contenders.append(Contender.sobol("laplace", "laplace in polar coordinates", shells))
        elif dim <= MAX_TAPERED and not run.task.domain.is_distribution and self._first_time("taper"):
            if run.edition < 5:
                self._enter(TAPERED, Korobov.at([True, True], Direct(), run.task.dtype.type(3e-4)))
            elif taper := taper_for(run, [True, True], Direct()):
                self.contenders.append(Contender.sobol("qmc", TAPERED, taper))
