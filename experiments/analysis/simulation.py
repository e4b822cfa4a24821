"""The simulator against measurements: ours on the cores that there are, and the paper's on 32."""

import pandas as pd

from experiments.analysis.grid import Cell, Grid, formatted, machine_name
from experiments.analysis.paper_times import Column, quoted_speedups
from experiments.analysis.statistics import geometric_mean
from experiments.store.schemas import MEASURED, SIMULATED
from experiments.suites.inputs import PAPER
from gbla.settings import Settings

_SAME = ["source", "matrix", "algorithm", "rival", "threads"]
_PAPER_THREADS = (16, 32)
_OPENMP = ("openmp", "numba_prange")  # the nearest to the paper's first


def _elimination(variant: str, elimination: str) -> str:
    return Settings(variant=variant or None, elimination=elimination or None).chosen_elimination


def simulation_errors(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the configurations that were both simulated and measured on enough cores."""
    timed = summary[(summary["count"] > 0) & ~summary["all_disturbed"].astype(bool)]
    simulated, measured = (timed[timed["kind"] == kind] for kind in (SIMULATED, MEASURED))
    both = simulated.merge(measured[[*_SAME, "median"]], on=_SAME, suffixes=("", "_measured"))
    return both.assign(
        error=both["median"] / both["median_measured"] - 1,
        elimination=list(map(_elimination, both["variant"], both["elimination"])),
    )


def error_sentence(summary: pd.DataFrame) -> str:
    """Say how large the errors are on more than one thread, for each elimination of D."""
    errors = simulation_errors(summary)
    parts = [
        f"{sizes.abs().median():.0%} at the median and {sizes.abs().max():.0%} at most with the "
        f"{name} elimination ({len(sizes)} compared)"
        for name, sizes in errors[errors["threads"] > 1].groupby("elimination")["error"]
    ]
    return f"The simulator is out by {', and by '.join(parts)}." if parts else ""


def simulation_grid(summary: pd.DataFrame) -> Grid:
    who = ["Matrix", "Results", "Algorithm", "Elimination", "Scheduler", "Threads"]
    note = f"Simulated from task times taken on one thread. {error_sentence(summary)}"
    columns = [*who, "Simulated (s)", "Measured (s)", "Error"]
    grid = Grid("The simulator against measurements", columns, note.strip())
    for run in simulation_errors(summary).itertuples():
        what = run.matrix, run.source, run.algorithm, run.elimination, run.rival, int(run.threads)
        grid.add(*what, run.median, run.median_measured, Cell(run.error, f"{run.error:+.1%}"))
    return grid.without("Results", "Algorithm")


def paper_speedups_grid(summary: pd.DataFrame) -> Grid:
    """Set our simulated speed-ups of v0.1, which has the paper's kernel, beside the paper's."""
    names = ("Paper, measured", "Ours, simulated", "Ours over paper")
    speedups = [(f"Speed-up on {count}", name) for count in _PAPER_THREADS for name in names]
    title = "Simulated speed-ups of v0.1 against the paper's measured ones"
    grid = Grid(title, ["Row", "Matrix", "Machine", *speedups])
    runs = summary[(summary["kind"] == SIMULATED) & (summary["speedup"] > 0)]
    runs = runs[runs["scheduler"].isin(_OPENMP) & runs["threads"].isin(_PAPER_THREADS)]
    found: dict[tuple[str, str, str], dict[int, float]] = {}
    for run in sorted(runs.itertuples(), key=lambda r: (_OPENMP.index(r.scheduler), r.options)):
        for name in run.paper.split():
            if run.algorithm == f"v0.1, {'new' if name.startswith('F5') else 'standard'} order":
                key = name, run.matrix * (not run.matrix.startswith(PAPER)), machine_name(run)
                found.setdefault(key, {}).setdefault(run.threads, run.speedup)
    ratios: dict[int, list[float]] = {count: [] for count in _PAPER_THREADS}
    for key, ours in sorted(found.items()):
        cells: list[Cell | None] = []
        for count in _PAPER_THREADS:
            theirs = quoted_speedups(key[0]).get(Column("v0.1", count, ""))
            ratio = ours[count] / theirs if theirs and count in ours else None
            ratios[count] += [ratio] if ratio else []
            values = (theirs, "{:.1f}"), (ours.get(count), "{:.1f}"), (ratio, "{:.2f}")
            cells += [formatted(value, form) if value else None for value, form in values]
        grid.add(*key, *cells)
    means = [
        f"{geometric_mean(own):.2f} on {count} ({min(own):.2f} to {max(own):.2f})"
        for count, own in ratios.items()
        if own
    ]
    grid.note = (
        "The paper's are the only measurements on 32 cores that we have, and nothing in the "
        "simulator is fitted to them. The machines differ. A matrix is named where it is not the "
        "paper's own."
    ) + f" Geometric mean of ours over the paper's: {', '.join(means)}." * bool(means)
    return grid
