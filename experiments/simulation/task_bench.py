"""Calibrating `cori-haswell` on some of Task Bench's times on 32 cores, and checking it on others.

`task-bench.csv` has the medians of the logs that Slaughter et al. published with "Task Bench: A
Parameterized Benchmark for Evaluating Parallel Runtime Performance" (SC 2020).
"""

import dataclasses
import os
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.analysis.grid import Grid, formatted
from experiments.workloads.shipped.patterns import PATTERNS
from schedulers import registry
from schedulers.policies.definition import Model
from schedulers.simulation.fitting import Observation, errors, fit
from schedulers.simulation.profile import Costs, Machine
from schedulers.simulation.replay import Replay, stated_trace

PROFILE = "cori-haswell"
SHORTEST = 10  # µs, of the tasks in the rows that check the model
_FILE = Path(__file__).with_name("task-bench.csv")
_PARAMETERS = ["width", "steps", "graphs", "task_us", "imbalance"]
_SCHEDULERS = {"openmp-intel": ("openmp", {"runtime": "intel"}), "starpu": ("starpu", {})}
# The costs that are fitted, with first guesses that are right to an order of magnitude.
_FREE = {
    "openmp-intel": {"submit": 0.5, "contention": 0.05, "wake": 10.0},
    "starpu": {"submit": 5, "contention": 0.1, "wake": 50, "interference": 50, "slowdown": 0.02},
}


def _complete(free: dict[str, float]) -> Costs:
    """Add the two costs that a stencil as wide as the machine cannot tell from the others.

    Both are assumptions. A task, its output and each link to a dependency are taken to cost the
    same, and a worker, which undoes all that the submitter did, to pay as much as the submitter.
    """
    return Costs(**free, dispatch=free["submit"], dependency=0.5)


def read_rows(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return the shipped measurements, or a file like them. `calibrates` marks the rows to fit."""
    try:
        rows = pd.read_csv(path or _FILE)[
            ["runtime", "workers", "pattern", *_PARAMETERS, "seconds"]
        ]
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"{path}: not a table of Task Bench's times ({error})") from None
    for column, known in (("runtime", _SCHEDULERS), ("pattern", PATTERNS)):
        if unknown := set(rows[column]) - set(known):
            raise ValueError(f"{path}: the {column} {unknown.pop()!r} is not one of {list(known)}")
    return rows.assign(calibrates=(rows["pattern"] == "stencil") & (rows["imbalance"] == 0))


def _model(runtime: str) -> Model:
    name, options = _SCHEDULERS[runtime]
    model = registry.create(name, 1, **options).simulation_model()
    assert model is not None
    return model


def _observation(row: Any, machine: Machine) -> Observation:
    workload = PATTERNS[row.pattern](**{name: getattr(row, name) for name in _PARAMETERS})
    trace = stated_trace(workload.stated_graphs(row.workers) or [])
    return Observation(Replay(trace, machine.with_room_for(row.workers)), row.workers, row.seconds)


def calibrate(rows: pd.DataFrame) -> Machine:
    """Return the profile with its costs fitted afresh, to the stencil without imbalance alone."""
    machine, costs = Machine.load(PROFILE), {}
    for runtime, own in rows[rows["calibrates"]].groupby("runtime"):
        seen = [_observation(row, machine) for row in own.itertuples()]
        fitted = fit(_model(str(runtime)), seen, _FREE[str(runtime)], _complete)
        costs[str(runtime)] = Costs(*(float(f"{value:.3g}") for value in fitted))
    return dataclasses.replace(machine, costs=costs)


def with_errors(rows: pd.DataFrame, machine: Machine) -> pd.DataFrame:
    """Return the rows with `error`: the simulated time over the measured one, less one."""
    if missing := set(rows["runtime"]) - set(machine.costs):
        raise ValueError(f"the machine {machine.name} has no costs for {min(missing)}")
    found = [
        errors(_model(row.runtime), machine.costs[row.runtime], [_observation(row, machine)])[0]
        for row in rows.itertuples()
    ]
    return rows.assign(error=found)


def summary(errors: pd.Series) -> str:
    sizes = errors.abs()
    return (
        f"{sizes.median():.1%} at the median and {sizes.quantile(0.9):.1%} at the 90th percentile, "
        f"over {len(sizes)} rows"
    )


def errors_grid(rows: pd.DataFrame, title: str) -> Grid:
    """Sum up the errors for each runtime and shape of graph."""
    sizes = [("Size of the error", name) for name in ("Median", "90th percentile")]
    who = ["Runtime", "Pattern", "Graphs", "Imbalance", "Rows"]
    grid = Grid(title, [*who, *sizes, ("Error", "Lowest"), ("Error", "Highest")])
    for key, own in rows.groupby(["runtime", "pattern", "graphs", "imbalance"])["error"]:
        grid.add(
            *(key[0], key[1], int(key[2]), formatted(key[3], "{:g}"), len(own)),
            *(formatted(own.abs().quantile(share), "{:.1%}") for share in (0.5, 0.9)),
            *(formatted(end, "{:+.1%}") for end in (own.min(), own.max())),
        )
    return grid
