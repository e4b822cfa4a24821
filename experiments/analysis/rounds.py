"""From runs to one value for each round, which is the unit of the statistics.

A round gives each configuration a new process. In each turn of the round, every process runs once.
Two runs of one turn were close together in time, so their ratio is free of the machine's drift.
"""

import collections
import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from experiments.analysis.sequential import FEWEST, Values, typical
from experiments.store.schemas import MEASURED, OK, WRONG

Row = Mapping[str, Any]
Turn = tuple[str, int, int]  # the invocation, the round within it, and the turn within that
MARGIN = 0.05  # for rows that record none


def text(row: Row, column: str) -> str:
    """Return a column's text, or "" if the row lacks it."""
    value = row.get(column)
    return "" if value is None or value != value else str(value)


def number(row: Row, column: str) -> float:
    """Return a column's number, or NaN if the row lacks it."""
    value = row.get(column)
    return math.nan if value is None or value == "" else float(value)


def records(rows: pd.DataFrame | Iterable[Row]) -> list[Row]:
    if not isinstance(rows, pd.DataFrame):
        return list(rows)
    names = list(rows.columns)
    columns = (column.tolist() for _, column in rows.items())  # far quicker than `to_dict`
    return [dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True)]


@dataclass(eq=False)
class Samples:
    """The times of one configuration. Only runs whose turn is known can enter a verdict."""

    rows: list[Row]  # the undisturbed runs, or the disturbed ones if there are no others
    turns: dict[Turn, Row]  # the undisturbed runs whose process is known
    troubled: dict[Turn, Row]  # the disturbed ones, in the turns that have no other
    disturbed: int
    repeated: int  # runs whose turn occurs twice, as in files that were put end to end

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Samples":
        """Collect a configuration's runs. After one wrong result, none of its times counts."""
        rows = list(rows)
        wrong = any(row["status"] == WRONG for row in rows)
        good = [row for row in rows if row["status"] == OK and not wrong]
        calm = [row for row in good if not number(row, "disturbed") > 0]
        turns, troubled = collections.defaultdict(list), {}
        for row in good:
            if (round_ := number(row, "round")) >= 0:
                place = int(row["turn"]) if number(row, "turn") > 0 else 0
                turn = text(row, "invocation"), int(round_), place
                if number(row, "disturbed") > 0:
                    troubled[turn] = row
                else:
                    turns[turn].append(row)
        single = {turn: own[0] for turn, own in turns.items() if len(own) == 1}
        troubled = {turn: row for turn, row in troubled.items() if turn not in turns}
        repeated = sum(map(len, turns.values())) - len(single)
        return cls(calm or good, single, troubled, len(good) - len(calm), repeated)

    @property
    def usable(self) -> dict[Turn, Row]:
        """The undisturbed runs, with the disturbed ones only if those are the majority."""
        return self.turns | self.troubled if len(self.troubled) > len(self.turns) else self.turns

    @property
    def seconds(self) -> list[float]:
        return [row["seconds"] for row in self.rows]

    @functools.cached_property
    def median(self) -> float:
        return float(np.median(self.seconds)) if self.rows else math.nan

    @property
    def kind(self) -> str:
        return (text(self.rows[0], "kind") if self.rows else "") or MEASURED

    @property
    def rounds(self) -> int:
        return len({turn[:2] for turn in self.usable})

    @property
    def all_disturbed(self) -> bool:
        return bool(self.rows) and number(self.rows[0], "disturbed") > 0

    @property
    def shared(self) -> int:
        """The runs that have no round, because all the repetitions shared one process."""
        return 0 if self.all_disturbed else len(self.rows) - len(self.turns) - self.repeated

    @property
    def planned(self) -> float:
        """The rounds that were first asked for, to be taken whatever they showed."""
        first = next((number(row, "planned") for row in self.usable.values()), math.nan)
        return first if first >= FEWEST else math.inf

    @property
    def margin(self) -> float:
        margins = (number(row, "margin") for row in reversed(self.rows))
        return next((margin for margin in margins if margin > 0), MARGIN)

    def median_of(self, column: str) -> float:
        known = [value for row in self.rows if not math.isnan(value := number(row, column))]
        return float(np.median(known)) if known else math.nan

    def log_seconds(self) -> dict[Turn, float]:
        return {turn: math.log(row["seconds"]) for turn, row in self.usable.items()}

    def log_scheduling(self) -> dict[Turn, float]:
        """Return the logarithm of each run's time over a worker's mean time inside tasks."""
        return {
            turn: math.log(row["seconds"] * row["threads"] / inside)
            for turn, row in self.usable.items()
            if (inside := number(row, "task_seconds")) > 0
        }


def _common(top: Mapping[Turn, Row], bottom: Mapping[Turn, Row]) -> dict[Turn, float]:
    return {
        turn: math.log(row["seconds"] / bottom[turn]["seconds"])
        for turn, row in top.items()
        if turn in bottom
    }


def under_load(top: Samples, bottom: Samples) -> bool:
    """Return whether other work disturbed most of the turns in which both ran."""
    return len(top.troubled.keys() & bottom.troubled) > len(top.turns.keys() & bottom.turns)


def log_ratios(top: Samples, bottom: Samples) -> dict[Turn, float]:
    """Return the logarithm of the ratio of two times, for each undisturbed turn of both.

    On a machine that stays busy, the turns in which both were disturbed count too.
    """
    calm = _common(top.turns, bottom.turns)
    return calm | _common(top.troubled, bottom.troubled) if under_load(top, bottom) else calm


def by_round(values: Mapping[Turn, float]) -> list[list[float]]:
    """Group some values by round, earliest first.

    Where processes gave several runs, far outliers among all the runs are left out here.
    """
    rounds: dict[tuple[str, int], list[float]] = {turn[:2]: [] for turn in values}
    every = np.fromiter(values.values(), float, len(values))
    kept = typical(every) if len(every) > len(rounds) else np.ones(len(every), bool)
    for (turn, value), keep in zip(values.items(), kept.tolist(), strict=True):
        if keep:
            rounds[turn[:2]].append(value)
    return [own for own in rounds.values() if own]


def round_values(values: Mapping[Turn, float]) -> Values:
    """Return for each round the mean of its values, less the highest and the lowest fifth."""
    middles = [sorted(own)[len(own) // 5 : len(own) - len(own) // 5] for own in by_round(values)]
    return np.array([sum(own) / len(own) for own in middles], float)
