"""From a suite to the list of its configurations, checked before anything runs."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from experiments.configuration import SERIAL, Configuration, Pairs, changed_settings
from experiments.suites.file import MARGIN, Suite, check_disturbance, unknown
from experiments.suites.inputs import Subject, Subjects
from gbla.settings import SETTINGS, Settings
from schedulers import registry
from schedulers.machine.topology import Topology, read_topology

REPEAT = 5
_DISTURBANCE_VARIABLE = "GBLA_DISTURBANCE"


def _usual_disturbance() -> float | None:
    """Return the other work that the user has said to tolerate on this machine, if any."""
    value: Any = os.environ.get(_DISTURBANCE_VARIABLE)
    if not value:
        return None
    with contextlib.suppress(ValueError):
        value = float(value)
    return check_disturbance(_DISTURBANCE_VARIABLE, value)


def _least(*values: float | None) -> Any:
    return min((value for value in values if value is not None), default=None)


@dataclass
class Entry:
    """A configuration in one tier, with the most that any of that tier's tables asks of it."""

    configuration: Configuration
    tier: int = 1
    listed_in: list[str] = field(default_factory=list)  # its tables, of all tiers
    tables: list[str] = field(default_factory=list)
    repeat: int = 0
    timeout: float = 0.0
    repeat_within: float = 0.0
    precision: float = 0.0  # 0 if its comparisons get no further rounds
    margin: float = math.inf
    disturbance: float | None = None
    trace: bool = False

    def join(self, title: str, table: Mapping[str, Any]) -> None:
        if title not in self.tables:
            self.tables.append(title)
            self.listed_in.append(title)
        self.repeat = max(self.repeat, table.get("repeat", REPEAT))
        self.timeout = max(self.timeout, table.get("timeout", math.inf))
        self.repeat_within = max(self.repeat_within, table.get("repeat_within", math.inf))
        self.precision = _least(self.precision or None, table.get("precision") or None) or 0.0
        self.margin = min(self.margin, table.get("margin", MARGIN))
        self.disturbance = _least(self.disturbance, table.get("disturbance", _usual_disturbance()))


@dataclass(frozen=True)
class Plan:
    suite: Suite
    subjects: dict[str, Subject]  # by label
    entries: list[Entry]

    def tiers(self) -> Iterator["Plan"]:
        """Yield the parts of the plan, in the order in which they are carried out."""
        for tier in sorted({entry.tier for entry in self.entries}):
            yield replace(self, entries=[entry for entry in self.entries if entry.tier == tier])

    def select(self, tables: Sequence[str] = (), only: Sequence[str] = ()) -> "Plan":
        """Keep the given tables, and the matrices of which a name matches one of the patterns."""
        for title in tables:
            if title not in self.suite.tables:
                raise unknown("table", title, self.suite.tables)
        labels = set() if only else set(self.subjects)
        for pattern in only:
            found = {label for label, subject in self.subjects.items() if subject.matches(pattern)}
            if not found:
                raise ValueError(f"no matrix of the suite matches {pattern!r}")
            labels |= found
        entries = [
            entry
            for entry in self.entries
            if entry.configuration.matrix in labels
            and (not tables or set(tables) & set(entry.tables))
        ]
        if not entries:
            raise ValueError("those tables have none of those matrices")
        return replace(self, entries=entries)


def _combinations(choices: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    for values in itertools.product(*choices.values()):
        yield dict(zip(choices, values, strict=True))


def thread_counts(items: Sequence[int | str], topology: Topology) -> list[int]:
    """Resolve the words for numbers of threads. All but "cpus" count usable physical cores."""
    cores, by_node = topology.usable_cores, list(topology.cores_by_node.values())
    words = {
        "cores": [cores],
        "cpus": [topology.usable_cpus],
        "half": [max(1, cores // 2)],
        "node": [min(cores, by_node[0])],
        "two-nodes": [min(cores, sum(by_node[:2]))],
        "powers": [*(2**k for k in range(cores.bit_length())), cores],
    }
    return sorted({n for item in items for n in (words[item] if isinstance(item, str) else [item])})


def shares_memory(name: str) -> bool:
    return bool(registry.backend(name).shared_memory)


def _can_run(name: str, choices: Mapping[str, Sequence[Any]]) -> bool:
    """Return whether a scheduler is available as it is, or with some of these options."""
    tried = itertools.chain([{}], _combinations(choices))
    return any(not registry.unavailable(name, **options) for options in tried)


def _named(name: str, choices: Mapping[str, Sequence[Any]]) -> list[str]:
    """Resolve "all" and "shared-memory" (those of them that are available), or check a name."""
    if name == "all":
        return list(registry.names())
    if name == "shared-memory":
        return [n for n in registry.names() if _can_run(n, choices) and shares_memory(n)]
    if name not in registry.names():
        raise unknown("scheduler", name, [*registry.names(), "shared-memory", "all"])
    return [name]


def schedulers_of(table: Mapping[str, Any]) -> list[tuple[str, Pairs]]:
    """Return each scheduler of a table with each combination of its options.

    A table's `options` go to those of its schedulers that take them.
    """
    shared = table.get("options", {}) | {k: [table[k]] for k in ("address",) if k in table}
    unused = set(shared)
    found: list[tuple[str, Pairs]] = []
    for entry in table.get("schedulers", [{"name": ["shared-memory"]}]):
        own = {key: values for key, values in entry.items() if key != "name"}
        for name in (name for word in entry["name"] for name in _named(word, shared | own)):
            if name == SERIAL and not own:  # the baseline is never varied
                found.append((name, ()))
                continue
            missing = not _can_run(name, shared | own)
            taken = set(shared) if missing else set(registry.options_of(name))
            unused -= taken
            for options in _combinations({k: v for k, v in shared.items() if k in taken} | own):
                if not missing:
                    registry.create(name, 1, **options)  # checks them, and starts nothing
                found.append((name, tuple(sorted(options.items()))))
    if unused:
        valid = {key for name, _ in found if name != SERIAL for key in registry.options_of(name)}
        raise unknown("option", min(unused), sorted(valid) or ["none, for these schedulers"])
    return list(dict.fromkeys(found))


def _pairings(
    table: Mapping[str, Any], subjects: list[Subject], topology: Topology
) -> list[tuple[str, Pairs]]:
    """Return the label of each matrix of a table with each of its algorithms."""
    found = []
    for case in table.get("cases", [{"only": "*"}]):
        labels = [subject.label for subject in subjects if subject.matches(case["only"])]
        swept = {key: values for key, values in {**table, **case}.items() if key in SETTINGS}
        swept["cut_for"] = [
            count
            for item in swept.get("cut_for", [None])
            for count in (thread_counts([item], topology) if isinstance(item, str) else [item])
        ]
        for algorithm in map(changed_settings, _combinations(swept)):
            Settings(**dict(algorithm))
            found += [(label, algorithm) for label in labels]
    if not found:
        raise ValueError("no case is for any of its matrices: see the cases' `only`")
    return list(dict.fromkeys(found))


def make_plan(suite: Suite, topology: Topology | None = None, nearest: bool = False) -> Plan:
    """Expand every table for a machine, by default this one.

    Each matrix and algorithm also gets its serial run, unless the table wants no baseline.
    With `nearest`, the rows of the paper mean the matrices that version 1.0 paired them with.
    """
    topology = topology or read_topology()
    subjects, cores = Subjects(nearest), topology.usable_cores
    entries: dict[tuple[int, Configuration], Entry] = {}
    titles: dict[Configuration, list[str]] = {}  # shared by its entries in all tiers
    for title, table in suite.tables.items():
        try:
            matrices = [
                subjects.found[label]
                for text, folder in table["matrices"]
                for label in subjects.add(text, folder, title, table)
            ]
            pairings, schedulers = _pairings(table, matrices, topology), schedulers_of(table)
        except ValueError as error:
            if suite.overrides and suite.asked and title not in suite.asked:
                continue
            place = f"{suite.origin}, table {title!r}: " if suite.name != "custom" else ""
            raise ValueError(f"{place}{error}") from None
        counts = thread_counts(table.get("threads", ["powers"]), topology)
        traced = max((count for count in counts if count <= cores), default=counts[0])
        tier = table.get("tier", 1)
        rivals = [(SERIAL, (), 1)] * table.get("baseline", True) + [
            (name, options, threads)
            for name, options in schedulers
            for threads in ([1] if name == SERIAL else counts)
        ]
        for label, algorithm in pairings:
            for name, options, threads in rivals:
                configuration = Configuration(label, name, threads, options, algorithm)
                new = Entry(configuration, tier, titles.setdefault(configuration, []))
                entry = entries.setdefault((tier, configuration), new)
                entry.join(title, table)
                entry.trace |= table.get("trace", True) and (name == SERIAL or threads == traced)
    return Plan(suite, subjects.found, list(entries.values()))
