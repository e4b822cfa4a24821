"""What a plan would run, and what that would cost."""

import collections
import math
from collections.abc import Mapping
from pathlib import Path

from experiments.analysis.grid import Grid, formatted
from experiments.configuration import Configuration, algorithm_words, plain_name
from experiments.machine.hardware import total_memory
from experiments.measure import estimates
from experiments.measure.facts import LARGE
from experiments.measure.pacing import FURTHER_SECONDS
from experiments.store.schemas import OVER_BUDGET, TOO_LARGE, UNAVAILABLE, kind_of
from experiments.suites.plan import Plan
from schedulers import registry
from schedulers.machine.sysfs import ROOT, format_list
from schedulers.machine.topology import Topology, read_topology
from schedulers.support.memory import available_memory

_DONE = "done"


def _cpus(run: Configuration, topology: Topology) -> str:
    """Return the CPUs that a run's workers will be pinned to."""
    pinning = dict(run.options).get("pinning", "none")
    if pinning == "none":
        return "any"
    return format_list({cpu.number for cpu in topology.assign(run.threads, pinning)})


def _nodes(run: Configuration, topology: Topology) -> int:
    """Return the number of nodes on which a run can have workers."""
    pinning = dict(run.options).get("pinning", "none")
    cpus = topology.cpus if pinning == "none" else topology.assign(run.threads, pinning)
    return len({cpu.node for cpu in cpus})


def _kind(run: Configuration, topology: Topology) -> str:
    shares = topology.cores < run.threads <= topology.usable_cpus
    return kind_of(run.threads, topology.usable_cpus) + ", shared cores" * shares


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.1f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"


def _forecast(by_tier: dict[int, float], unknown: int, resumes: bool) -> str:
    """Say how long the runs would take, given each tier's seconds."""
    if resumes and not unknown and not by_tier:
        return "The directory has all the planned rounds that can be run."
    if unknown and not by_tier:
        return "There is no forecast, since the sizes are known only once the inputs are loaded."
    what = "for the rounds that the directory lacks" if resumes else "from an empty directory"
    text = f"About {_duration(sum(by_tier.values()))} {what}, generation included"
    if len(by_tier) > 1:
        text += ": " + ", ".join(f"{_duration(own)} for tier {k}" for k, own in by_tier.items())
    return (
        text + f". That leaves out {unknown} configurations of unknown size" * (unknown > 0) + "."
    )


def dry_run_grid(plan: Plan, root: Path | None, taken: Mapping[str, int]) -> Grid:
    """List every configuration with forecasts, in the order in which a budget is spent.

    The CPUs and the memory are this machine's, or those of the sysfs tree at `root`. `taken`
    has the number of rounds that each configuration already has.
    """
    columns = [
        "Tier",
        "Workload",
        "Algorithm",
        "Scheduler",
        "Threads",
        "CPUs",
        "Kind",
        "Repetitions",
    ]
    grid = Grid("Planned runs", [*columns, "Each (s)", "All (s)", "Memory (GiB)", "Outlook"])
    topology = read_topology(root or ROOT)
    memory = (total_memory(root) or math.inf) if root else available_memory()
    cores, total, unknown, postponed = topology.usable_cores, 0.0, 0, 0
    by_tier: dict[int, float] = collections.defaultdict(float)  # seconds, whatever the budget
    prepared = set()
    for subject, entries in (g for tier in plan.tiers() for g in estimates.cheapest_first(tier)):
        size = subject.known_facts(look=True)
        reference = estimates.forecast(subject, Configuration(subject.label), size).seconds
        preparation = subject.generation_seconds() + reference * (reference < LARGE)
        preparation *= subject.label not in prepared
        prepared.add(subject.label)
        unpaid = preparation
        for entry in entries:
            run = entry.configuration
            guess = estimates.forecast(subject, run, size, _nodes(run, topology))
            serial = guess.seconds
            each, repeat = serial / min(run.threads, cores), entry.repeat
            if serial * repeat > entry.repeat_within:
                repeat = max(1, int(entry.repeat_within / serial))
            repeat = max(0, repeat - taken.get(run.identifier, 0))
            processes = repeat + entry.trace if repeat else 0
            seconds = (estimates.start_seconds(size, run, cores) + each) * processes
            least, allowed = guess.least_memory, min(memory, guess.memory_limit)
            # What does not fit in one pass takes several, and all the memory that it may.
            need, outlook = max(least, min(guess.memory, allowed)), ""
            if not repeat:
                outlook = _DONE
            elif least > allowed:
                outlook = TOO_LARGE
            elif registry.unavailable(run.scheduler, **dict(run.options)):
                outlook = UNAVAILABLE
            elif math.isnan(seconds):
                outlook, unknown = "size unknown until loaded", unknown + 1
            elif total + preparation + seconds > plan.suite.budget:
                outlook, postponed = OVER_BUDGET, postponed + 1
            else:
                total, preparation = total + preparation + seconds, 0.0
            if outlook in ("", OVER_BUDGET):
                by_tier[entry.tier], unpaid = by_tier[entry.tier] + unpaid + seconds, 0.0
            grid.add(
                *(entry.tier, run.workload, algorithm_words(run.algorithm)),
                *(f"{plain_name(run.scheduler)} {run.options_text}".strip(), run.threads),
                *(_cpus(run, topology), _kind(run, topology), repeat, each, seconds),
                *(formatted(need / 2**30, "{:.1f}"), outlook),
                new_group=entry is entries[0],
            )
    resumes = any(entry.configuration.identifier in taken for entry in plan.entries)
    grid.note = _forecast(by_tier, unknown, resumes)
    if postponed:
        grid.note += (
            f" The budget of {_duration(plan.suite.budget)} leaves {postponed} of the "
            f"{len(plan.entries)} configurations for a later run."
        )
    if any(entry.open_ended for entry in plan.entries):
        budget = plan.suite.budget
        limit = "the budget" if budget < math.inf else "the tables' budgets"
        if (
            all("budget" not in table for table in plan.suite.tables.values())
            and budget == math.inf
        ):
            limit = f"{FURTHER_SECONDS:g} s for each workload, or as long as its first rounds"
        grid.note += f" Comparisons that are still open then get more rounds, within {limit}."
    elif any(entry.precision for entry in plan.entries):
        grid.note += " The further rounds for `precision` are not counted."
    grid.note += " Forecasts can be out by a factor of 3. Nothing was run."
    pinned = any(row[columns.index("CPUs")].text != "any" for row in grid.rows)
    return grid.only(name for name in grid.columns if pinned or name != "CPUs").without(
        "Algorithm", "Tier"
    )
