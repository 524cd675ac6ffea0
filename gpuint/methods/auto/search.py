"""What `auto` has found so far, and the numbers that tune it."""

from dataclasses import dataclass, field

from gpuint.methods.cubature.sampler import CubatureSampler
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.pilots import Candidate, Selection
from gpuint.methods.vegas.training import Trainer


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
