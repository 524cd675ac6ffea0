"""From a run to its `Adapted`, and from that to a method."""

from dataclasses import dataclass

import numpy as np

from gpuint.adapted import Adapted
from gpuint.estimation.job import Task
from gpuint.estimation.samplers import Deterministic, Sampler
from gpuint.estimation.state import Run
from gpuint.maps.base import Domain
from gpuint.methods.base import Method
from gpuint.run import codec


def _kind(task: Task, has_proposal: bool) -> str:
    """A map of the cube serves any domain of a kind. A proposal was checked to cover this one alone."""
    domain = task.domain
    name = domain.signature() if has_proposal else f"{type(domain).__name__} in {domain.dim} dimensions"
    return f"a {name}, in {task.dtype.name}"


def freeze(run: Run, method: Method) -> Adapted | None:
    if not (run.sampler and run.sampler.spent and (sampler := run.sampler.frozen())):
        return None
    supplied = tuple(method.supplied(run.task.domain))
    text, data = codec.encode(sampler, supplied)
    evaluations, (draws, left) = run.sampler.repeat_cost, run.frozen_at
    budget = (run.goal.n, left) if run.goal.n and run.goal == run.planned_for and left else None
    kind, packed = _kind(run.task, bool(supplied)), np.frombuffer(data, np.uint8)
    return Adapted(run.method, kind, text, packed, evaluations, draws, budget, run.near_limits, run.edges, supplied)


@dataclass(frozen=True, eq=False)
class Frozen(Method):
    adapted: Adapted
    remedy = "If args have moved far from those that the method adapted for, adapt afresh."

    def __post_init__(self) -> None:
        if self.adapted._supplied is None:
            raise ValueError(
                f"method is {self.adapted!r}, which was stored without your proposal or channels, as no file holds "
                "those. Repeat the call that adapted it."
            )
        object.__setattr__(self, "name", self.adapted.method)

    @property
    def evaluations(self) -> int:
        return self.adapted._evaluations

    def supplied(self, domain: Domain) -> list[Domain]:
        return list(self.adapted._supplied or ())

    def begin(self, run: Run) -> None:
        adapted = self.adapted
        if (kind := _kind(run.task, bool(adapted._supplied))) != adapted._domain:
            raise ValueError(f"method is {adapted!r}, but this call is on {kind}. Adapt afresh, without it.")
        run.draws, run.near_limits, run.edges = adapted._draws, adapted._near_limits, adapted._edges
        if adapted._budget and run.goal.n == adapted._budget[0]:  # what went on adapting would buy other points
            run.reserved = run.goal.n - adapted._budget[1]
        run.notes.append("The method was frozen by an earlier call.")

    def sampler(self, run: Run) -> Sampler:
        sampler: Sampler = codec.decode(
            self.adapted._text, self.adapted._data.tobytes(), self.supplied(run.task.domain)
        )
        return (sampler.checked(run) if isinstance(sampler, Deterministic) else sampler).fresh(run.budget)
