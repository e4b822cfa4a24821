"""Every table that is a function of the runs alone, by name."""

import functools
from collections.abc import Callable

import pandas as pd

from experiments.analysis.claims import claims_grid
from experiments.analysis.comparison import simulation_grid, summary_grid, winners_grid
from experiments.analysis.grid import Grid
from experiments.analysis.paper_matrices import densities_grid, matrices_grid, storage_grid
from experiments.analysis.paper_times import TITLES, times_grid
from experiments.analysis.summary import in_table, summarise, table_names
from experiments.store.schemas import SIMULATED
from experiments.suites.file import unknown


def makers(runs: pd.DataFrame, summary: pd.DataFrame) -> dict[str, Callable[[], Grid]]:
    """Return a function for each table. A suite's own tables list their configurations."""
    real, simulated = (summary[(summary["kind"] == SIMULATED) == side] for side in (False, True))
    times = functools.partial(times_grid, runs, summary)
    found: dict[str, Callable[[], Grid]] = {
        "winners": lambda: winners_grid(real),
        "claims": lambda: claims_grid(runs, summary),
        "matrices": lambda: matrices_grid(runs),
        "densities": lambda: densities_grid(runs),
        "storage": lambda: storage_grid(runs),
        **{name: functools.partial(times, name, False) for name in TITLES},
        **{f"{name}-simulated": functools.partial(times, name, True) for name in TITLES},
        "simulated": lambda: winners_grid(simulated, "Schedulers on more workers, simulated"),
        "simulation-error": lambda: simulation_grid(summary),
        "summary": lambda: summary_grid(real),
        "summary-simulated": lambda: summary_grid(simulated, "Every configuration, simulated"),
    }
    for name in table_names(real):
        found.setdefault(name, functools.partial(summary_grid, in_table(real, name), name))
    return found


def table(runs: pd.DataFrame, name: str = "summary") -> pd.DataFrame:
    """Return a table of these runs. A cell holds a number, or the status that explains its lack.

    The paper's: "matrices", "densities", "storage", "f5", "f4" and "schedulers", the last three
    also with "-simulated" after them. Ours: "summary", "winners", "claims", "simulated",
    "summary-simulated", "simulation-error", and each table of the suite by its name.
    A table for which there are no runs has no rows.
    """
    choices = makers(runs, summarise(runs))
    if name not in choices:
        raise unknown("table", name, choices)
    return choices[name]().frame()
