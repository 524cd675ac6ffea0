"""The table of `auto`: each way to integrate, when it is worth trying, and what it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.methods.auto import candidates, conditions, rules
from gpuint.methods.auto.search import Search
from gpuint.methods.pilots import Candidate


@dataclass(frozen=True)
class Row:
    """A rule ends the search if it settles. A fit is made on the host. Training is made of rounds."""

    name: str  # of rows that share one, only the first to apply is tried
    applies: Callable[[Run, Search], bool]
    rule: Callable[[Run, Search], Steps[Sampler | None]] | None = None
    fit: Callable[[Run, Search], list[Candidate]] | None = None
    train: Callable[[Run, Search], Steps[list[Candidate] | None]] | None = None  # one round: None until the last
    by_pilots: bool = True  # `applies` looks at those of the candidates so far
    each_plan: bool = False  # it is tried again for a larger budget


TABLE = (
    Row("gauss", rules.suits_gauss, rule=rules.by_gauss),
    Row("cubature", rules.suits_cubature, rule=partial(rules.by_cubature, up_to_a_face=True)),
    Row("tanh-sinh", rules.is_singular_at_a_face, rule=rules.by_tanh_sinh),
    Row("more cubature", rules.is_singular_at_a_face, rule=rules.by_cubature),
    Row("rotation", conditions.may_rotate, fit=candidates.rotated, by_pilots=False),
    Row("modes", conditions.must_have_modes, fit=candidates.laplace, by_pilots=False),
    Row("profiles", conditions.may_be_a_product, fit=candidates.profiled, by_pilots=False),
    Row("modes", conditions.may_have_modes, fit=candidates.laplace),
    Row("event", conditions.is_a_rare_event, train=candidates.event),
    Row("polar", conditions.may_be_radial, fit=candidates.polar),
    Row("refit", conditions.fits_are_poor, fit=candidates.refitted),
    Row("lattice", conditions.lattice_may_win, fit=candidates.lattice, each_plan=True),
    Row("short grid", conditions.may_train_briefly, train=partial(candidates.grid, 8), each_plan=True),
    Row("grid", conditions.grid_shows_promise, train=partial(candidates.grid, 1), each_plan=True),
)
