"""Every table that is a function of the runs alone.

An entry in `tables` makes a table available to `experiments.table` and puts it in the report.
"""

import enum
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from experiments.analysis.claims import claims_grid
from experiments.analysis.comparison import (
    summary_grid,
    verdicts_grid,
    winners_grid,
)
from experiments.analysis.granularity import granularity_grid
from experiments.analysis.grid import Grid
from experiments.analysis.paper_matrices import densities_grid, matrices_grid, storage_grid
from experiments.analysis.paper_rows import rows_grid
from experiments.analysis.paper_times import TITLES, times_grid
from experiments.analysis.simulation import paper_speedups_grid, simulation_grid
from experiments.analysis.summary import in_table, summarise, table_names
from experiments.store.schemas import SIMULATED
from experiments.suites.file import unknown


class Part(enum.Enum):
    """The parts of the report that take tables."""

    VERDICTS = enum.auto()
    CLAIMS = enum.auto()
    PAPER = enum.auto()
    SIMULATED = enum.auto()
    RECORD = enum.auto()


class Table(NamedTuple):
    part: Part | None  # None keeps it out of the report
    make: Callable[[], Grid]
    fold_above: float = math.inf  # with more rows than this, the report shows it folded


def tables(runs: pd.DataFrame, summary: pd.DataFrame) -> dict[str, Table]:
    """Return the tables by name, in the report's order. None is computed until it is made."""
    real, simulated = (summary[(summary["kind"] == SIMULATED) == side] for side in (False, True))

    def times(name: str, simulate: bool) -> Callable[[], Grid]:
        return functools.partial(times_grid, runs, summary, name, simulate)

    found = {
        "winners": Table(Part.VERDICTS, lambda: winners_grid(real)),
        "verdicts": Table(Part.VERDICTS, lambda: verdicts_grid(real), 30),
        "granularity": Table(Part.VERDICTS, lambda: granularity_grid(real)),
        "claims": Table(Part.CLAIMS, lambda: claims_grid(runs, summary)),
        "rows": Table(Part.PAPER, lambda: rows_grid(runs, summary)),
        **{name: Table(Part.PAPER, times(name, False)) for name in TITLES},
        "matrices": Table(Part.PAPER, lambda: matrices_grid(runs)),
        "densities": Table(Part.PAPER, lambda: densities_grid(runs)),
        "storage": Table(Part.PAPER, lambda: storage_grid(runs)),
        "simulation-error": Table(Part.SIMULATED, lambda: simulation_grid(summary)),
        "simulation-paper": Table(Part.SIMULATED, lambda: paper_speedups_grid(summary)),
        "simulated": Table(
            Part.SIMULATED, lambda: winners_grid(simulated, "Schedulers on more workers, simulated")
        ),
        **{f"{name}-simulated": Table(Part.SIMULATED, times(name, True)) for name in TITLES},
        "summary-simulated": Table(
            Part.SIMULATED, lambda: summary_grid(simulated, "Every configuration, simulated"), 0
        ),
        "summary": Table(Part.RECORD, lambda: summary_grid(real), 60),
    }
    for name in table_names(real):  # a suite's own tables list their configurations
        own = functools.partial(summary_grid, in_table(real, name), name)
        found.setdefault(name, Table(None, own))
    return found


def table(runs: pd.DataFrame, name: str = "summary") -> pd.DataFrame:
    """Return a table of these runs. A cell holds a number, or the status that explains its lack.

    `name` is that of a table of the report, such as "summary", "winners" or the paper's "f4", or of
    a table of the suite. An unknown name raises a ValueError that lists them all. A table for which
    there are no runs has no rows.
    """
    choices = tables(runs, summarise(runs))
    if name not in choices:
        raise unknown("table", name, choices)
    return choices[name].make().frame()
