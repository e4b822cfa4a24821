"""Reading and checking a suite file. Quick to import, for the command's help."""

import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.configuration import unknown as unknown
from gbla.settings import SETTINGS

VERSION = 1
SHIPPED = Path(__file__).parent
MAIN_TABLE = "main"  # the one table of a suite that declares none
MARGIN = 0.05  # two times whose ratio is shown to be within this share are equivalent
PRECISION = 0.024  # with an interval this narrow, any comparison is decided at that margin

_SECONDS = ("budget", "timeout", "repeat_within")
_SHARES = ("precision", "margin")
_SINGLE = {
    **dict.fromkeys(("repeat", "prime", "tier"), int),
    # Every repetition has a new process, so `restart`, which older suites have, changes nothing.
    **dict.fromkeys(("trace", "storage", "baseline", "restart"), bool),
}
_TABLE_KEYS = (
    *("matrices", "schedulers", "threads", "options", "cases", "address", "disturbance"),
    *_SECONDS,
    *_SHARES,
    *_SINGLE,
    *SETTINGS,
)
_SUITE_KEYS = ("version", "description", "tables", *_TABLE_KEYS)
_TYPE_NAMES = {int: "a whole number", str: "text in quotes", bool: "true or false"}
THREAD_WORDS = ("cores", "cpus", "half", "node", "two-nodes", "powers")


@dataclass(frozen=True)
class Suite:
    """Checked settings, with every key that can be swept holding a list."""

    name: str
    origin: str  # for messages
    tables: dict[str, dict[str, Any]]  # each with the top level's values filled in
    budget: float = math.inf  # seconds, for all tables together
    seed: int = 0  # of the order of the runs
    overrides: Mapping[str, Any] = field(default_factory=dict)  # as `read_suite` was given them
    asked: Sequence[str] = ()  # the tables that are to be run, if not all


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def _typed(key: str, value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{key} must be {_TYPE_NAMES[kind]}, not {value!r}")
    return value.strip() if isinstance(value, str) else value


def _listed(key: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values:
        raise ValueError(f"{key} is an empty list")
    return values


def _mapping(key: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{key} must be a table of keys and values, not {value!r}")
    return value


def _positive(key: str, value: Any) -> int:
    if _typed(key, value, int) < 1:
        raise ValueError(f"{key} must be at least 1, not {value}")
    return int(value)


def check_disturbance(key: str, value: Any) -> float:
    if type(value) not in (int, float) or not value >= 0:
        raise ValueError(f"{key} must be a number of cores, such as 0.5 or inf, not {value!r}")
    return float(value)


def _options(value: Any) -> dict[str, list[Any]]:
    options = {key: _listed(key, item) for key, item in _mapping("options", value).items()}
    for key, items in options.items():
        if not all(isinstance(item, str | int | float) for item in items):
            raise ValueError(f"the option {key} must be text or a number, or a list of them")
    return options


def _scheduler(value: Any) -> dict[str, list[Any]]:
    entry = _options(value if isinstance(value, Mapping) else {"name": value})
    if "name" not in entry:
        raise ValueError(f"the scheduler {value!r} has no name")
    return entry | {"name": [_typed("a scheduler", name, str) for name in entry["name"]]}


def _case(value: Any, folder: Path) -> dict[str, Any]:
    case = _mapping("a case", value)
    only = _typed("only", case.get("only", "*"), str)
    return _checked(case, (*SETTINGS, "only"), folder) | {"only": only}


def _value(key: str, value: Any, folder: Path) -> Any:
    """Return the checked form of one key of a table."""
    if key == "cut_for":
        words = (None, "default", *THREAD_WORDS)
        items = [item if item in words else _typed(key, item, int) for item in _listed(key, value)]
        return [None if item == "default" else item for item in items]
    if key in SETTINGS:
        return [
            None if item in (None, "default") else _typed(key, item, SETTINGS[key].kind)
            for item in _listed(key, value)
        ]
    if key in _SECONDS:
        if type(value) not in (int, float) or not value >= 0:
            raise ValueError(f"{key} must be a number of seconds, not {value!r}")
        return float(value)
    if key == "precision" and isinstance(value, bool):
        return PRECISION * value
    if key in _SHARES:
        if type(value) is not float or not 0 < value < 1:
            raise ValueError(f"{key} must be a share between 0 and 1, such as 0.05, not {value!r}")
        return value
    if key == "disturbance":
        return check_disturbance(key, value)
    if key in _SINGLE:
        return _positive(key, value) if _SINGLE[key] is int else _typed(key, value, bool)
    if key == "address":
        return _typed(key, value, str)
    if key == "options":
        return _options(value)
    items = _listed(key, value)
    if key == "threads":
        return [item if item in THREAD_WORDS else _positive(key, item) for item in items]
    if key == "schedulers":
        return [_scheduler(item) for item in items]
    if key == "cases":
        return [_case(case, folder) for case in items]
    texts = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]
    return [(_typed("a matrix", text, str), folder) for text in texts]


def _checked(table: Mapping[str, Any], valid: Collection[str], folder: Path) -> dict[str, Any]:
    for key in table:
        if key not in valid:
            raise unknown("key", key, valid)
    return {key: _value(key, table[key], folder) for key in table if key in _TABLE_KEYS}


def _tables(document: Mapping[str, Any], folder: Path) -> dict[str, dict[str, Any]]:
    version = document.get("version", VERSION)
    if isinstance(version, str):
        raise ValueError(
            f"version must be a whole number, not the text {version!r}: "
            f"write version = {VERSION}, without quotes"
        )
    if version != VERSION:
        raise ValueError(f"version {version!r} is not one that this gbla reads ({VERSION})")
    shared = _checked(document, _SUITE_KEYS, folder)
    shared.pop("budget", None)
    tables = {}
    for name, table in (_mapping("tables", document.get("tables", {})) or {MAIN_TABLE: {}}).items():
        if name.split() != [name]:
            raise ValueError(f"the name of table {name!r} must be one word")
        try:
            tables[name] = shared | _checked(_mapping("it", table), _TABLE_KEYS, folder)
        except ValueError as error:
            raise ValueError(f"in [tables.{name}]: {error}") from None
    return tables


def _parse(path: Path) -> dict[str, Any]:
    from schedulers.support.text import read_text

    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        # The line is shown with its escapes, since the cause may be a character that is not seen.
        place = re.search(r"at line (\d+)", str(error))
        line = repr(text.split("\n")[int(place[1]) - 1][:80]) if place else ""
        raise ValueError(f"{path}: not valid TOML: {error}{line and f' in {line}'}") from None


def read_suite(
    source: str | os.PathLike[str] | Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None = None,
    asked: Sequence[str] = (),
) -> Suite:
    """Return a shipped suite, a file's, or that of a mapping with a file's keys.

    `overrides` replace those keys in every table. Without a source they are the whole suite, or,
    if they name no matrix, they modify `quick`. They need fit only the tables that are `asked` for.
    """
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    if source is None:
        source = {} if "matrices" in given else "quick"
    if isinstance(source, Mapping):
        name, origin, folder, document = "custom", "the suite", Path(), dict(source)
    else:
        origin, path = str(source), Path(source).expanduser()
        if origin in shipped_names() and not path.is_file():
            path = SHIPPED / f"{origin}.toml"
        elif origin != "-" and (path.is_dir() or not path.exists()):
            raise ValueError(f"{unknown('suite', origin, shipped_names())}, or give a TOML file")
        name, folder, document = path.stem, path.parent, _parse(path)
    replaced = _checked(given, _TABLE_KEYS, Path())
    try:
        tables = _tables(document, folder)
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None
    budget = replaced.pop("budget", float(document.get("budget", math.inf)))
    for title, table in tables.items():
        options = table.get("options", {}) | replaced.get("options", {})
        if "cases" in table:
            table["cases"] = [
                {key: value for key, value in case.items() if key not in replaced}
                for case in table["cases"]
            ]
        table.update(replaced, options=options)
        if "matrices" not in table:
            raise ValueError(f"{origin}: table {title!r} has no matrices; add `matrices = [...]`")
    seed = next(iter(tables.values())).get("seed", [0])[0] or 0
    return Suite(name, origin, tables, budget, seed, given, asked)
