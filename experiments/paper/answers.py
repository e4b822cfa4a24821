"""What the results say about the paper, in a few sentences."""

import collections
from collections.abc import Iterator, Sequence

import pandas as pd

from experiments.analysis.comparison import counted
from experiments.analysis.contest import EQUIVALENT, UNDECIDED
from experiments.analysis.grid import figures, machine_name
from experiments.analysis.statistics import geometric_mean
from experiments.paper.claims import FAILS, HOLDS, findings
from experiments.paper.rows import TimedRow, timed_rows
from experiments.store.schemas import MEASURED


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
                f"{name} on {counted(threads, 'thread')} takes {figures(geometric_mean(values))} "
                f"of the time of the paper's v0.2 on one ({counted(len(values), 'row')}, geometric "
                "mean). Both the kernel and the machine differ from the paper's."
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
        found = [
            *_against_paper([row for row in rows if row.timed and row.any_run.source == source]),
            *_claims(runs[runs["source"] == source], own),
        ]
        several = summary["source"].nunique() > 1
        where = f"{source}, on {machine_name(next(own.itertuples()))}: " * several
        sentences += [where + sentence for sentence in found]
    return sentences


def changed_paths(summary: pd.DataFrame) -> Iterator[str]:
    """Warn of speed-ups across two algorithms, which the results of earlier releases can hold."""
    if "used_path" in summary:
        timed = summary[(summary["kind"] == MEASURED) & (summary["count"] > 0)]
        paths = timed["used_path"].replace("", None)
        counts = paths.groupby(
            [timed[name] for name in ("matrix", "source", "algorithm")]
        ).nunique()
        if len(mixed := counts[counts > 1]):
            yield (
                f"On {mixed.index[0][0]}, the automatic path was not the same for all thread "
                "counts, so its speed-ups compare different algorithms. Measure it again."
            )
