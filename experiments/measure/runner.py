"""Running a suite into a results directory."""

import os
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from experiments.measure.campaign import Campaign
from experiments.measure.progress import meter
from experiments.store.directory import (
    SUITE_FILE,
    Directory,
    open_directory,
    write_record,
)
from experiments.store.results import DirectoryPath, load
from experiments.store.resuming import plan_for, recorded_suites, tried_configurations
from experiments.suites.file import read_suite
from experiments.suites.plan import Plan
from schedulers.support.progress import is_shown

# By name, since the simulator is built on this folder.
_CONTINUE_CURVES = "experiments.simulation.suite:continue_curves"


def _register(plan: Plan, directory: Directory, extend: bool) -> None:
    """Record the suite. Refuse to add to the results of another, unless asked to."""
    path = directory.path / SUITE_FILE
    ours = {entry.configuration.identifier: entry.configuration for entry in plan.entries}
    tried, known = tried_configurations(directory.path), recorded_suites(directory.path)
    if any(set(suite["configurations"].split()) == set(ours) for suite in known):
        return
    if tried and not extend and (known or not tried <= ours.keys()):
        theirs = {word for suite in known for word in suite["configurations"].split()} or tried
        added = [str(ours[key]) for key in ours if key not in theirs]
        example = f", such as {added[0]}," if added else ""
        raise ValueError(
            f"{directory.path} holds the results of a different suite: this one adds "
            f"{len(added)} configurations{example} and drops {len(theirs - set(ours))}. "
            "Choose another --out, or pass --extend to keep both there"
        )
    suite = {"name": plan.suite.name, "configurations": " ".join(ours)}
    write_record(path, {"suites": [*known, suite]})


def run_plan(
    whole: Plan, part: Plan, out: DirectoryPath, extend: bool, retry: bool, progress: bool
) -> pd.DataFrame:
    """Carry out `part` of the plan `whole`, and return all the runs in the directory.

    Their `attrs["unfinished"]` counts the configurations that the budget left short of rounds.
    """
    with open_directory(out) as directory:
        _register(whole, directory, extend)
        total = sum(entry.repeat for entry in part.entries)
        with meter(total, progress, part.suite.budget) as steps:
            (campaign := Campaign(part, directory, steps, retry)).carry_out()
    if any("simulate" in table for table in part.suite.tables.values()):
        # A log is spared a line for each simulated point.
        pkgutil.resolve_name(_CONTINUE_CURVES)(part, out, progress and is_shown())
    runs = load(out)
    runs.attrs["unfinished"] = len(campaign.unfinished)
    return runs


def run(
    suite: DirectoryPath | Mapping[str, Any] | None = None,
    out: DirectoryPath | None = None,
    *,
    tables: Sequence[str] | str = (),
    only: Sequence[str] | str = (),
    extend: bool = False,
    retry: bool = False,
    progress: bool = True,
    **keys: Any,
) -> pd.DataFrame:
    """Run a suite, or resume it, and return every run in the directory `out` as `load` does.

    `suite` is a shipped suite's name, a TOML file, or a mapping with such a file's keys. Further
    keywords replace those keys in every table: `matrices=["F4-kat9-mat6"], threads=[1, 2]`, or
    `workloads=["stencil:task_us=10,100", MyWorkload]`. Unless `repeat` is given, it goes on until
    the comparisons are decided or the budget is spent. `tables` and `only` (patterns of labels)
    run a part of the suite. `extend` allows adding to another suite's results, and `retry` tries
    the failed runs again.

    A run that fails is a row with that status, not an exception. A bad suite is a ValueError.
    """
    if out is None or not os.fspath(out):
        raise ValueError("give the directory for the results: run(suite, out=directory)")
    tables, only = ([words] if isinstance(words, str) else words for words in (tables, only))
    whole = plan_for(read_suite(suite, keys, tables), out, extend)
    return run_plan(whole, whole.select(tables, only), out, extend, retry, progress)
