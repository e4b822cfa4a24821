"""A workload as a suite asks for it: its label, its class, and values or formulas for it."""

import fnmatch
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from experiments.configuration import Pairs, plain_name, short_hash, unknown
from experiments.workloads.base import REQUIRED, Workload
from experiments.workloads.formula import Formula
from experiments.workloads.lookup import place_of, workload_class
from experiments.workloads.notation import value_of, written
from experiments.workloads.plugins import source_digest


def column_name(key: str) -> str:
    """Return a name as the header of a CSV file is read back."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


@dataclass
class Subject:
    """A workload to be measured. Its label, which results hold, has no folder in it."""

    label: str
    name: str
    place: str = ""  # `module:Class`, or `file.py:Class` with its whole path
    given: dict[str, Any] = field(default_factory=dict)  # values, or formulas of the threads
    source_digest: str = ""  # of a user's class
    file_digest: str | None = None  # of an input file, which must not change under its label

    facts_file: ClassVar[str] = "workloads.csv"
    reference_details: ClassVar[tuple[str, ...]] = ()  # details of the serial run that are kept

    @property
    def weak(self) -> bool:
        """Whether a parameter follows the number of threads."""
        return any(isinstance(value, Formula) for value in self.given.values())

    def values(self, threads: int) -> dict[str, Any]:
        return {k: v.at(threads) if isinstance(v, Formula) else v for k, v in self.given.items()}

    def make(self, threads: int = 1, algorithm: Pairs = (), **more: Any) -> Workload:
        """Return the workload for a run on so many threads, not yet loaded."""
        try:
            return workload_class(self.place)(**(self.values(threads) | dict(algorithm) | more))
        except Exception as error:  # a user's code, which may raise anything
            kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
            where = f" on {threads} threads" * self.weak
            raise ValueError(f"the workload {self.label}{where}: {kind}{error}") from error

    def facts_key(self, threads: int) -> dict[str, str]:
        """Return the columns that lead from a run to the facts about its input."""
        values = {key: repr(value) for key, value in self.values(threads).items()}
        return {"workload": self.label, "input": "i-" + short_hash([values, self.source_digest])}

    def columns(self, threads: int, algorithm: Pairs) -> dict[str, Any]:
        """Return what a row of runs.csv says of this workload."""
        declared = workload_class(self.place).parameters()
        values = {key: one.default for key, one in declared.items()} | self.values(threads)
        return {
            **self.facts_key(threads),
            **{"workload_name": self.name, "weak": self.weak},
            **{f"param_{column_name(key)}": _shown(value) for key, value in values.items()},
        }

    def matches(self, pattern: str) -> bool:
        """Return whether any name for it matches a shell pattern."""
        return bool(fnmatch.filter([self.label, self.name], pattern))

    def known_facts(self, look: bool = False) -> dict[str, Any]:
        """Return what is known before it is loaded. With `look`, files may be read for that."""
        return {}

    def generation_seconds(self) -> float:
        """Return a forecast for making an input that will then be kept."""
        return 0.0

    def further_facts(self, facts: Mapping[str, Any], tables: Collection[str]) -> list[str]:
        """Return the methods of the workload that give facts which these tables still lack."""
        return []


def _shown(value: Any) -> Any:
    """Return a value as results hold it. A path is reduced to its last part."""
    if isinstance(value, bool | int | float) or value is None:
        return value
    text = str(value)
    return plain_name(text) if text.startswith(("/", "~/")) else text


def subjects_of(name: str, choices: Mapping[str, Sequence[Any]]) -> list[Subject]:
    """Return a subject for each combination of the parameters' values."""
    place, shown = place_of(name), plain_name(name)
    kind = workload_class(place)
    declared, swept = kind.parameters(), {}
    try:
        for key, values in choices.items():
            if key not in declared:
                raise unknown("parameter", key, declared)
            swept[key] = [value_of(key, value, declared[key]) for value in values]
        for key, parameter in declared.items():
            if parameter.default is REQUIRED and key not in swept:
                raise ValueError(f"the parameter {key} has no default: write {shown}:{key}=...")
    except ValueError as error:
        raise ValueError(f"the workload {shown}: {error}") from None
    found, digest = [], source_digest(kind)
    for values in itertools.product(*swept.values()):
        given = dict(zip(swept, values, strict=True))
        words = ",".join(f"{key}={written(_shown(value))}" for key, value in given.items())
        found.append(Subject(f"{shown}:{words}" if words else shown, shown, place, given, digest))
    return found
