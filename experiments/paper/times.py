"""The paper's three tables of times, each of its rows followed by ours."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from experiments.analysis.grid import MARKS, Cell, Grid, figures, machine_name, plain, time_cell
from experiments.analysis.summary import in_table
from experiments.configuration import SERIAL, algorithm_label
from experiments.paper.matrices import pruning_note
from experiments.store.schemas import OVERSUBSCRIBED, SIMULATED
from experiments.workloads.reduction.inputs import family, known_size, paper_rows, paper_size
from gbla.catalogue.names import PAPER
from gbla.paper.tables import read
from gbla.settings import SETTINGS

_VARIANTS = {"FL": "fl", "GBLA-v0.1": "v0.1", "GBLA-v0.2": "v0.2", "Magma": "Magma"}
_THEIR_SCHEDULERS = {"OpenMP": "OMP", "XKAAPI": "XK"}
_OUR_SCHEDULERS = {
    "openmp": "OMP",
    "openmp (runtime=gnu)": "OMP",
    "openmp (runtime=llvm)": "libomp",
}
_STAND_INS = {"numba_prange": "OMP", "work_stealing": "XK"}  # in results that have no `openmp`
_DEFAULT, _FIRST_TIER = "default", "rows"  # our own algorithm, and the suite's table that times it
_KERNEL = "Our v0.2 has a faster kernel than the paper's."
_MATRICES = (
    f"Sizes are rows × columns. Our matrices named {PAPER}… are made in the paper's way, and any "
    "others are only of the same family."
)
_PRANGE = "One thread is our serial run, and more are numba_prange unless named."
TITLES = {
    "f5": "F5 matrices: FL against GBLA (seconds)",
    "f4": "F4 matrices: Magma against GBLA (seconds)",
    "schedulers": "OpenMP against XKAAPI (seconds)",
}
_NOTES = {
    "f5": f"Our FL is a stand-in for the Faugère–Lachartre program, which is not public. {_PRANGE}",
    "f4": f"Magma's column is quoted from the paper. {_PRANGE}",
    "schedulers": "Our OMP is OpenMP tasks on GNU's runtime, as in the paper, and libomp is the "
    "same on LLVM's. We have not run XKAAPI; work_stealing is our own.",
}
_STANDING_IN = "In results without openmp, numba_prange stands in for OMP and work_stealing for XK."


class Column(NamedTuple):
    variant: str
    threads: int
    scheduler: str  # "" unless the table compares schedulers

    def heading(self) -> tuple[str, str]:
        variant = "FL" if self.variant == "fl" else self.variant
        return variant, f"{self.threads} {self.scheduler}".strip()


@functools.cache
def quoted(table: str) -> dict[str, dict[Column, float | str]]:
    """Return one of the paper's tables: for each matrix and column, seconds or a status."""
    rows: dict[str, dict[Column, float | str]] = {}
    for row in read("timings"):
        if row["table"] == table:
            scheduler = _THEIR_SCHEDULERS[row["scheduler"]] if table == "schedulers" else ""
            column = Column(_VARIANTS[row["implementation"]], int(row["threads"]), scheduler)
            value = float(row["seconds"]) if row["status"] == "ok" else row["status"]
            rows.setdefault(row["matrix"], {})[column] = value
    return rows


def quoted_speedups(matrix: str) -> dict[Column, float]:
    """Return the paper's speed-ups on one of its matrices, where it has a time on one thread."""
    times = quoted(matrix[:2].lower()).get(matrix, {})
    pairs = {key: (times[Column(key.variant, 1, "")], value) for key, value in times.items()}
    return {
        key: one / many
        for key, (one, many) in pairs.items()
        if key.threads > 1 and isinstance(one, float) and isinstance(many, float)
    }


def _ours(summary: pd.DataFrame, table: str, simulated: bool) -> list[Any]:
    """Return our configurations that have a place in this table, each with its `column`."""
    runs = in_table(summary, table)
    runs = runs[runs["variant"] != ""]
    if table == "schedulers":
        runs = runs[runs["scheduler"] != SERIAL]
    elif not simulated:
        first, names = in_table(summary, _FIRST_TIER), set(paper_rows(table))
        own = [bool(names.intersection(paired.split())) for paired in first["paper"]]
        runs = pd.concat([runs, first.loc[own].query("algorithm == @_DEFAULT")])
    real = set(runs.loc[runs["scheduler"] == "openmp", "source"])

    def column(run: Any) -> Column:
        names = _OUR_SCHEDULERS if run.source in real else _STAND_INS
        scheduler = names.get(run.rival, run.rival) if table == "schedulers" else ""
        return Column(run.variant or _DEFAULT, int(run.threads), scheduler)

    runs = runs[(runs["kind"] == SIMULATED) == simulated]
    columns = pd.Series(list(map(column, runs.itertuples())), runs.index, object)
    return list(runs.assign(column=columns).itertuples())


def _lines(table: str, runs: list[Any]) -> Iterator[tuple[str, list[Any]]]:
    """Split one matrix's configurations into lines, by whatever the columns do not show."""

    def rest(run: Any) -> str:
        settings = {key: value for key in SETTINGS if pd.notna(value := getattr(run, key))}
        usual = "new" if run.matrix.removeprefix(PAPER).startswith("F5") else "standard"
        order = None if run.order == usual or run.variant == "fl" else run.order
        label = algorithm_label(settings | {"variant": None, "order": order})
        return label.removeprefix("default")

    def rival(run: Any) -> str | None:
        """Return the scheduler that names a run's line, or None if it goes on every line."""
        if table == "schedulers" or run.scheduler == SERIAL or run.column.variant == _DEFAULT:
            return None
        return str(run.rival)

    groups: dict[tuple[str, str, str], list[Any]] = {}
    for run in runs:
        groups.setdefault((run.source, run.profile, rest(run)), []).append(run)
    for (source, profile, settings), group in groups.items():
        for name in dict.fromkeys(filter(None, map(rival, group))) or [""]:
            words = filter(
                None, [source, profile, settings, name.replace("numba_prange", "").strip()]
            )
            yield ", ".join(words), [run for run in group if rival(run) in (None, name)]


def _kind(line: list[Any]) -> str:
    timed = [run for run in line if run.count]
    over = sorted({int(run.threads) for run in timed if run.kind == OVERSUBSCRIBED})
    if over:
        return f"{', '.join(map(str, over))} {OVERSUBSCRIBED}"
    return str(timed[0].kind) if timed else "not run"


def _with_speedup(cell: Cell, speedup: float | None) -> Cell:
    known = speedup is not None and speedup > 0
    return cell._replace(text=f"{cell.text} ({speedup:.1f}×)") if known else cell


def _size(size: dict[str, Any]) -> str:
    if not size.get("rows", 0) > 0:
        return ""
    return f"{figures(size['rows'] / 1e3)}k × {figures(size['columns'] / 1e3)}k"


def _places(table: str, runs: list[Any]) -> dict[str | None, list[tuple[str, bool]]]:
    """Return for each of the paper's rows our matrices that follow it, and which are stand-ins."""
    names = paper_rows(table)
    places: dict[str | None, list[tuple[str, bool]]] = {name: [] for name in (*names, None)}
    papers = {run.matrix: [name for name in run.paper.split() if name in places] for run in runs}
    for matrix, paired in sorted(papers.items(), key=lambda item: not item[1]):
        relatives = [name for name in names if family(name) == family(matrix)]
        for name in paired or relatives[-1:] or [None]:
            places[name].append((matrix, not paired))
    return places


def _note(table: str, ours: list[Any], simulated: bool) -> str:
    sentences = [_NOTES[table]]
    if table == "schedulers":
        sentences *= any(run.scheduler == "openmp" for run in ours)
        sentences += [_STANDING_IN] * any(run.column.scheduler == "XK" for run in ours)
    if any(run.column.variant == _DEFAULT for run in ours):
        sentences.append("Default is our own algorithm, which the paper does not have.")
    if len(machines := set(map(machine_name, ours))) == 1:
        sentences.append(f"Our machine: {machines.pop()}.")
    sentences += [_KERNEL, _MATRICES + pruning_note(run.matrix for run in ours)]
    if simulated:
        sentences.append("Our times here are simulated, not measured; speed-ups are in brackets.")
    return " ".join([*sentences, *["Ours are medians."] * (not simulated), MARKS])


def times_grid(runs: pd.DataFrame, summary: pd.DataFrame, table: str, simulated: bool) -> Grid:
    """Return the table "f4", "f5" or "schedulers", of measurements or of simulations alone."""
    ours, theirs = _ours(summary, table, simulated), quoted(table)
    keys = {key for row in theirs.values() for key in row} | {run.column for run in ours}
    columns = [key for key in keys if not simulated or key.threads > 1]
    columns.sort(key=lambda column: (column.variant == _DEFAULT, column))
    headings: list[Any] = ["Matrix", "Size", "Source", "Machine", "Kind"]
    headings += [column.heading() for column in columns]
    grid = Grid(TITLES[table] + ", simulated" * simulated, headings, _note(table, ours, simulated))
    sized = runs[runs["rows"] > 0].drop_duplicates("matrix")
    sizes = {row["matrix"]: row for row in sized.to_dict("records")}
    timed = {run.matrix for run in ours if run.count}
    for name, followers in _places(table, ours).items() if ours else []:
        if name is not None:
            speedups = quoted_speedups(name) if simulated and table != "schedulers" else {}
            cells = [_with_speedup(plain(theirs[name].get(c)), speedups.get(c)) for c in columns]
            lead = name, _size(paper_size(name)), "paper", "", "quoted"
            not_run = not any(matrix in timed for matrix, _ in followers)
            grid.add(*lead, *cells, quoted=True, new_group=True, folded=not_run)
        for matrix, stand_in in followers:
            size = _size(sizes.get(matrix) or known_size(matrix))
            label = matrix + " (stand-in)" * (stand_in and name is not None)
            for source, line in _lines(table, [run for run in ours if run.matrix == matrix]):
                found = {
                    run.column: _with_speedup(time_cell(run), run.speedup if simulated else None)
                    for run in reversed(line)
                }
                lead = label, size, source, machine_name(line[0]), _kind(line)
                grid.add(*lead, *map(found.get, columns), folded=not any(r.count for r in line))
    return grid.without("Machine")
