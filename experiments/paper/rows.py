"""Each of the paper's timed rows, with our time on it or the reason why there is none."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from experiments.analysis.grid import MARKS, Grid, machine_name, time_cell
from experiments.configuration import SERIAL
from experiments.paper.matrices import pruning_note
from experiments.paper.times import Column, quoted
from experiments.store.schemas import MEASURED, SERIAL_RUN
from experiments.workloads.reduction.inputs import PAPER, paper_size
from gbla.catalogue.recorded import paper_rows

PAPER_THREADS = (1, 32)
_DEFAULT_SCHEDULER = "work_stealing"
_SAME_SIZE = 0.1  # in rows, columns and nonzeros


class TimedRow(NamedTuple):
    """What one directory has for a row of the paper. The runs are rows of a summary."""

    name: str
    theirs: dict[int, float | str | None]  # the paper's v0.2 by threads: seconds or a status
    any_run: Any = None  # None if the directory has nothing for this row
    default: Any = None  # our default algorithm, on the most threads that had a core each
    serial: Any = None  # our v0.2 on one thread, in the order of the paper's table

    @property
    def timed(self) -> bool:
        return self.default is not None or self.serial is not None

    @property
    def own_matrix(self) -> bool:
        """Whether it was the paper's matrix that ran, and not one paired with it by size."""
        return self.any_run is not None and not self.other_matrix

    @property
    def other_matrix(self) -> str:
        """The matrix that ran, if it is not the paper's or does not have its printed size."""
        if self.any_run is None:
            return ""
        if not self.any_run.matrix.startswith(PAPER):
            return str(self.any_run.matrix)
        row = paper_rows()[self.name]
        sizes = zip(row.ours or (), row.printed or (), strict=False)
        return str(row.ours) if any(abs(a / b - 1) > _SAME_SIZE for a, b in sizes) else ""


def _choose(name: str, theirs: dict[int, Any], runs: list[Any]) -> TimedRow:
    """Pick the runs to show by their settings, and never by their times."""
    timed = [run for run in runs if run.count and run.kind == MEASURED]
    parallel = [run for run in timed if run.threads > 1 or run.cores == 1]
    default = max(
        (run for run in parallel if run.algorithm == "default"),
        key=lambda run: (run.threads, run.rival == _DEFAULT_SCHEDULER, run.rival == SERIAL),
        default=None,
    )
    algorithm = f"v0.2, {'new' if name.startswith('F5') else 'standard'} order"
    serial = next((r for r in timed if (r.algorithm, r.rival) == (algorithm, SERIAL)), None)
    cheapest = min(runs, key=lambda run: (run.algorithm != "default", run.algorithm != algorithm))
    return TimedRow(name, theirs, default or serial or cheapest, default, serial)


def timed_rows(summary: pd.DataFrame) -> Iterator[TimedRow]:
    """Yield every row of the paper's F4 and F5 tables, once for each directory that timed it."""
    found: dict[str, dict[tuple[str, str], list[Any]]] = {}
    for run in summary[summary["paper"] != ""].itertuples():
        for name in run.paper.split():
            found.setdefault(name, {}).setdefault((run.source, run.matrix), []).append(run)
    for name, times in (quoted("f4") | quoted("f5")).items():
        theirs = {threads: times.get(Column("v0.2", threads, "")) for threads in PAPER_THREADS}
        rows = [_choose(name, theirs, runs) for runs in found.get(name, {}).values()]
        yield from [row for row in rows if row.timed] or rows or [TimedRow(name, theirs)]


def origins(rows: Sequence[TimedRow]) -> list[str]:
    """Name each row's machine, and its release of gbla too if the times come from several."""
    several = len({row.any_run.release for row in rows if row.timed}) > 1
    return [
        machine_name(run) + f", gbla {run.release}" * bool(several and run.release) if run else ""
        for run in (row.any_run for row in rows)
    ]


def _why_not(row: TimedRow) -> str:
    if (run := row.any_run) is None:
        return "not tried"
    if run.count:
        return "timed with other settings only"
    return f"{run.status}: {run.note}" if run.note else str(run.status)


def rows_grid(runs: pd.DataFrame, summary: pd.DataFrame) -> Grid:
    theirs = [("The paper's v0.2 (s)", name) for name in ("1 thread", "32 threads")]
    ours = [("Ours (s)", name) for name in ("v0.2, 1 thread", "Default", "Its threads")]
    before, after = ["Row", "Nonzeros (10⁶)"], ["Matrix", "Check", "Machine", "Why not"]
    rows = list(timed_rows(summary))
    note = (
        "The paper's times are from its own machine and programs, and our v0.2 has a faster kernel "
        "than its. Ours are medians. A matrix is named where it is not the paper's own, and its "
        "size is given where that is over 10% from the printed one. The check "
        f"is a serial run with the same rank and digest, or an independent verification. {MARKS}"
    )
    note += pruning_note(summary["matrix"])
    grid = Grid("The paper's rows", [*before, *theirs, *ours, *after], note)
    if all(row.any_run is None for row in rows):
        return grid
    checks = runs.groupby(["source", "matrix"])["reference_check"].first()
    for row, origin in zip(rows, origins(rows), strict=True):
        run = row.any_run
        grid.add(
            *(row.name, paper_size(row.name)["nonzeros"] / 1e6, *row.theirs.values()),
            *(one and time_cell(one) for one in (row.serial, row.default)),
            row.default and int(row.default.threads),
            row.other_matrix,
            (checks[run.source, run.matrix] or SERIAL_RUN) if row.timed else "",
            origin,
            "" if row.timed else _why_not(row),
            folded=not row.timed,
        )
    return grid
