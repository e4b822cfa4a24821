"""The simulator against real runs on this machine, each predicted from its own tasks' lengths.

That tests the order of the tasks and the costs between them, and leaves out both the model of
memory and the noise in the machine's speed. The costs come from other graphs, of spinning tasks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from experiments.analysis.grid import Grid, formatted
from experiments.analysis.summary import rival_name
from experiments.configuration import SERIAL
from experiments.measure.progress import meter
from experiments.simulation.campaign import Simulation, modelled
from experiments.store.csv_io import CsvRow
from experiments.store.directory import open_directory, topology_for
from experiments.store.results import DirectoryPath, load
from experiments.store.schemas import OK
from experiments.suites.file import Suite
from experiments.suites.plan import Entry, make_plan
from schedulers.simulation.replay import Replay
from schedulers.tasks.trace import Trace

PROFILE = "this machine, with each run's own task times"


def _in_graphs(trace: Trace) -> float:
    return sum(run.ended - run.began for run in trace.graphs) / 1e9


class OwnTimes(Simulation):
    """A campaign in which each simulated row also has the time of the run that it predicts."""

    def simulate(self, entry: Entry, number: int) -> CsvRow:
        run = entry.configuration
        scheduler, model = modelled(run)
        costs, _ = self.costs(run, model)
        real = self.trace_of(entry, replace(run, simulated=False, profile=""))
        replay = Replay(real.trace, self.this_machine().with_room_for(run.threads), memory=False)
        result = replay.run(model, run.threads, costs, scheduler.placement.pinning)
        return real.kept() | {
            "seconds": result.seconds,
            "model": model.name,
            "graph_seconds": _in_graphs(result.trace),
            "traced_graph_seconds": _in_graphs(real.trace),
        }


def check(
    suite: Suite, out: DirectoryPath, tables: Sequence[str], only: Sequence[str], progress: bool
) -> pd.DataFrame:
    """Run and predict a suite's parallel runs. Return the rows, with the graphs' `error`.

    A disturbed run is left out if it was taken again without disturbance.
    """
    plan = make_plan(suite, topology_for(out)).select(tables, only)
    with open_directory(out) as directory:
        fixed: dict[str, Any] = {"open_ended": False, "precision": 0.0, "trace": False}
        entries = [
            replace(entry, configuration=replace(run, simulated=True, profile=PROFILE), **fixed)
            for entry in plan.entries
            if (run := entry.configuration).scheduler != SERIAL and run.threads <= directory.cores
        ]
        if not entries:
            raise ValueError("the suite has no parallel run with a core for each of its threads")
        with meter(sum(entry.repeat for entry in entries), progress) as steps:
            OwnTimes(replace(plan, entries=entries), directory, steps, False).carry_out()
    runs = load(out)
    runs = runs[runs["configuration"].isin([entry.configuration.identifier for entry in entries])]
    if (good := runs[runs["status"] == OK]).empty:
        raise ValueError(f"no run could be predicted: {runs['note'].iloc[0]}")
    disturbed = good["disturbed"].astype(bool)
    good = good[~(disturbed & good["configuration"].isin(good.loc[~disturbed, "configuration"]))]
    return good.assign(error=good["graph_seconds"] / good["traced_graph_seconds"].astype(float) - 1)


def sentence(rows: pd.DataFrame) -> str:
    sizes, disturbed = rows["error"].abs(), int(rows["disturbed"].sum())
    return (
        f"The error in the time inside graphs is {sizes.median():.1%} at the median and "
        f"{sizes.quantile(0.9):.1%} at the 90th percentile, over {len(sizes)} runs."
    ) + f" Other work disturbed {disturbed} of them." * bool(disturbed)


def errors_grid(rows: pd.DataFrame) -> Grid:
    sizes = [("Size of the error", name) for name in ("Median", "90th percentile")]
    extremes = [("Worst", "Error"), ("Worst", "Workload")]
    grid = Grid(
        "Real runs, predicted from their own task times", ["Scheduler", "Runs", *sizes, *extremes]
    )
    for (scheduler, options), own in rows.groupby(["scheduler", "options"]):
        worst = own.loc[own["error"].abs().idxmax()]
        grid.add(
            *(rival_name(str(scheduler), str(options)), len(own)),
            *(formatted(own["error"].abs().quantile(share), "{:.1%}") for share in (0.5, 0.9)),
            *(formatted(worst["error"], "{:+.0%}"), worst["workload"]),
        )
    return grid
