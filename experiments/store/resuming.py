"""Planning a suite for a directory that may already hold a part of it.

What a suite stands for can change while its results wait. "shared-memory" and "all" gain every
scheduler that is installed later, and a new version of gbla may ship a suite in a new edition.
Some stored directories also take the rows of the paper to mean the steps of the nearest size.
A directory goes on with the configurations that it recorded, unless it is to be extended.
"""

import collections
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from experiments.configuration import SERIAL
from experiments.store.directory import SUITE_FILE, read_record, topology_for, warn
from experiments.store.results import DirectoryPath, round_of
from experiments.store.schemas import NOT_TRIED, OK, RUNS, SIMULATED
from experiments.suites.file import SHIPPED, Suite, read_suite
from experiments.suites.plan import Plan, make_plan


def tried_configurations(directory: Path) -> set[str]:
    """Return the identifiers of the configurations that have really been run in a directory."""
    return {
        row.get("configuration") or ""
        for row in RUNS.read(directory)
        if row["status"] not in NOT_TRIED and row.get("kind") != SIMULATED
    }


def rounds_taken(out: DirectoryPath) -> collections.Counter[str]:
    """Return the number of undisturbed rounds that a directory has, by configuration."""
    rounds = {
        (row.get("configuration") or "", round_of(row))
        for row in RUNS.read(Path(out).expanduser())
        if row["status"] == OK and not row.get("disturbed")
    }
    return collections.Counter(configuration for configuration, _ in rounds)


def recorded_suites(directory: Path) -> list[dict[str, str]]:
    """Return the name and the configurations of each suite there. None counts before any run."""
    suites = read_record(directory / SUITE_FILE).get("suites", [])
    return list(suites) if suites and tried_configurations(directory) else []


def is_paired_by_size(out: DirectoryPath) -> bool:
    """Return whether a directory has runs of other matrices in the place of the paper's."""
    rows = RUNS.read(Path(out).expanduser())
    return any(row.get("paper") and not str(row.get("matrix")).startswith("paper:") for row in rows)


def _identifiers(plan: Plan) -> set[str]:
    return {entry.configuration.identifier for entry in plan.entries}


def _schedulers(plan: Plan) -> set[str]:
    return {entry.configuration.scheduler for entry in plan.entries}


def _as_recorded(plan: Plan, recorded: set[str]) -> Plan:
    """Drop the schedulers that are not in the record, unless the suite asks for them by name."""
    tables = plan.suite.tables.values()
    kept = {name for table in tables for one in table.get("schedulers", []) for name in one["name"]}
    runs = [entry.configuration for entry in plan.entries]
    kept |= {SERIAL, *(run.scheduler for run in runs if run.identifier in recorded)}
    entries = [entry for entry in plan.entries if entry.configuration.scheduler in kept]
    return replace(plan, entries=entries, whole=entries)


def _earlier_editions(suite: Suite) -> Iterator[Suite]:
    if any("numa_options" in table for table in suite.tables.values()):
        unpinned: dict[str, dict[str, Any]] = {
            title: {**table, "numa_options": {}} for title, table in suite.tables.items()
        }
        yield replace(suite, tables=unpinned)
    if suite.origin == suite.name and not Path(suite.origin).is_file():  # it is a shipped suite
        for path in sorted(SHIPPED.glob(f"v*/{suite.name}.toml"), reverse=True):
            yield read_suite(path, suite.overrides, suite.asked)


def plan_for(suite: Suite, out: DirectoryPath, extend: bool = False) -> Plan:
    """Return the plan of a suite for the directory `out`.

    If the directory recorded the suite as it once was, that is the plan, and a warning says so.
    """
    topology, directory = topology_for(out), Path(out).expanduser()
    plan = make_plan(suite, topology)
    records = [set(one["configurations"].split()) for one in recorded_suites(directory)]
    if extend or not records:
        return plan
    if _identifiers(plan) in records and len(records) > 1:  # it has been extended to this suite
        return plan
    pairings = (True, False) if is_paired_by_size(out) else (False, True)
    for edition, nearest in itertools.product((suite, *_earlier_editions(suite)), pairings):
        whole = make_plan(edition, topology, nearest)
        for recorded in reversed(records):
            if _identifiers(old := _as_recorded(whole, recorded)) != recorded:
                continue
            if recorded != _identifiers(plan):
                added = ", ".join(sorted(_schedulers(whole) - _schedulers(old)))
                what = f"the schedulers that it recorded, which do not include {added}"
                if edition is not suite:
                    what = f"an earlier edition of the suite {suite.name}"
                elif old.subjects.keys() != plan.subjects.keys():
                    what = "the matrices that it paired with the paper's rows by their size"
                warn(f"{out} resumes with {what}; --extend adds what is new")
            return old
    return plan
