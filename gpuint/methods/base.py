"""What a method is: rounds of adaptation that end in a sampler. How that sampler then grows is not its concern."""

from typing import ClassVar

from gpuint.estimation.job import Task
from gpuint.estimation.samplers import LEAST, Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Domain
from gpuint.units import Units

FIRST_PLAN = 1 << 17  # evaluations to adapt for, before a tolerance has shown how many it needs


class Method:
    """One that needs no job to adapt defines `sampler` alone. Any other is an `AdaptiveMethod`."""

    name: ClassVar[str]
    remedy: ClassVar[str] = 'Try method="vegas", more points, or a change of variables that tames the peak.'

    def first_plan(self, task: Task) -> int:
        """The budget to adapt for at first under a tolerance, or 0 if the budget makes no difference."""
        return 0

    def begin(self, run: Run) -> None:
        """Check the call, and ready `run.learnt`, which may be a lesser plan's, to adapt for `run.planned`."""
        run.require(LEAST)

    def learn(self, run: Run) -> Steps[Sampler | None]:
        """One round of adaptation. The last one gives the sampler."""
        yield from ()
        return self.sampler(run)

    def sampler(self, run: Run) -> Sampler:
        raise NotImplementedError

    def supplied(self, domain: Domain) -> list[Domain]:
        """The user's objects in its transforms. A checkpoint stores none, as each call brings them again."""
        return []

    def units(self, domain: Domain) -> Units:
        """The physical units that were taken off its options."""
        return {}


class AdaptiveMethod(Method):
    def first_plan(self, task: Task) -> int:
        return FIRST_PLAN
