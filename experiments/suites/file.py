"""Reading and checking a suite file. Quick to import, for the command's help."""

import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from experiments.configuration import THREAD_WORDS
from experiments.configuration import unknown as unknown
from experiments.workloads.base import Workload
from experiments.workloads.lookup import REDUCTION, reduction_in_suites
from experiments.workloads.notation import parse
from experiments.workloads.plugins import located, place_of_class
from experiments.workloads.values import listed, mapping, positive, typed

VERSION = 1
SHIPPED = Path(__file__).parent
MAIN_TABLE = "main"  # the one table of a suite that declares none
MARGIN = 0.05  # two times whose ratio is shown to be within this share are equivalent
ACCURACY = 0.15  # without `repeat`, rounds go on until every ratio is known at least this well
PRECISION = 0.024  # with an interval this narrow, any comparison is decided at that margin

_SECONDS = ("budget", "timeout", "repeat_within")
_SHARES = ("precision", "accuracy", "margin")
_COUNTS = ("repeat", "tier")
# `restart`, which older suites have, changes nothing: processes are always replaced.
_SWITCHES = ("trace", "baseline", "restart")
# The keys that any table may have. The reduction adds its own, such as `matrices`.
_KEYS = (
    *("workloads", "schedulers", "threads", "options", "numa_options", "address", "disturbance"),
    *("seed", "simulate", "machine", *_SECONDS, *_SHARES, *_COUNTS, *_SWITCHES),
)
_TOP_KEYS = ("version", "description", "tables")
_INPUTS = ("workloads", "matrices")  # to give either is to replace both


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


def check_disturbance(key: str, value: Any) -> float:
    if type(value) not in (int, float) or not value >= 0:
        raise ValueError(f"{key} must be a number of cores, such as 0.5 or inf, not {value!r}")
    return float(value)


def _options(value: Any) -> dict[str, list[Any]]:
    options = {key: listed(key, item) for key, item in mapping("options", value).items()}
    for key, items in options.items():
        if not all(isinstance(item, str | int | float) for item in items):
            raise ValueError(f"the option {key} must be text or a number, or a list of them")
    return options


def _scheduler(value: Any, folder: Path) -> dict[str, list[Any]]:
    entry = dict(value) if isinstance(value, Mapping) else {"name": value}
    if "name" not in entry:
        raise ValueError(f"the scheduler {value!r} has no name")
    names = [
        place_of_class(name) if isinstance(name, type) else typed("a scheduler", name, str)
        for name in listed("name", entry.pop("name"))
    ]
    return _options(entry) | {"name": [located(name, folder) for name in names]}


def _workload(value: Any, folder: Path) -> list[tuple[str, dict[str, Any]]]:
    """Return a workload's name with the values of its parameters; for the reduction, its keys."""
    entry = dict(value) if isinstance(value, Mapping) else {"name": value}
    if "name" not in entry:
        raise ValueError(f"the workload {value!r} has no name")
    given = entry.pop("name")
    choices: dict[str, list[Any]] = {}
    if isinstance(given, Workload):
        for key, parameter in given.parameters().items():
            if not hasattr(given, key):
                raise ValueError(
                    f"this {type(given).__name__} does not keep its parameter {key}: "
                    f'give {{"name": {type(given).__name__}, "{key}": ...}} in its place'
                )
            if getattr(given, key) != parameter.default:
                choices[key] = [getattr(given, key)]
        name = place_of_class(type(given))
    elif isinstance(given, type):
        name = place_of_class(given)
    else:
        name, choices = parse(typed("a workload", given, str))
    choices |= {key: listed(key, item) for key, item in entry.items()}
    if name == REDUCTION:
        return [(name, keys) for keys in reduction_in_suites().as_keys(choices, folder)]
    return [(located(name, folder), choices)]


def _value(key: str, value: Any, folder: Path) -> Any:
    """Return the checked form of one key of a table."""
    if key not in _KEYS:
        return reduction_in_suites().checked(key, value, folder)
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
    if key in _COUNTS:
        return positive(key, value)
    if key in _SWITCHES:
        return typed(key, value, bool)
    if key == "address":
        return typed(key, value, str)
    if key in ("options", "numa_options"):
        return _options(value)
    items = listed(key, value)
    if key == "machine":
        return [typed(key, os.fspath(v) if isinstance(v, os.PathLike) else v, str) for v in items]
    if key == "seed":
        return [None if item in (None, "default") else typed(key, item, int) for item in items]
    if key == "simulate":
        return [positive(key, item) for item in items]
    if key == "threads":
        return [item if item in THREAD_WORDS else positive(key, item) for item in items]
    if key == "schedulers":
        return [_scheduler(item, folder) for item in items]
    return [found for item in items for found in _workload(item, folder)]


def _checked(table: Mapping[str, Any], folder: Path, top: Collection[str] = ()) -> dict[str, Any]:
    for key in table:
        if key not in (*top, *_KEYS) and key not in (own := reduction_in_suites().KEYS):
            raise unknown("key", key, dict.fromkeys((*top, *_KEYS, *own)))
    return {key: _value(key, table[key], folder) for key in table if key not in top}


def _overlaid(table: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    dropped = _INPUTS if keys.keys() & _INPUTS else ()
    return {key: value for key, value in table.items() if key not in dropped} | dict(keys)


def _reduces(table: Mapping[str, Any]) -> bool:
    return "matrices" in table or any(name == REDUCTION for name, _ in table["workloads"])


def _tables(document: Mapping[str, Any], folder: Path) -> dict[str, dict[str, Any]]:
    version = document.get("version", VERSION)
    if isinstance(version, str):
        raise ValueError(
            f"version must be a whole number, not the text {version!r}: "
            f"write version = {VERSION}, without quotes"
        )
    if version != VERSION:
        raise ValueError(f"version {version!r} is not one that this gbla reads ({VERSION})")
    shared = _checked(document, folder, _TOP_KEYS)
    shared.pop("budget", None)
    tables = {}
    for name, table in (mapping("tables", document.get("tables", {})) or {MAIN_TABLE: {}}).items():
        if name.split() != [name]:
            raise ValueError(f"the name of table {name!r} must be one word")
        try:
            tables[name] = _overlaid(shared, _checked(mapping("it", table), folder))
        except ValueError as error:
            raise ValueError(f"in [tables.{name}]: {error}") from None
    return tables


def parse_file(path: Path) -> dict[str, Any]:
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
    if they name no input, they modify `quick`. They need fit only the tables that are `asked` for.
    """
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    if source is None:
        source = {} if given.keys() & _INPUTS else "quick"
    if isinstance(source, Mapping):
        name, origin, folder, document = "custom", "the suite", Path(), dict(source)
    else:
        origin, path = str(source), Path(source).expanduser()
        if origin in shipped_names() and not path.is_file():
            path = SHIPPED / f"{origin}.toml"
        elif origin != "-" and (path.is_dir() or not path.exists()):
            raise ValueError(f"{unknown('suite', origin, shipped_names())}, or give a TOML file")
        name, folder, document = path.stem, path.parent, parse_file(path)
    replaced = _checked(given, Path())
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
        tables[title] = table = _overlaid(table, {**replaced, "options": options})
        if not table.keys() & _INPUTS:
            raise ValueError(
                f"{origin}: table {title!r} has no matrices and no workloads; "
                "add `matrices = [...]` or `workloads = [...]`"
            )
    if not any(map(_reduces, tables.values())):
        for key in replaced.keys() - _KEYS:
            raise ValueError(
                f"{key} applies only to the reduction of a matrix; "
                f"a workload's parameter is written NAME:{key}=..."
            )
    seed = next(iter(tables.values())).get("seed", [0])[0] or 0
    return Suite(name, origin, tables, budget, seed, given, asked)
