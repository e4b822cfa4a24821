"""The keys of a suite that concern the reduction: its matrices and the algorithm's settings."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.configuration import THREAD_WORDS, Pairs, unknown
from experiments.workloads.lookup import REDUCTION
from experiments.workloads.reduction.inputs import Matrices
from experiments.workloads.subject import Subject
from experiments.workloads.values import combinations, guessed, listed, mapping, positive, typed
from gbla.settings import SETTINGS, Settings

KEYS = ("matrices", "prime", "storage", "cases", *SETTINGS)


def _case(value: Any, folder: Path) -> dict[str, Any]:
    case = {"only": "*", **mapping("a case", value)}
    only = typed("only", case.pop("only"), str)
    for key in case.keys() - SETTINGS.keys():
        raise unknown("key", key, (*SETTINGS, "only"))
    return {key: checked(key, item, folder) for key, item in case.items()} | {"only": only}


def checked(key: str, value: Any, folder: Path) -> Any:
    """Return the checked form of one of `KEYS`."""
    if key == "prime":
        return positive(key, value)
    if key == "storage":
        return typed(key, value, bool)
    items = listed(key, value)
    if key == "cases":
        return [_case(case, folder) for case in items]
    if key == "matrices":
        texts = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]
        return [(typed("a matrix", text, str), folder) for text in texts]
    words = THREAD_WORDS if key == "cut_for" else ()
    items = [None if item == "default" else item for item in items]
    return [v if v is None or v in words else typed(key, v, SETTINGS[key].kind) for v in items]


def as_keys(choices: Mapping[str, Sequence[Any]], folder: Path) -> list[dict[str, Any]]:
    """Return the keys of a table that `reduction:matrix=...,key=...` stands for, by prime."""
    keys = {}
    for key, values in choices.items():
        if key not in (valid := ("matrix", "prime", *SETTINGS)):
            raise ValueError(f"the workload {REDUCTION}: {unknown('parameter', key, valid)}")
        is_text = key in ("matrix", "memory")
        keys[key] = [guessed(v) if isinstance(v, str) and not is_text else v for v in values]
    if "matrix" not in keys:
        raise ValueError(f"say which matrix to reduce, as in {REDUCTION}:matrix=F4-kat11-mat9")
    keys["matrices"] = keys.pop("matrix")
    primes = [{"prime": positive("prime", prime)} for prime in keys.pop("prime", [])] or [{}]
    return [{k: checked(k, v, folder) for k, v in keys.items()} | prime for prime in primes]


def _changed(settings: Mapping[str, Any]) -> Pairs:
    """Return the settings that are not at their default, in a fixed order."""
    return tuple(
        (key, settings[key])
        for key, setting in SETTINGS.items()
        if settings.get(key) not in (None, "", setting.default)
    )


class Reductions:
    """Expands the tables of one suite. `counts` resolves a word such as "cores"."""

    def __init__(self, counts: Callable[[str], list[int]], nearest: bool = False) -> None:
        self._counts, self._matrices = counts, Matrices(nearest)

    def of(self, title: str, table: Mapping[str, Any]) -> list[tuple[Subject, Pairs]]:
        """Return each matrix of a table with each of its algorithms."""
        matrices = [
            subject
            for text, folder in table["matrices"]
            for subject in self._matrices.add(text, folder, title, table)
        ]
        found: list[tuple[Subject, Pairs]] = []
        for case in table.get("cases", [{"only": "*"}]):
            swept = {key: values for key, values in {**table, **case}.items() if key in SETTINGS}
            swept["cut_for"] = [
                count
                for item in swept.get("cut_for", [None])
                for count in (self._counts(item) if isinstance(item, str) else [item])
            ]
            for algorithm in map(_changed, combinations(swept)):
                Settings(**dict(algorithm))
                found += [(one, algorithm) for one in matrices if one.matches(case["only"])]
        if not found:
            raise ValueError("no case is for any of its matrices: see the cases' `only`")
        return found
