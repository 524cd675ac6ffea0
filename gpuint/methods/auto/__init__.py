"""The default method: pilot runs pick one of the others."""

from dataclasses import dataclass

from gpuint.errors import UNDEFINED
from gpuint.estimation.job import Task
from gpuint.estimation.samplers import LEAST, Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.methods.auto.mode_grid import edges_from_modes
from gpuint.methods.auto.search import RULES, Search
from gpuint.methods.auto.table import TABLE, Row
from gpuint.methods.base import FIRST_PLAN, Method
from gpuint.methods.pilots import Candidate, Selection, pilot_size, run_pilots, select_by_pilot

__all__ = ["Auto", "Search"]


def _try_rule(run: Run, search: Search, row: Row) -> Steps[Sampler | None]:
    assert row.rule
    search.tried = [*search.tried, row.name]
    try:
        sampler: Sampler | None = (yield from row.rule(run, search)) if row.applies(run, search) else None
    except UNDEFINED as error:  # a mesh has nodes just where that is usual: at the centre and on the diagonals
        run.notes.append(f"A rule was left out, as f fails at one of its nodes: {str(error).split('. ')[0]}.")
        sampler, search.cubature = None, None
    run.planned_at = run.spent
    return sampler


def _is_short(run: Run, search: Search) -> Steps[bool]:
    """Whether plain Sobol points would be done before any fit, and would do. A tolerance can still plan anew."""
    if run.planned > RULES.unadapted or search.under_way:
        return False
    if run.planned < RULES.least_adapted or (run.goal.has_tolerance and run.left > run.planned):
        return True
    if run.task.is_peaked:
        return False
    yield from run_pilots(run, search.candidates, pilot_size(run), run.left // 8)
    search.piloted = True
    return not search.candidates[0].assessment(run).doubts


def _search(run: Run, search: Search) -> Steps[bool]:
    """One round: of pilots, or of the first row of the table that is still worth trying. False if there is none."""
    untried = [row for row in TABLE if row.name not in search.tried]
    for row in [row for row in untried if row.name == search.under_way] or untried:
        if row.by_pilots and not search.piloted:
            yield from run_pilots(run, search.candidates, pilot_size(run), run.left // 8)
            search.candidates, search.piloted = [each for each in search.candidates if each.pilot.estimate], True
            return True
        if row.name == search.under_way or row.applies(run, search):
            search.under_way = row.name
            found = (yield from row.train(run, search)) if row.train else row.fit and row.fit(run, search)
            if found is not None:
                search.candidates, search.tried = [*search.candidates, *found], [*search.tried, row.name]
                search.piloted = search.piloted and not found
            return True
    return False


@dataclass(frozen=True)
class Auto(Method):
    """Of the candidates in the table, the one whose pilot promises the least error at the planned budget."""

    name = "qmc"
    remedy = "Try more points, or a change of variables or an Importance proposal that tames the peak."

    def first_plan(self, task: Task) -> int:
        return FIRST_PLAN if task.is_peaked else RULES.unadapted

    def begin(self, run: Run) -> None:
        run.require(LEAST)
        search = run.learnt = run.learnt or Search([Candidate.sobol("qmc", "qmc", Direct())])
        again = [row.name for row in TABLE if row.each_plan]
        search.tried = [name for name in search.tried if name not in again]
        search.candidates = [each for each in search.candidates if each.method != "lattice"]
        search.selection, search.piloted, search.under_way = None, False, ""

    def learn(self, run: Run) -> Steps[Sampler | None]:
        search: Search = run.learnt
        for row in TABLE:
            if row.rule and row.name not in search.tried and (sampler := (yield from _try_rule(run, search, row))):
                return sampler
        search.cubature = None
        if (yield from _is_short(run, search)):
            return search.candidates[0].pilot.fresh(run.budget)
        if search.selection:
            return (yield from select_by_pilot(run, search.selection))
        if not (yield from _search(run, search)):
            if not search.trainer and run.task.domain.dim <= RULES.widest_grid:
                run.notes.append("Its pilot did so well that no grid was trained.")
                run.edges = edges_from_modes(run.task.domain, search.modes)
            search.selection = Selection(search.candidates)
            search.candidates = [each for each in search.candidates if each.method != "vegas"]
        return None
