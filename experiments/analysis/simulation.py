"""Tables of simulated runs: against measurements on this machine, and from machine to machine."""

import pandas as pd

from experiments.analysis.grid import Cell, Grid, formatted
from experiments.store.schemas import MEASURED, SIMULATED

HERE = "this machine"  # the profile of a simulation that measurements can check
_SAME = ["source", "workload", "algorithm", "rival", "threads"]


def simulation_errors(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the configurations that were both measured, and simulated on the same machine."""
    timed = summary[(summary["count"] > 0) & ~summary["all_disturbed"].astype(bool)]
    timed = timed[timed["profile"].isin([HERE, ""])]
    simulated, measured = (timed[timed["kind"] == kind] for kind in (SIMULATED, MEASURED))
    both = simulated.merge(measured[[*_SAME, "median"]], on=_SAME, suffixes=("", "_measured"))
    return both.assign(error=both["median"] / both["median_measured"] - 1)


def error_sentence(summary: pd.DataFrame) -> str:
    """Say how large the errors are on more than one thread."""
    errors = simulation_errors(summary)
    if (sizes := errors.loc[errors["threads"] > 1, "error"].abs()).empty:
        return ""
    return (
        f"The simulated times differ from the measured ones by {sizes.median():.0%} at the median "
        f"and by {sizes.max():.0%} at most ({len(sizes)} compared)."
    )


def simulation_grid(summary: pd.DataFrame) -> Grid:
    who = ["Workload", "Results", "Algorithm", "Scheduler", "Threads"]
    note = f"Simulated from task times taken on one thread. {error_sentence(summary)}"
    columns = [*who, "Simulated (s)", "Measured (s)", "Error"]
    grid = Grid("The simulator against measurements", columns, note.strip())
    for run in simulation_errors(summary).itertuples():
        what = run.workload, run.source, run.algorithm, run.rival, int(run.threads)
        grid.add(*what, run.median, run.median_measured, Cell(run.error, f"{run.error:+.1%}"))
    return grid.without("Results", "Algorithm")


def machines_grid(summary: pd.DataFrame) -> Grid:
    """Compare the schedulers on each simulated machine, on the most workers that it was given."""
    who = ["Workload", "Results", "Algorithm", "Machine", "Threads", "Scheduler"]
    note = "These times are simulated. The model of memory has been checked against no measurement."
    columns = [*who, "Time (s)", "Over the best", "Speed-up", "Remote share"]
    grid = Grid("Schedulers on each simulated machine", columns, note)
    runs = summary[(summary["kind"] == SIMULATED) & (summary["count"] > 0)]
    places = runs.groupby(["workload", "source", "algorithm", "profile"], sort=False)
    for place, own in places:
        own = own[own["threads"] == own["threads"].max()].sort_values("median", kind="stable")
        for index, run in enumerate(own.itertuples()):
            grid.add(
                *(*place, int(run.threads), run.rival, run.median),
                formatted(run.median / own["median"].min(), "{:.2f}"),
                *(formatted(run.speedup, "{:.1f}"), formatted(run.remote_share, "{:.0%}")),
                new_group=not index,
            )
    return grid.without("Results", "Algorithm")
