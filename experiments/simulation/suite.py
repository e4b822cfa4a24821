"""Simulating a suite: a simulated twin of each parallel configuration, on each machine."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.configuration import SERIAL, Configuration, short_hash
from experiments.measure.process import RunError
from experiments.measure.progress import meter
from experiments.simulation import here
from experiments.simulation.campaign import Simulation, modelled
from experiments.store.directory import Directory, open_directory, topology_for, warn
from experiments.store.results import DirectoryPath, load
from experiments.store.resuming import is_paired_by_size
from experiments.suites.file import Suite, read_suite
from experiments.suites.plan import Entry, Plan, make_plan
from experiments.workloads.base import overrides
from schedulers.simulation.profile import Machine, shipped_names, sweep

_THREADS = [16, 32]  # the paper's


def read_machines(given: Any, folder: Path = Path()) -> list[Machine]:
    """Return the machines that a key or flag names. A file's is named for its content too."""
    if isinstance(given, list | tuple):
        return [machine for one in given for machine in read_machines(one, folder)]
    if isinstance(given, Machine):
        found = [given]
    elif not isinstance(given, str | os.PathLike):
        raise ValueError(f"machine must be a shipped profile's name or a file, not {given!r}")
    elif (text := os.fspath(given)).partition(":")[0] in shipped_names():
        return sweep(text)
    else:
        found = sweep(folder / os.path.expanduser(text))
    return [replace(one, name=f"{one.name} ({short_hash(one.dumps())[:6]})") for one in found]


def _machines_by_table(suite: Suite, machine: Any = None) -> dict[str, list[Machine]]:
    folder = Path(suite.origin).parent if Path(suite.origin).is_file() else Path()
    return {
        title: read_machines(table.get("machine", []), folder)
        if machine is None
        else read_machines(machine)
        for title, table in suite.tables.items()
    }


def _twins(plan: Plan, entry: Entry, machines: Mapping[str, list[Machine]]) -> Iterator[Entry]:
    """Yield an entry's simulated twin on each machine of its tables."""
    tables: dict[str, list[str]] = {}
    for title in entry.tables:
        for name in [one.name for one in machines[title]] or [here.NAME]:
            tables.setdefault(name, []).append(title)
    for name, titles in tables.items():
        twin = replace(entry.configuration, simulated=True, profile=name)
        trace = any(plan.suite.tables[title].get("trace", True) for title in titles)
        fixed: dict[str, Any] = {"open_ended": False, "precision": 0.0, "trace": trace}
        yield replace(entry, configuration=twin, tables=titles, listed_in=titles, **fixed)


def _is_stated(plan: Plan, run: Configuration) -> bool:
    workload = plan.subjects[run.workload].make(1, run.algorithm)
    return overrides(type(workload), "stated_graphs") and workload.stated_graphs(1) is not None


def _carry_out(
    plan: Plan,
    machines: Mapping[str, list[Machine]],
    directory: Directory,
    retry: bool,
    progress: bool,
) -> None:
    most: dict[str, int] = {}
    for run in (entry.configuration for entry in plan.entries):
        most[run.workload] = max(most.get(run.workload, 0), run.threads)
    for entry in plan.entries:
        entry.trace &= entry.configuration.threads == most[entry.configuration.workload]
    named = {one.name: one for own in machines.values() for one in own}
    for one in named.values():
        if (larger := one.with_room_for(max(most.values()))) is not one:
            warn(f"{one.name} has {one.cores} cores, so more workers run on {larger.name}")
    with meter(sum(entry.repeat for entry in plan.entries), progress) as steps:
        campaign = Simulation(plan, directory, steps, retry)
        campaign.machines = named
        campaign.carry_out()


def simulate_suite(
    suite: Suite,
    out: DirectoryPath,
    machine: Any,
    tables: Sequence[str],
    only: Sequence[str],
    retry: bool,
    progress: bool,
) -> Plan:
    """Add a suite's simulated runs to `out`, and return the plan of all that this took.

    The serial runs are measured, for the speed-ups, unless the workload states its tasks' lengths.
    Where this machine is the one simulated, so is every run that has a core for each thread.
    """
    machines = _machines_by_table(suite, machine)
    first = next((own[0] for own in machines.values() if own), None)
    for title, table in suite.tables.items():
        table.setdefault("threads", ["powers"] if machines[title] else _THREADS)
    topology = first.topology if first else topology_for(out)
    plan = make_plan(suite, topology, is_paired_by_size(out)).select(tables, only)
    baselines = {entry.configuration.baseline() for entry in plan.entries}
    stated = {run for run in baselines if _is_stated(plan, run)}
    with open_directory(out) as directory:
        parallel = [entry for entry in plan.entries if entry.configuration.scheduler != SERIAL]
        if not parallel:
            raise ValueError("there is nothing to simulate: give a scheduler other than serial")
        twins = [twin for entry in parallel for twin in _twins(plan, entry, machines)]
        real = {
            replace(run, simulated=False, profile="") for run in _checked_here(twins, directory)
        }
        real |= (baselines - stated) | {run.baseline() for run in real}
        measured = [entry for entry in plan.entries if entry.configuration in real]
        entries = [replace(one, open_ended=False, precision=0.0, trace=False) for one in measured]
        for twin in twins:  # stated tasks give the same time whenever they are simulated
            entries.append(
                replace(twin, repeat=1) if twin.configuration.baseline() in stated else twin
            )
        plan = replace(plan, entries=entries)
        _carry_out(plan, machines, directory, retry, progress)
    return plan


def _checked_here(twins: Sequence[Entry], directory: Directory) -> list[Configuration]:
    """Return the simulated runs that a measurement on this machine can be set beside."""
    found = []
    for run in (entry.configuration for entry in twins):
        if run.profile == here.NAME and run.threads <= directory.cores:
            with contextlib.suppress(RunError):
                modelled(run)
                found.append(run)
    return found


def continue_curves(plan: Plan, out: DirectoryPath, progress: bool = True) -> None:
    """Simulate the measured schedulers on the counts that their tables give as `simulate`."""
    machines = _machines_by_table(plan.suite)
    twins: dict[Configuration, Entry] = {}
    for entry in plan.entries:
        tables = (plan.suite.tables[title] for title in entry.tables)
        counts = {count for table in tables for count in table.get("simulate", [])}
        for count in sorted(counts) if entry.configuration.scheduler != SERIAL else ():
            more = replace(
                entry, configuration=replace(entry.configuration, threads=count), repeat=1
            )
            twins |= {twin.configuration: twin for twin in _twins(plan, more, machines)}
    if twins:
        with open_directory(out) as directory:
            plan = replace(plan, entries=[replace(twin, trace=False) for twin in twins.values()])
            _carry_out(plan, machines, directory, False, progress)


def simulate(
    suite: DirectoryPath | Mapping[str, Any] | None = None,
    out: DirectoryPath | None = None,
    *,
    machine: Any = None,
    tables: Sequence[str] | str = (),
    only: Sequence[str] | str = (),
    extend: bool = False,
    retry: bool = False,
    progress: bool = True,
    **keys: Any,
) -> pd.DataFrame:
    """Simulate a suite, and return every run in the directory `out` as `load` does.

    The arguments are those of `run`, and simulated runs may always join other results. `machine`
    is a shipped profile (`paper`, `cori-haswell`), a profile's file, a `schedulers.Machine` or a
    list of these. Values can be changed or swept: `paper:remote_bandwidth=2,4,8`. By default it is
    this machine, with as many cores as are asked for.

    A simulated run has the kind `simulated`, and the columns `model`, `profile` and `remote_share`.
    """
    if out is None or not os.fspath(out):
        raise ValueError("give the directory for the results: simulate(suite, out=directory)")
    tables, only = ([words] if isinstance(words, str) else words for words in (tables, only))
    if suite is None and keys.get("threads") is None:
        keys["threads"] = default_threads(machine)
    simulate_suite(read_suite(suite, keys, tables), out, machine, tables, only, retry, progress)
    return load(out)


def default_threads(machine: Any) -> list[Any]:
    """Return the counts to simulate without a suite, whose default has those for measuring."""
    return list(_THREADS) if machine is None else ["powers"]
