"""What the results say, in the few sentences with which the report opens."""

import collections
import itertools
from collections.abc import Iterator, Sequence

import pandas as pd

from experiments.analysis.claims import FAILS, HOLDS, findings
from experiments.analysis.granularity import experiments_of, granularity_points, shortest_task
from experiments.analysis.grid import figures, machine_name
from experiments.analysis.pairs import contests
from experiments.analysis.paper_rows import TimedRow, timed_rows
from experiments.analysis.simulation import error_sentence
from experiments.analysis.statistics import geometric_mean
from experiments.analysis.verdicts import (
    EQUIVALENT,
    FASTER,
    UNDECIDED,
    compare_all,
    margin_words,
    standing,
)
from experiments.store.schemas import MEASURED


def _count(number: int, noun: str, plural: str = "") -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"


def _coverage(rows: Sequence[TimedRow]) -> Iterator[str]:
    timed = {row.name for row in rows if row.timed}
    own = {row.name for row in rows if row.timed and row.own_matrix}
    if timed:
        counts = {
            "on the paper's own matrix": len(own),
            "on another matrix, the nearest in size": len(timed - own),
        }
        yield (
            f"Of the paper's {len({row.name for row in rows})} timed rows, {len(timed)} have a "
            "checked time here, of v0.2 or of our default algorithm: "
            f"{' and '.join(f'{count} {where}' for where, count in counts.items() if count)}."
        )


def _against_paper(rows: Sequence[TimedRow]) -> Iterator[str]:
    """Yield our times as shares of the paper's on one thread, on its own matrices alone."""
    for what, name in (("default", "Our default algorithm"), ("serial", "Our v0.2")):
        shares = collections.defaultdict(list)
        for row in rows:
            if row.own_matrix and (run := getattr(row, what)) and isinstance(row.theirs[1], float):
                shares[run.threads].append(run.median / row.theirs[1])
        for threads, values in shares.items():
            yield (
                f"{name} on {_count(threads, 'thread')} takes {figures(geometric_mean(values))} "
                f"of the time of the paper's v0.2 on one ({_count(len(values), 'row')}, geometric "
                "mean). Both the kernel and the machine differ from the paper's."
            )


def _speedups(timed: pd.DataFrame) -> Iterator[str]:
    """Yield the rivals' speed-ups with the default algorithm, on the matrices that all have."""
    own = timed[(timed["algorithm"] == "default") & (timed["speedup"] > 0)]
    own = own[(own["threads"] > 1) & (own["threads"] == own["threads"].max())]
    table = own.pivot(index="matrix", columns="rival", values="speedup").dropna()
    if len(table):
        means = table.apply(geometric_mean).sort_values(ascending=False)
        yield (
            f"Speed-ups on {own['threads'].iloc[0]} threads, as means over "
            f"{_count(len(table), 'matrix', 'matrices')}: "
            f"{', '.join(f'{name} {mean:.2f}' for name, mean in means.items())}."
        )


def _verdicts(timed: pd.DataFrame) -> Iterator[str]:
    groups = [group for group in contests(timed) if len(group) > 1]
    found = [comparison for group in groups for _, _, comparison in compare_all(group)]
    if not found:
        return
    counts = collections.Counter(one.verdict for one in found)
    sentence = (
        f"Of {_count(len(found), 'comparison')} between two schedulers, {counts[FASTER]} show one "
        f"to be faster, {counts[EQUIVALENT]} show them equivalent "
        f"{margin_words(one.margin for one in found)}, and {counts[UNDECIDED]} are undecided"
    )
    if obstacles := collections.Counter(one.obstacle for one in found if one.obstacle):
        sentence += f" ({'; '.join(f'{n}: {why}' for why, n in obstacles.most_common())})"
    winners = collections.Counter(filter(None, (standing(group).winner for group in groups)))
    wins = ", ".join(f"{name} in {count}" for name, count in winners.most_common())
    contested = _count(len(groups), "contest")
    outcome = f"Faster than every rival: {wins} of {contested}" if wins else "No scheduler wins"
    yield f"{sentence}. {outcome}."


def _granularity(timed: pd.DataFrame) -> Iterator[str]:
    """Yield, for the first matrix that was cut in several ways, who can take the shortest tasks."""
    for curves in itertools.islice(experiments_of(granularity_points(timed)), 1):
        cells = {curve["rival"].iloc[0]: shortest_task(curve, 0.5).text for curve in curves}
        listed = ", ".join(f"{name} {text}" for name, text in cells.items())
        yield (
            f"The shortest task, in µs, that keeps 50% efficiency on {curves[0]['matrix'].iloc[0]} "
            f"and {curves[0]['threads'].iloc[0]} threads: {listed}."
        )


def _claims(runs: pd.DataFrame, summary: pd.DataFrame) -> Iterator[str]:
    found = [one for one in findings(runs, summary) if not one.claim.startswith("…")]
    parts = []
    for verdict in (HOLDS, FAILS, EQUIVALENT):
        if own := [f"“{one.claim}” ({one.about})" for one in found if one.verdict == verdict]:
            lead = "Makes no difference" if verdict == EQUIVALENT else verdict.capitalize()
            parts.append(f"{lead}: {'; '.join(own)}.")
    if parts:
        undecided = sum(one.verdict == UNDECIDED for one in found)
        yield f"Of {len(found)} claims of the paper, {undecided} are undecided. {' '.join(parts)}"


def answers(runs: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    """Return the sentences. Those that rest on times are given for each directory by itself."""
    rows = list(timed_rows(summary))
    sentences = list(_coverage(rows))
    for source, own in summary.groupby("source", sort=False):
        timed = own[(own["kind"] == MEASURED) & (own["count"] > 0)]
        found = [
            *_against_paper([row for row in rows if row.timed and row.any_run.source == source]),
            *_speedups(timed),
            *_verdicts(timed),
            *_granularity(timed),
            *_claims(runs[runs["source"] == source], own),
            *filter(None, [error_sentence(own)]),
        ]
        several = summary["source"].nunique() > 1
        where = f"{source}, on {machine_name(next(own.itertuples()))}: " * several
        sentences += [where + sentence for sentence in found]
    return sentences
