"""SciPy's random variables, such as `stats.Normal()`, with the methods of frozen distributions."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.maps.marginals.quantiles import LEAST_MASS

_SHARES = np.array([1e-12, 0.003, 0.1, 0.3, 0.5])  # of each tail, at which an inverse is tried
SHARP, BLUNT = 1e-10, 1e-4  # errors in probability: that end the search for an inverse, and that refuse one


def is_variable(x: Any) -> bool:
    return all(hasattr(type(x), name) for name in ("icdf", "iccdf", "ccdf", "support"))


def as_family(variable: Any) -> Any:
    """The same as a frozen distribution whose quantile is a formula, or None."""
    from scipy import stats

    match type(variable).__name__ if type(variable).__module__.startswith("scipy.stats") else None:
        case "Normal" | "StandardNormal":
            return stats.norm(variable.mu, variable.sigma)
        case "Uniform":
            return stats.uniform(variable.a, variable.b - variable.a)
        case "Logistic":
            return stats.logistic()
    return None


def _has_formula(variable: Any, method: str) -> bool:
    """SciPy has no public way to ask."""
    return hasattr(variable, "_overrides") and bool(variable._overrides(f"_{method}_formula"))


def _direct(variable: Any, upper: bool, share: Array) -> Array:
    return variable.iccdf(share) if upper else variable.icdf(share)


def _by_complement(variable: Any, upper: bool, share: Array) -> Array:
    return variable.icdf(1 - np.maximum(share, 2.0**-53) if upper else share)


def _by_roots(variable: Any, upper: bool, share: Array) -> Array:
    from scipy import stats

    mixture = variable if isinstance(variable, stats.Mixture) else stats.Mixture([variable])  # which inverts the cdf
    return _direct(mixture, upper, share)


def _from_above(variable: Any, upper: bool, share: Array) -> Array:
    return variable.ilogccdf(np.log(share) if upper else np.log1p(-share))


def _from_below(variable: Any, upper: bool, share: Array) -> Array:
    return variable.ilogcdf(np.log1p(-share) if upper else np.log(share))


class AsFrozen:
    def __init__(self, variable: Any) -> None:
        self.variable, self.name = variable, " ".join(str(variable).split())
        self.discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__)
        self.support, self.median, self.cdf = variable.support, variable.median, variable.cdf
        self.has_cdf = _has_formula(variable, "cdf")
        # Then its upper tail is the complement, as a frozen one's is. SciPy would integrate the density for each point.
        self._one_sided = self.has_cdf and not (_has_formula(variable, "ccdf") or _has_formula(variable, "iccdf"))
        if self.discrete:
            self.pmf, self.logpmf = variable.pmf, variable.logpmf
        else:
            self.logpdf, self._inverse = variable.logpdf, self._best_inverse()
            self.ppf, self.isf = partial(self._invert, False), partial(self._invert, True)

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x) if self._one_sided else self.variable.ccdf(x)

    def _invert(self, upper: bool, share: Array) -> Array:
        """No deeper than a table goes: a search for the root may take seconds there, or fail."""
        return self._inverse(self.variable, upper, np.maximum(share, LEAST_MASS)) if np.size(share) else share

    def _error(self, inverse: Any) -> float:
        """In probability, beyond what the rounding of x explains."""
        x = np.concatenate([inverse(self.variable, upper, _SHARES) for upper in (False, True)])
        gap, shares = 4 * np.abs(np.spacing(x)), np.concatenate([_SHARES, 1 - _SHARES])
        below, above = (np.exp(self.variable.logcdf(end)) for end in (x - gap, x + gap))
        return float(np.nan_to_num(np.maximum(below - shares, shares - above), nan=1).max())

    @np.errstate(all="ignore")
    def _best_inverse(self) -> Any:
        """`icdf` is not always right: a variable that is truncated far in its upper tail rounds its cdf to 1."""
        errors = {}
        inverses = [_by_complement] if self._one_sided else [_direct, _by_complement]
        inverses += [_by_roots, _from_above, _from_below] if self.has_cdf else [_from_above, _from_below, _by_roots]
        for inverse in inverses:  # from the quickest
            with suppress(TypeError):  # SciPy 1.17 raises it far in a tail, if only the other tail has a formula
                errors[inverse] = self._error(inverse)
                if errors[inverse] < SHARP:
                    return inverse
        if not min(errors.values(), default=1) < BLUNT:
            raise ValueError(f"the quantiles of {self.name} do not match its cdf: pass its logpdf in a Density.")
        return min(errors, key=errors.__getitem__)
