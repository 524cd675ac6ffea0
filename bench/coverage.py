"""How often the 95% interval holds the truth, and whether the misses come with a warning.

The whole table takes many hours of one core. So runs are kept under results/, and carried on from there as long as
gpuint's source is the same. COVERAGE_SECONDS=20 ends a cell, short of its seeds, once its runs have taken that long.
COVERAGE_CELLS="mbs360.* 2.20" runs only the cells whose "problem method budget" matches that regular expression.
"""

import os
import re
from statistics import mean

from bench import awkward
from bench.cells import BUDGETS, MOST_SILENT, PEERS, SEEDS, Cell, measured, pairs
from bench.harness import Table, in_parallel
from gpuint import problems

Cells = dict[tuple[str, str, str], Cell]  # by problem, method and budget
MOST_WARNED, MOST_MISMATCH = 0.02, 1.3  # in a benign cell


def table_of(title: str, cells: Cells, judged: bool) -> Table:
    about = (
        "Per cent of runs: covered / missed with a warning / missed silently, at 95% confidence. "
        f"The number of seeds is in brackets where it is not {SEEDS}."
    )
    table = Table(
        title, about, ["Problem", "Method", *BUDGETS], data={" ".join(key): vars(cell) for key, cell in cells.items()}
    )
    table.rows = [
        [*pair, *(str(cells.get((*pair, budget), "")) for budget in BUDGETS)]
        for pair in dict.fromkeys(key[:2] for key in cells)
    ]
    every, whole = list(cells.values()), [cell for cell in cells.values() if cell.whole]
    benign = [cell for cell in whole if cell.benign]
    if judged and benign:
        for name, found, bound in [
            (f"cells short of their seeds, of {len(every):,}", len(every) - len(whole), 0),
            ("silent misses, whole table, %", 100 * mean(cell.silent for cell in every), 6),
            ("silent misses, worst cell, %", 100 * max(cell.silent for cell in whole), 100 * MOST_SILENT),
            ("silent misses beyond 6 standard errors, %", 100 * mean(cell.far for cell in every), 0.2),
            ("warnings, worst benign cell, %", 100 * max(cell.warned for cell in benign), 100 * MOST_WARNED),
            (
                "reported over true error or its inverse, worst benign cell",
                max(c.mismatch for c in benign),
                MOST_MISMATCH,
            ),
        ]:
            table.target(name, found, bound, at_least=False)
    return table


def by_method(cells: Cells) -> Table:
    about = "Per cent of runs whose 95% interval missed with no warning: the mean over the problems."
    table = Table("Silent misses by method", about, ["Method", *BUDGETS])
    for method in dict.fromkeys(key[1] for key in cells):
        columns = ([cell.silent for key, cell in cells.items() if key[1:] == (method, budget)] for budget in BUDGETS)
        table.add(method, *(f"{100 * mean(column):.1f}" if column else "" for column in columns))
    return table


def out_of_bounds(cells: Cells) -> Table:
    whole = {key: cell for key, cell in sorted(cells.items()) if cell.whole}
    benign = sum(cell.benign for cell in whole.values())
    about = f"Among the {len(whole):,} cells with all their seeds, of which {benign} are benign."
    table = Table(
        "Cells out of bounds", about, ["Problem", "Method", "Budget", "silent, %", "warned, %", "reported / true"]
    )
    for key, cell in whole.items():
        if cell.silent > MOST_SILENT or (cell.benign and (cell.warned > MOST_WARNED or cell.mismatch > MOST_MISMATCH)):
            table.add(*key, 100 * cell.silent, 100 * cell.warned, cell.padding)
    return table


def run(quick: bool) -> list[Table]:
    seconds = float(os.environ.get("COVERAGE_SECONDS", "inf"))
    wanted = re.compile(os.environ.get("COVERAGE_CELLS", ""))

    def fill(chosen: list[tuple[str, str]], budgets: tuple[str, ...] = BUDGETS) -> Cells:
        keys = [(*pair, budget) for budget in budgets for pair in chosen if wanted.search(" ".join([*pair, budget]))]
        calls = [(*key, 20, seconds) for key in keys[:6]] if quick else [(*key, SEEDS, seconds) for key in keys]
        return {call[:3]: cell for call, cell in zip(calls, in_parallel(measured, calls), strict=True) if cell}

    ours, fresh = fill(pairs()), fill(pairs(fresh=True))
    theirs = fill([(name, peer) for name in problems.names() for peer in PEERS], BUDGETS[:3])
    return [
        by_method(ours | theirs),
        out_of_bounds(ours | fresh),
        table_of("The catalogue", ours, judged=not quick),
        table_of("Fresh Genz integrands", fresh, judged=not quick),
        table_of("Poles and rare events", fill(awkward.PAIRS, ("2^12", "2^16", "tolerance")), judged=False),
        table_of("The peers", theirs, judged=False),
    ]
