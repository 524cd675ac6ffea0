"""From what the rules of format 6 hold at the end of a replay, to today's state."""

from dataclasses import fields
from typing import Any

from gpuint.estimation import samplers, state
from gpuint.estimation.job import Job
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Run
from gpuint.legacy.core.samplers import Parts
from gpuint.legacy.plain.metropolis import Walking
from gpuint.methods import metropolis, miser, multichannel, pilots, vegas
from gpuint.methods.auto.search import RULES, Search
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.vegas import hypercubes, training
from gpuint.points.sobol import Sobol
from gpuint.points.tensor import Tensor

_TODAY: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (samplers.RandomSampler, samplers.StrataSampler, samplers.SobolSampler, samplers.Parts, Mode),
        (hypercubes.HypercubeSampler, hypercubes.Hypercubes, training.Trainer),
        (miser.RegionSampler, miser.Regions, metropolis.Chains, metropolis.Tally),
    )
    for kind in group
}
_FITS = {"rotation": "rotation", "modes": "modes", "shells": "polar", "taper": "korobov"}


def _today(old: Any) -> Any:
    """An object of the class of the same name, with the fields that the two share."""
    if isinstance(old, list):
        return [_today(item) for item in old]
    if not type(old).__module__.startswith("gpuint.legacy"):
        return old
    kind = _TODAY[type(old).__name__]
    found = {each.name: getattr(old, each.name, None) for each in fields(kind)}
    return kind(**{name: _today(value) for name, value in found.items() if value is not None})


def _report(old: Report | None, method: str) -> state.Report | None:
    return state.Report(old.estimate, method, True, _report(old.before, method), old.transform) if old else None


def _search(old: Run) -> Search | None:
    if old.learnt is None:  # it was at Gauss's rule
        return None
    field, trainer = old.learnt
    found = [pilots.Candidate(c.method, c.label, _today(c.trial or c.sampler(None))) for c in field.contenders]
    tried = ["gauss", "cubature", *sorted(_FITS[name] for name in field.tried)]
    tried += ["short grid"] if trainer.planned == old.horizon else []
    return Search(found, tried, modes=_today(field.modes), trainer=_today(trainer) if trainer.planned else None)


def _learnt(old: Run, method: str) -> Any:
    match method:
        case "Auto":
            return _search(old)
        case "Vegas":
            if (trainer := _today(old.learnt)).planned != old.horizon:
                trainer.plan(old.horizon)
            return vegas.GridSearch(trainer)
        case "Multichannel":
            return multichannel.Channels(*_today(list(old.learnt)))
        case "Miser":
            return miser.Partition(*_today(list(old.learnt)))
    return _today(old.learnt)


def _sampler(old: Run, learnt: Any) -> Any:
    if isinstance(old.sampler, Parts):  # which adds up only at the end of a round
        old.sampler.spent = sum(part.spent for part in old.sampler.parts)
    if not isinstance(walking := old.sampler, Walking):
        return _today(old.sampler)
    tallies = [walking.tally, *filter(None, [old.learnt.walked])]
    tally = metropolis.Tally(sum(each.sums for each in tallies), sum(each.steps for each in tallies))
    spent = tally.steps * len(learnt.states)
    return metropolis.ChainSampler(
        chains=learnt, centre=walking.centre, tally=tally, estimate=walking.estimate, spent=spent
    )


def hand_over(old: Run, run: state.Run, method: str, event: Job | Report | None, report: Report | None) -> None:
    """`event` is where the replay stopped, and `report` is the latest of the sampler there."""
    for name in ("seed", "scaling", "method", "spent", "draws", "doubted_at", "edges", "notes"):
        setattr(run, name, getattr(old, name))
    run.near_limits, run.pilots, run.planned_at = old.tapered, old.diagnoser.witnesses, old.started
    run.learnt = _learnt(old, method)
    run.sampler, run.report = _sampler(old, run.learnt), _report(report, old.method)
    goal = state.Goal(old.goal.n, old.goal.rtol, old.goal.atol, old.goal.confidence)
    run.planned_for = goal if run.learnt is not None or run.sampler is not None else None
    run.planned = old.horizon or (RULES.unadapted if isinstance(run.learnt, Search) else 0)
    run.interim = [run.report] if run.report else run.interim
    if isinstance(event, Job) and run.sampler:
        run.round = old.round  # which asks for the same job again
        run.draws -= not isinstance(getattr(event.plan, "points", None), Sobol | Tensor)
    elif event is None and not (old.goal.hurried and 2 * old.spent < (old.goal.n or 0)):  # a timeout could end it early
        run.finished = goal
