"""The paper's measured speed-ups, beside our simulated ones and as marks on scaling plots."""

import pandas as pd

from experiments.analysis.grid import Cell, Grid, formatted, machine_name
from experiments.analysis.statistics import geometric_mean
from experiments.paper.times import Column, quoted_speedups
from experiments.store.schemas import SIMULATED
from gbla.catalogue.names import PAPER

_PAPER_THREADS = (16, 32)
_OPENMP = ("openmp", "numba_prange")  # the nearest to the paper's first


def paper_points(runs: pd.DataFrame) -> dict[str, dict[int, float]]:
    """Return the paper's speed-ups by program and threads, if these runs are on its own matrix."""
    matrix, variants = runs["matrix"].iloc[0], set(runs["variant"].replace("", "v0.2"))
    points: dict[str, dict[int, float]] = {}
    for name in runs["paper"].iloc[0].split()[:1] if matrix.startswith(PAPER) else []:
        for column, speedup in quoted_speedups(name).items():
            if column.variant in variants:
                points.setdefault(f"paper's {column.variant}", {})[column.threads] = speedup
    return points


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
                key = (
                    name,
                    run.matrix * (not run.matrix.startswith(PAPER)),
                    run.profile or machine_name(run),
                )
                found.setdefault(key, {}).setdefault(run.threads, run.speedup)
    ratios: dict[tuple[str, int], list[float]] = {}
    for key, ours in sorted(found.items()):
        cells: list[Cell | None] = []
        for count in _PAPER_THREADS:
            theirs = quoted_speedups(key[0]).get(Column("v0.1", count, ""))
            ratio = ours[count] / theirs if theirs and count in ours else None
            ratios.setdefault((key[2], count), []).extend([ratio] if ratio else [])
            values = (theirs, "{:.1f}"), (ours.get(count), "{:.1f}"), (ratio, "{:.2f}")
            cells += [formatted(value, form) if value else None for value, form in values]
        grid.add(*key, *cells)
    means = [
        f"{geometric_mean(own):.2f} on {count} threads of {machine} "
        f"({min(own):.2f} to {max(own):.2f})"
        for (machine, count), own in ratios.items()
        if own
    ]
    grid.note = (
        "The paper's are the only measurements on 32 cores that we have, and nothing in the "
        "simulator is fitted to them. The machines differ. A matrix is named where it is not the "
        "paper's own."
    ) + f" Geometric mean of ours over the paper's: {', '.join(means)}." * bool(means)
    return grid
