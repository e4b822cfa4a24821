"""The ranking of each contest, and which configurations need more rounds to complete it.

A contest is the parallel schedulers that ran the same work under the same conditions.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from experiments.analysis.contest import (
    ERROR,
    UNDECIDED,
    Ratio,
    paired_ratio,
    scheduling_factor,
    standing,
)
from experiments.analysis.rounds import Row, Samples, records, text, under_load
from experiments.configuration import SERIAL
from experiments.store.schemas import MEASURED, SIMULATED, WRONG

UNDER_LOAD = "under other load"
_COPIED = ("matrix", "workload_name", "configuration")
LEAST_ROUNDS = 5  # that a configuration gets when the number is left to the statistics
_SCHEDULING_SHARE = 0.4  # of the accuracy asked of a ratio: what is asked of `scheduling`


class Conditions(NamedTuple):
    """What two runs must have in common for their times to be compared at all."""

    source: str
    machine: str
    cpus: str
    software: str
    workload: str
    algorithm: str


class Entry(NamedTuple):
    """One configuration under one set of conditions."""

    conditions: Conditions
    way: str
    threads: int
    kind: str
    scheduler: str
    options: str
    profile: str = ""  # of a simulated machine


COLUMNS = {
    **{"workload": str, "scheduler": str, "options": str, "threads": int},
    **{"ratio": float, "low": float, "high": float, "verdict": str},
    **{"scheduling": float, "scheduling_low": float, "scheduling_high": float},
    **{"seconds": float, "in_tasks": float, "rounds": int, "runs": int, "remote_share": float},
    **{"margin": float, "why": str, "contest": int, "matrix": str, "algorithm": str, "way": str},
    **{"source": str, "machine": str, "cpus": str, "software": str, "configuration": str},
    "workload_name": str,
}


def entry_of(row: Row) -> Entry:
    conditions = Conditions._make(text(row, name) for name in Conditions._fields)
    if not conditions.workload:
        conditions = conditions._replace(workload=text(row, "matrix"))
    way, kind = text(row, "way") or "tasks", text(row, "kind") or MEASURED
    who = row["scheduler"], text(row, "options"), text(row, "profile")
    return Entry(conditions, way, int(row["threads"]), kind, *who)


def grouped(rows: Iterable[Row]) -> dict[Entry, tuple[list[Row], Samples]]:
    """Return the rows and the samples of each configuration.

    A wrong result disqualifies all the times that the same software gave for that configuration.
    """
    groups: dict[Entry, list[Row]] = {}
    for row in rows:
        groups.setdefault(entry_of(row), []).append(row)

    def asked(entry: Entry) -> Entry:
        return entry._replace(way="", kind=SIMULATED * (entry.kind == SIMULATED))

    wrong = {
        asked(key): row for key, own in groups.items() for row in own if row["status"] == WRONG
    }
    for key, own in groups.items():
        if asked(key) in wrong:
            own.insert(0, wrong[asked(key)])
    return {key: (own, Samples.of(own)) for key, own in groups.items()}


def timed_entries(runs: pd.DataFrame | Iterable[Row]) -> dict[Entry, Samples]:
    """Return the samples of each configuration that has any."""
    return {key: own for key, (_, own) in grouped(records(runs)).items() if own.rows}


def contests(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Yield every two or more parallel schedulers that met with a CPU for each thread."""
    groups: dict[tuple[Any, ...], list[Entry]] = {}
    for entry in entries:
        if entry.scheduler != SERIAL and entry.kind == MEASURED:
            groups.setdefault((entry.conditions, entry.threads, entry.way), []).append(entry)
    order = {
        conditions: place for place, conditions in enumerate(dict.fromkeys(k[0] for k in groups))
    }
    for key in sorted(groups, key=lambda key: (order[key[0]], *key[1:])):
        if len(groups[key]) > 1:
            yield groups[key]


def baseline_of(entry: Entry) -> Entry:
    """Return the serial run against which this one's speed-up is taken."""
    return Entry(entry.conditions, "tasks", 1, MEASURED, SERIAL, "")


def ranking(runs: pd.DataFrame | Iterable[Row]) -> pd.DataFrame:
    """Return a row for each contest and rival, the best first. `COLUMNS` lists the columns.

    `ratio`, from `low` to `high`, is the time over that of the contest's best. `seconds` is the
    best's median times that ratio, and is the product of `in_tasks` and `scheduling`.
    """
    entries, rows = timed_entries(runs), []
    for number, contest in enumerate(contests(entries)):
        rivals = [entries[entry] for entry in contest]
        result = standing(rivals)
        places = sorted(
            range(len(rivals)), key=lambda k: (k != result.best, result.ratios[k].ratio)
        )
        for place in places:
            entry, own, found = contest[place], rivals[place], result.ratios[place]
            factor, seconds = scheduling_factor(own), found.ratio * rivals[result.best].median
            rows.append(
                {
                    **entry.conditions._asdict(),
                    **entry._asdict(),
                    **found._asdict(),
                    **{name: text(own.rows[0], name) for name in _COPIED},
                    "verdict": result.verdicts[place],
                    "scheduling": factor.ratio,
                    "scheduling_low": factor.low,
                    "scheduling_high": factor.high,
                    "seconds": seconds,
                    "in_tasks": seconds / factor.ratio,
                    "runs": len(own.rows),
                    "remote_share": own.median_of("remote_share"),
                    "margin": result.margin,
                    "why": found.obstacle or UNDER_LOAD * under_load(own, rivals[result.best]),
                    "contest": number,
                }
            )
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)


def open_configurations(
    rows: pd.DataFrame | Iterable[Row],
    margin: float,
    precision: float | None = None,
    accuracy: float | None = None,
    pairs: Iterable[tuple[str, str]] = (),
) -> set[str]:
    """Return the `configuration` of each that should take part in the next round.

    A comparison with a contest's best is open until it has a verdict, or is known to within
    `precision`. Both of its sides are returned. `pairs` names further comparisons by their two
    configurations; they share one error rate.

    `accuracy` also asks by how much: every ratio and every speed-up stays open until it is known
    to within this share, and every `scheduling` to within 0.4 of it. Each configuration then gets
    `LEAST_ROUNDS` rounds, even if there is nothing to compare it with.

    Configurations without a time, or with a wrong result, are never returned. Nor are those that
    lacked a CPU for each thread, once they have had their least rounds.
    """
    entries = timed_entries(rows)
    wanted: set[Entry] = set()

    def vague(found: Ratio) -> bool:
        return accuracy is not None and not found.known_to(accuracy)

    def undecided(found: Ratio) -> bool:
        return found.verdict(margin) == UNDECIDED and not found.known_to(precision or 0)

    for contest in contests(entries):
        result = standing([entries[entry] for entry in contest], margin)
        for entry, found in zip(contest, result.ratios, strict=True):
            if entry != contest[result.best] and (undecided(found) or vague(found)):
                wanted |= {entry, contest[result.best]}
    names = {entry: text(own.rows[0], "configuration") for entry, own in entries.items()}
    measured = {name: entry for entry, name in names.items() if entry.kind == MEASURED}
    others = [(measured[a], measured[b]) for a, b in pairs if a in measured and b in measured]
    for one, other in others:
        if undecided(paired_ratio(entries[one], entries[other], ERROR / len(others))):
            wanted |= {one, other}
    for entry, own in entries.items() if accuracy is not None else ():
        if own.rounds < LEAST_ROUNDS:
            wanted.add(entry)
        if entry.kind != MEASURED or entry.scheduler == SERIAL:
            continue
        serial = baseline_of(entry)
        if serial in entries and vague(paired_ratio(entries[serial], own)):
            wanted |= {entry, serial}
        factor = scheduling_factor(own)
        if not math.isnan(factor.ratio) and not factor.known_to(
            _SCHEDULING_SHARE * (accuracy or 0)
        ):
            wanted.add(entry)
    return {names[entry] for entry in wanted}
