"""Problems drawn by seed from families with closed forms, so that no rule of gpuint is fitted to them.

Work on the seeds of `WORKING`. Published figures come from those of `HELD_OUT`, which are not to be looked at while
a rule is chosen.
"""

import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from bench.fresh import evidences, genz, options, peaks, singular, tails
from bench.fresh.drawing import Drawn
from gpuint import problems

WORKING, HELD_OUT = range(1_000_000), range(1_000_000, 2_000_000)
ROUNDING = 1e-12  # of a closed form, relative
FAMILIES: dict[str, Callable[[np.random.Generator], Drawn]] = {
    "genz-oscillatory": genz.oscillatory,
    "genz-product": genz.product_peak,
    "genz-corner": genz.corner_peak,
    "genz-gaussian": genz.gaussian,
    "genz-continuous": genz.continuous,
    "genz-discontinuous": genz.discontinuous,
    "peaks-gaussian": peaks.gaussian,
    "peaks-breit-wigner": peaks.breit_wigner,
    "beta-gamma": singular.beta_gamma,
    "option-asian": options.asian,
    "option-basket": options.basket,
    "option-digital": options.digital,
    "evidence": evidences.conjugate,
    "student": evidences.student,
    "tail-one-sided": tails.one_sided,
    "tail-two-sided": tails.two_sided,
}


def draw(family: str, seed: int) -> problems.Problem:
    """The problem named "family/seed"."""
    drawn = FAMILIES[family](np.random.default_rng([zlib.crc32(family.encode()), seed]))
    value = float(drawn.value)
    return problems.Problem(
        f"{family}/{seed}", drawn.summary, drawn.f, drawn.domain, value, ROUNDING * abs(value), drawn.log
    )


def names(families: Iterable[str], seeds: range) -> list[str]:
    return [f"{family}/{seed}" for family in families for seed in seeds]


def family_of(name: str) -> str:
    """A problem of the catalogue is a family by itself."""
    return name.partition("/")[0]


@lru_cache(maxsize=64)
def get(name: str) -> problems.Problem:
    """A fresh problem, or one of the catalogue."""
    family, _, seed = name.partition("/")
    return draw(family, int(seed)) if seed else problems.get(name)
