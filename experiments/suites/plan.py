"""From a suite to the list of its configurations, checked before anything runs."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from experiments.configuration import SERIAL, Configuration, Pairs, plain_name, short_hash, unknown
from experiments.suites.file import ACCURACY, MARGIN, Suite, check_disturbance
from experiments.workloads.lookup import REDUCTION, reduction_in_suites
from experiments.workloads.subject import Subject, subjects_of
from experiments.workloads.values import combinations
from schedulers import registry
from schedulers.authoring.loading import is_place
from schedulers.machine.topology import Topology, read_topology

REPEAT = 5  # the rounds that a configuration gets in any case, unless its tables give `repeat`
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
    repeat: int = 0  # the rounds that it gets whatever they show
    open_ended: bool = False  # a table of it gives no `repeat`, and so goes on until decided
    timeout: float = 0.0
    repeat_within: float = 0.0
    precision: float = 0.0  # 0 if none is asked for
    accuracy: float | None = None
    margin: float = math.inf
    disturbance: float | None = None
    trace: bool = False
    implied: Pairs = ()  # options of its scheduler that follow from its having rivals

    def join(self, title: str, table: Mapping[str, Any]) -> None:
        if title not in self.tables:
            self.tables.append(title)
            self.listed_in.append(title)
        self.repeat = max(self.repeat, table.get("repeat", REPEAT))
        self.open_ended |= "repeat" not in table
        self.timeout = max(self.timeout, table.get("timeout", math.inf))
        self.repeat_within = max(self.repeat_within, table.get("repeat_within", math.inf))
        self.precision = _least(self.precision or None, table.get("precision") or None) or 0.0
        usual = None if "repeat" in table else ACCURACY
        self.accuracy = _least(self.accuracy, table.get("accuracy", usual))
        self.margin = min(self.margin, table.get("margin", MARGIN))
        self.disturbance = _least(self.disturbance, table.get("disturbance", _usual_disturbance()))


@dataclass(frozen=True)
class Plan:
    suite: Suite
    subjects: dict[str, Subject]  # by label
    entries: list[Entry]
    whole: list[Entry] = field(default_factory=list)  # the entries before any were selected

    def tiers(self) -> Iterator["Plan"]:
        """Yield the parts of the plan, in the order in which they are carried out."""
        for tier in sorted({entry.tier for entry in self.entries}):
            yield replace(self, entries=[entry for entry in self.entries if entry.tier == tier])

    def select(self, tables: Sequence[str] = (), only: Sequence[str] = ()) -> "Plan":
        """Keep the given tables, and the workloads of which a name matches one of the patterns."""
        for title in tables:
            if title not in self.suite.tables:
                raise unknown("table", title, self.suite.tables)
        labels = set() if only else set(self.subjects)
        for pattern in only:
            found = {label for label, subject in self.subjects.items() if subject.matches(pattern)}
            if not found:
                raise ValueError(
                    f"no matrix or workload of the suite matches {pattern!r}. A pattern must match "
                    f"a whole name, such as {next(iter(self.subjects))!r}, and may use *"
                )
            labels |= found
        entries = [
            entry
            for entry in self.entries
            if entry.configuration.workload in labels
            and (not tables or set(tables) & set(entry.tables))
        ]
        if not entries:
            raise ValueError("those tables have none of those matrices or workloads")
        return replace(self, entries=entries)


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
    tried = itertools.chain([{}], combinations(choices))
    return any(not registry.unavailable(name, **options) for options in tried)


def _named(name: str, choices: Mapping[str, Sequence[Any]]) -> list[str]:
    """Resolve "all" and "shared-memory" (those of them that are available), or check a name."""
    if name == "all":
        return list(registry.names())
    if name == "shared-memory":
        return [n for n in registry.names() if _can_run(n, choices) and shares_memory(n)]
    if is_place(name):
        registry.backend(name)
    elif name not in registry.names():
        valid = [*registry.names(), "shared-memory", "all"]
        raise ValueError(f"{unknown('scheduler', name, valid)}, or give file.py:Class")
    return [name]


def schedulers_of(table: Mapping[str, Any], nodes: int = 1) -> list[tuple[str, Pairs]]:
    """Return each scheduler of a table with each combination of its options.

    A table's `options` go to those of its schedulers that take them. So do its
    `numa_options`, on a machine with several `nodes`.
    """
    shared = table.get("options", {}) | {k: [table[k]] for k in ("address",) if k in table}
    unused = set(shared)
    shared = (table.get("numa_options", {}) if nodes > 1 else {}) | shared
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
            for options in combinations({k: v for k, v in shared.items() if k in taken} | own):
                if not missing:
                    registry.create(name, 1, **options)  # checks them, and starts nothing
                found.append((name, tuple(sorted(options.items()))))
    if all(name == SERIAL for name, _ in found):  # as in one table of a suite that is pinned whole
        unused -= {"pinning", "placement"}
    if unused:
        valid = {key for name, _ in found if name != SERIAL for key in registry.options_of(name)}
        raise unknown("option", min(unused), sorted(valid) or ["none, for these schedulers"])
    return list(dict.fromkeys(found))


class _Subjects:
    """Collects the workloads of a suite, each once and under a label of its own."""

    def __init__(self, topology: Topology, nearest: bool) -> None:
        self.found: dict[str, Subject] = {}
        self._topology, self._nearest = topology, nearest

    @functools.cached_property
    def _reductions(self) -> Any:
        def counts(word: str) -> list[int]:
            return thread_counts([word], self._topology)

        return reduction_in_suites().Reductions(counts, self._nearest)

    def _distinct(self, subject: Subject) -> Subject:
        for other in self.found.values():
            if (other.place, other.given) == (subject.place, subject.given):
                return other
        if subject.label in self.found:
            subject.label += f" ({short_hash([subject.place, repr(subject.given)])})"
        return subject

    def of(
        self, title: str, table: Mapping[str, Any], counts: list[int]
    ) -> list[tuple[str, Pairs]]:
        """Return the label of each workload of a table with each of its algorithms."""
        found = []
        for name, keys in [(REDUCTION, {})] * ("matrices" in table) + table.get("workloads", []):
            if name == REDUCTION:
                for subject, algorithm in self._reductions.of(title, {**table, **keys}):
                    self.found[subject.label] = subject
                    found.append((subject.label, algorithm))
                continue
            for subject in map(self._distinct, subjects_of(name, keys)):
                for threads in counts if subject.weak else [1]:
                    subject.make(threads)  # which checks the parameters
                self.found[subject.label] = subject
                found.append((subject.label, ()))
        return list(dict.fromkeys(found))


def _implied(name: str, options: Pairs, names: set[str]) -> Pairs:
    """Beside rivals, a scheduler that could cut the work its own way runs the graphs they run."""
    if len(names - {SERIAL}) < 2 or "way" in dict(options):
        return ()
    is_cluster = name in registry.BUILT_IN and _can_run(name, {}) and not shares_memory(name)
    return (("way", "tasks"),) if is_cluster and "way" in registry.options_of(name) else ()


def _check_names(entries: Iterable[Entry]) -> None:
    places: dict[str, str] = {}
    for place in (entry.configuration.scheduler for entry in entries):
        if (other := places.setdefault(plain_name(place), place)) != place:
            raise ValueError(
                f"results would show {other} and {place} under one name; rename one of the files"
            )


def make_plan(suite: Suite, topology: Topology | None = None, nearest: bool = False) -> Plan:
    """Expand every table for a machine, by default this one.

    Each workload and algorithm also gets its serial run, unless the table wants no baseline.
    With `nearest`, the rows of the paper mean the matrices that version 1.0 paired them with.
    """
    topology = topology or read_topology()
    subjects, cores = _Subjects(topology, nearest), topology.usable_cores
    entries: dict[tuple[int, Configuration], Entry] = {}
    titles: dict[Configuration, list[str]] = {}  # shared by its entries in all tiers
    for title, table in suite.tables.items():
        counts = thread_counts(table.get("threads", ["powers"]), topology)
        baseline = table.get("baseline", True)
        try:
            pairings = subjects.of(title, table, [1] * baseline + counts)
            schedulers = schedulers_of(table, len(topology.cores_by_node))
        except ValueError as error:
            if suite.overrides and suite.asked and title not in suite.asked:
                continue
            place = f"{suite.origin}, table {title!r}: " if suite.name != "custom" else ""
            raise ValueError(f"{place}{error}") from None
        traced = max((count for count in counts if count <= cores), default=counts[0])
        tier, names = table.get("tier", 1), {name for name, _ in schedulers}
        implied = {(name, options): _implied(name, options, names) for name, options in schedulers}
        rivals = [(SERIAL, (), 1)] * baseline + [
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
                entry.implied = entry.implied or implied.get((name, options), ())
    _check_names(entries.values())
    return Plan(suite, subjects.found, list(entries.values()), list(entries.values()))
