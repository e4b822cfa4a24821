"""Rough forecasts of time and memory, for budgets and for --dry-run. No result rests on them."""

import math
from collections.abc import Mapping
from typing import Any

from experiments.configuration import Configuration
from experiments.suites.plan import Entry, Plan
from experiments.workloads.base import Forecast
from experiments.workloads.subject import Subject
from schedulers import registry

_FORK_SECONDS, _WORKER_SECONDS = 0.3, 1.2
_PROCESS_BYTES = 200 << 20


def _processes(run: Configuration) -> int:
    try:
        return 1 if registry.backend(run.scheduler).in_process else 1 + run.threads
    except ValueError:
        return 1


def forecast(
    subject: Subject, run: Configuration, facts: Mapping[str, Any], nodes: int = 1
) -> Forecast:
    """Return the serial time of a configuration's work, and the memory of all its processes.

    What the workload does not forecast is taken from its serial run, or else is NaN.
    """
    copies = nodes if dict(run.options).get("placement") == "replicate" else 1
    own = subject.make(run.threads, run.algorithm).forecast(facts, copies)
    seconds, memory = own.seconds, own.memory
    if not run.algorithm or math.isnan(seconds):  # what was measured is better than a guess
        seconds = facts.get("reference_seconds") or seconds
    if math.isnan(memory):
        memory = (facts.get("reference_peak_mib") or math.nan) * 2**20 * copies
    least = memory if math.isnan(own.least_memory) else own.least_memory
    fixed = _processes(run) * _PROCESS_BYTES
    return Forecast(seconds, memory + fixed, least + fixed, own.memory_limit)


def working_bytes(found: Forecast, run: Configuration) -> int:
    """Return the part of a forecast's memory that the run itself will touch."""
    size = found.memory - _processes(run) * _PROCESS_BYTES
    return 0 if math.isnan(size) else int(size)


def start_seconds(facts: Mapping[str, Any], run: Configuration, cores: int) -> float:
    """Return the time to start a configuration's processes and load its input."""
    waves = math.ceil((_processes(run) - 1) / cores)
    return float(_FORK_SECONDS + waves * _WORKER_SECONDS + (facts.get("load_seconds") or 0.0))


def cheapest_first(plan: Plan) -> list[tuple[Subject, list[Entry]]]:
    """Return the entries by workload, in the order that makes a budget go furthest."""
    groups: dict[str, list[Entry]] = {}
    for entry in plan.entries:
        groups.setdefault(entry.configuration.workload, []).append(entry)

    def cost(label: str) -> float:
        subject = plan.subjects[label]
        facts = subject.known_facts()
        seconds = sum(forecast(subject, e.configuration, facts).seconds for e in groups[label])
        return 0.0 if math.isnan(seconds) else seconds

    return [(plan.subjects[label], groups[label]) for label in sorted(groups, key=cost)]
