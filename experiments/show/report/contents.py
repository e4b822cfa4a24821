"""Every table by name, in the order of the report. `plots.py` lists the plots likewise.

An entry in `tables` puts it in the report, writes its files, and makes it available to
`experiments.table`. Nothing is computed until it is asked for.
"""

import enum
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from experiments.analysis import comparison, simulation
from experiments.analysis.granularity import granularity_grid
from experiments.analysis.grid import Grid
from experiments.analysis.ranking import ranking
from experiments.analysis.summary import in_table, summarise, table_names
from experiments.explain import accounts
from experiments.explain.overhead import overhead_grid
from experiments.paper import matrices
from experiments.paper.claims import claims_grid
from experiments.paper.rows import rows_grid
from experiments.paper.speedups import paper_speedups_grid
from experiments.paper.times import TITLES, times_grid
from experiments.peers.ratios import peers_grid
from experiments.show.carry_over import workloads_grid
from experiments.show.machine import speeds_grid
from experiments.show.record import machines_grid
from experiments.store.results import load_side_file
from experiments.store.schemas import OVERHEAD, PEERS, SIMULATED


class Part(enum.Enum):
    """The sections of the report that follow its answer, in their order."""

    CONTESTS = "All contests"
    SCALING = "Scaling"
    TIME = "Where the time goes"
    GRANULARITY = "Task length and overheads"
    SIMULATED = "Simulated"
    PAPER = "The paper"
    MATRICES = "Matrices and settings"
    PEERS = "Peers"
    RECORD = "Record"


@dataclass
class Results:
    """Some runs, the directories that they came from, and what is derived from them once."""

    runs: pd.DataFrame
    directories: Mapping[str, Path]

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        return summarise(self.runs)

    @functools.cached_property
    def real(self) -> pd.DataFrame:
        return self.summary[self.summary["kind"] != SIMULATED]

    @functools.cached_property
    def simulated(self) -> pd.DataFrame:
        return self.summary[self.summary["kind"] == SIMULATED]

    @functools.cached_property
    def ranking(self) -> pd.DataFrame:
        return ranking(self.runs)

    @functools.cached_property
    def overheads(self) -> pd.DataFrame:
        return load_side_file(self.directories.values(), OVERHEAD)

    def _accounts(self, summary: pd.DataFrame) -> list[list[accounts.Account]]:
        known = summary[summary["source"].isin(list(self.directories))]
        return accounts.read_accounts(known, self.directories)

    @functools.cached_property
    def traced(self) -> list[list[accounts.Account]]:
        return self._accounts(self.real)

    @functools.cached_property
    def traced_simulations(self) -> list[list[accounts.Account]]:
        return self._accounts(self.simulated)


class Table(NamedTuple):
    part: Part | None  # None keeps it out of the report
    make: Callable[[], Grid]
    fold_above: float = math.inf  # with more rows than this, the report shows it folded


def _paper_tables(results: Results) -> dict[str, Table]:
    """Return the tables about matrices. The paper's enter a report only with its matrices."""
    runs = results.runs
    part = Part.PAPER if matrices.has_paper(runs) else None

    def times(name: str, simulated: bool) -> Table:
        return Table(part, lambda: times_grid(runs, results.summary, name, simulated))

    return {
        "claims": Table(part, lambda: claims_grid(runs, results.summary)),
        "rows": Table(part, lambda: rows_grid(runs, results.summary)),
        **{name: times(name, False) for name in TITLES},
        **{f"{name}-simulated": times(name, True) for name in TITLES},
        "simulation-paper": Table(part, lambda: paper_speedups_grid(results.summary)),
        "matrices": Table(Part.MATRICES, lambda: matrices.matrices_grid(runs), 20),
        "densities": Table(Part.MATRICES, lambda: matrices.densities_grid(runs), 20),
        "storage": Table(Part.MATRICES, lambda: matrices.storage_grid(runs)),
    }


def tables(results: Results) -> dict[str, Table]:
    r, places = results, results.directories
    estimates, listed = "Schedulers on more workers, simulated", "Every configuration, simulated"
    found = {
        "ranking": Table(Part.CONTESTS, lambda: comparison.ranking_grid(r.ranking), 40),
        "workloads": Table(Part.CONTESTS, lambda: workloads_grid(r.ranking)),
        "winners": Table(Part.CONTESTS, lambda: comparison.winners_grid(r.real), 0),
        "verdicts": Table(Part.CONTESTS, lambda: comparison.verdicts_grid(r.real), 0),
        "accounts": Table(Part.TIME, lambda: accounts.accounts_grid(r.traced)),
        "kinds": Table(Part.TIME, lambda: accounts.kinds_grid(r.traced), 12),
        "granularity": Table(Part.GRANULARITY, lambda: granularity_grid(r.real)),
        "overhead": Table(Part.GRANULARITY, lambda: overhead_grid(r.overheads)),
        "simulated-machines": Table(
            Part.SIMULATED, lambda: simulation.machines_grid(r.summary), 40
        ),
        "simulated": Table(
            Part.SIMULATED, lambda: comparison.winners_grid(r.simulated, estimates), 0
        ),
        "simulation-error": Table(
            Part.SIMULATED, lambda: simulation.simulation_grid(r.summary), 20
        ),
        "accounts-simulated": Table(
            Part.SIMULATED, lambda: accounts.accounts_grid(r.traced_simulations), 12
        ),
        "summary-simulated": Table(
            Part.SIMULATED, lambda: comparison.summary_grid(r.simulated, listed), 0
        ),
        **_paper_tables(results),
        "peers": Table(Part.PEERS, lambda: peers_grid(load_side_file(places.values(), PEERS))),
        "machines": Table(Part.RECORD, lambda: machines_grid(places)),
        "machine-speeds": Table(Part.RECORD, lambda: speeds_grid(places)),
        "summary": Table(Part.RECORD, lambda: comparison.summary_grid(r.real), 60),
    }
    for name in table_names(r.real):  # a suite's own tables list their configurations
        own = functools.partial(comparison.summary_grid, in_table(r.real, name), name)
        found.setdefault(name, Table(None, own))
    return found
