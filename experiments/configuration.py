"""What is measured: a matrix, an algorithm, a scheduler and a number of threads."""

import difflib
import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from gbla.settings import SETTINGS

SERIAL = "serial"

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


def changed_settings(settings: Mapping[str, Any]) -> Pairs:
    """Return the algorithm's settings that are not at their default, in a fixed order."""
    return tuple(
        (key, settings[key])
        for key, setting in SETTINGS.items()
        if settings.get(key) not in (None, "", setting.default)
    )


def algorithm_label(settings: Mapping[str, Any]) -> str:
    """Name an algorithm by what differs from the default, as in "v0.1, new order, lines 4"."""
    words = []
    for key, value in changed_settings(settings):
        if key == "variant":
            words.append(value)
        elif key == "order":
            words.append(f"{value} order")
        elif SETTINGS[key].kind is bool:
            words.append(key)
        else:
            words.append(f"{key.replace('_', ' ')} {value}")
    return ", ".join(words) or "default"


def _shown(option: str, value: Any) -> str:
    if option == "address":
        return f"cluster-{short_hash(value)}"
    if option == "runtime" and "/" in str(value):
        return f"{str(value).rpartition('/')[2]}-{short_hash(value)}"
    return str(value)


@dataclass(frozen=True)
class Configuration:
    """One thing to time. Equal configurations in several tables share their samples."""

    matrix: str  # the label of a Subject
    scheduler: str = SERIAL
    threads: int = 1
    options: Pairs = ()  # the scheduler's, sorted
    algorithm: Pairs = ()  # from `changed_settings`
    simulated: bool = False

    @property
    def options_text(self) -> str:
        """Return the options as "key=value ...", with no address and no library's folder."""
        return " ".join(f"{key}={_shown(key, value)}" for key, value in self.options)

    @property
    def identifier(self) -> str:
        parts = self.matrix, self.scheduler, self.threads, self.options, self.algorithm
        return "c-" + short_hash([*parts, self.simulated])

    def baseline(self) -> "Configuration":
        """Return the serial run against which this one's speed-up is taken."""
        return replace(self, scheduler=SERIAL, threads=1, options=(), simulated=False)

    def columns(self) -> dict[str, Any]:
        """Return the settings as a row of runs.csv holds them."""
        return {
            "matrix": self.matrix,
            "scheduler": self.scheduler,
            "threads": self.threads,
            **{key: setting.default for key, setting in SETTINGS.items()},
            **dict(self.algorithm),
            "options": self.options_text,
            "configuration": self.identifier,
        }

    def __str__(self) -> str:
        words = [self.matrix, f"{self.scheduler} × {self.threads}", self.options_text]
        if self.algorithm:
            words.append(algorithm_label(dict(self.algorithm)))
        return ", ".join(filter(None, words))
