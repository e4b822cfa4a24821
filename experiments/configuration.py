"""What is measured: a workload, an algorithm, a scheduler and a number of threads."""

import difflib
import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

SERIAL = "serial"
THREAD_WORDS = ("cores", "cpus", "half", "node", "two-nodes", "powers")
# The columns of runs.csv that name an algorithm, with their kinds and defaults. They are part of
# that file's format, so results can be read without the workload that sets them, the reduction.
SETTING_COLUMNS: dict[str, tuple[type, Any]] = {
    **{"variant": (str, None), "order": (str, "auto"), "elimination": (str, None)},
    **{"lines": (int, None), "field": (str, None), "block_size": (int, 256)},
    **{"task_size": (int, None), "cut_for": (int, None), "reduced": (bool, False)},
    **{"probabilistic": (bool, False), "seed": (int, 0), "memory": (str, None)},
    "path": (str, "auto"),
}

Pairs = tuple[tuple[str, Any], ...]


def short_hash(value: Any) -> str:
    """Return ten hexadecimal digits that identify a value fit for JSON."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def unknown(what: str, name: str, valid: Collection[str]) -> ValueError:
    """Return the error for a name that is not among the valid ones."""
    near = difflib.get_close_matches(name.lower(), valid, 1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    choices = f"choose from {', '.join(valid)}" if valid else "there are none"
    return ValueError(f"unknown {what} {name!r}{hint}; {choices}")


def algorithm_words(algorithm: Pairs) -> str:
    """Name an algorithm by its changed settings, as in "v0.1, new order, lines 4"."""
    words = []
    for key, value in algorithm:
        shape = {"variant": "{1}", "order": "{1} order"}.get(key, "{0} {1}")
        words.append(key if value is True else shape.format(key.replace("_", " "), value))
    return ", ".join(words) or "default"


def algorithm_label(row: Mapping[str, Any]) -> str:
    """Name the algorithm whose settings are among these columns."""
    given = ((key, row.get(key), *declared) for key, declared in SETTING_COLUMNS.items())
    changed = (
        (key, True if kind is bool else value)
        for key, value, kind, default in given
        if value not in (None, "", default)
    )
    return algorithm_words(tuple(changed))


def plain_name(place: str) -> str:
    """Return the name of a scheduler or workload as results show it: with no folder in it."""
    name = place.rpartition("/")[2].removeprefix("__main__:")
    return " ".join(name.encode(errors="replace").decode().split())


def _shown(option: str, value: Any) -> str:
    if option == "address":
        return f"cluster-{short_hash(value)}"
    if option == "runtime" and "/" in str(value):
        return f"{str(value).rpartition('/')[2]}-{short_hash(value)}"
    return str(value)


@dataclass(frozen=True)
class Configuration:
    """One thing to time. Equal configurations in several tables share their samples."""

    workload: str  # the label of a Subject
    scheduler: str = SERIAL  # a name, `module:Class`, or `file.py:Class` with its whole path
    threads: int = 1
    options: Pairs = ()  # the scheduler's, sorted
    algorithm: Pairs = ()  # the settings that are not at their defaults, in a fixed order
    simulated: bool = False
    profile: str = ""  # the machine that is simulated, if not this one

    @property
    def options_text(self) -> str:
        """Return the options as "key=value ...", with no address and no library's folder."""
        return " ".join(f"{key}={_shown(key, value)}" for key, value in self.options)

    @property
    def identifier(self) -> str:
        who = plain_name(self.scheduler), self.threads, self.options
        machine = [self.profile] if self.profile else []
        return "c-" + short_hash([self.workload, *who, self.algorithm, self.simulated, *machine])

    def baseline(self) -> "Configuration":
        """Return the serial run against which this one's speed-up is taken."""
        return replace(self, scheduler=SERIAL, threads=1, options=(), simulated=False, profile="")

    def columns(self) -> dict[str, Any]:
        """Return what a row of runs.csv says of this configuration."""
        return {
            "workload": self.workload,
            "algorithm": algorithm_words(self.algorithm),
            "scheduler": plain_name(self.scheduler),
            "threads": self.threads,
            "options": self.options_text,
            "configuration": self.identifier,
        } | ({"profile": self.profile} if self.profile else {})

    def __str__(self) -> str:
        words = [self.workload, f"{plain_name(self.scheduler)} × {self.threads}", self.options_text]
        if self.algorithm:
            words.append(algorithm_words(self.algorithm))
        return ", ".join(filter(None, words))
