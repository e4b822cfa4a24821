"""A picture of a matrix before and after splicing."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gbla.inspection.info import count_cells
from gbla.matrix.matrix import Matrix
from gbla.reduction.splicing.splice import splice
from schedulers.support.memory import require_memory
from schedulers.support.safe_write import atomic_write, check_writable
from schedulers.support.streams import PathLike

_PIXELS = 700  # along the longer side, at most
_MOST_COUNTED = 1 << 27  # nonzeros; beyond them, rows are sampled
_DRAWING_BYTES = 100 << 20  # that Matplotlib takes
_PICTURES = ("png", "pdf", "svg")
_ACCENT = "#d1495b"
_NO_LATEX: Any = {"text.usetex": False}  # whatever the user's settings: it may be missing


def density_grid(matrix: Matrix, rows: np.ndarray, column_place: np.ndarray) -> np.ndarray:
    """Return the share of nonzeros in each pixel, for these rows and each column at its place."""
    height, width = len(rows), matrix.shape[1]
    if height == 0 or width == 0:
        return np.zeros((1, 1))
    shape = min(height, _PIXELS), min(width, _PIXELS)
    step = max(1, min(matrix.nonzeros // _MOST_COUNTED, height // shape[0]))
    sample = np.arange(0, height, step)
    row_cell, column_cell = sample * shape[0] // height, column_place * shape[1] // width
    counts = count_cells(matrix.select(rows[sample]), row_cell, column_cell, shape)
    areas = np.outer(np.bincount(row_cell, minlength=shape[0]), np.bincount(column_cell))
    return counts / np.maximum(areas, 1)


def _draw(axes: Any, matrix: Matrix, rows: np.ndarray, column_place: np.ndarray) -> Any:
    height, width = max(1, len(rows)), max(1, matrix.shape[1])
    axes.set_box_aspect(np.clip(height / width, 1 / 3, 3))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    return axes.imshow(
        density_grid(matrix, rows, column_place),
        cmap="Greys",
        norm=PowerNorm(0.25, 0, 1),  # so that a lone diagonal shows beside a dense block
        extent=(0, width, height, 0),
        aspect="auto",
        interpolation="nearest",
    )


def _mark_parts(axes: Any, known: int, lower: int, others: int) -> None:
    axes.axhline(known, color=_ACCENT, linewidth=0.8)
    axes.axvline(known, color=_ACCENT, linewidth=0.8)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
    for names, top, height in (("AB", 0, known), ("CD", known, lower)):
        for name, left, width in zip(names, (0, known), (known, others), strict=True):
            if height and width:
                down = 0.7 if name == "A" else 0.5  # A is empty below its diagonal
                place = left + (1 - down) * width, top + down * height
                axes.text(*place, name, color=_ACCENT, ha="center", va="center", bbox=box)


@rc_context(_NO_LATEX)
def spy(matrix: Matrix, title: str = "") -> Figure:
    """Return a figure of the matrix as it is, beside its parts A, B, C and D."""
    height, width = matrix.shape
    require_memory(_DRAWING_BYTES + 96 * height + 48 * width, f"drawing a {height}×{width} matrix")
    cut = splice(matrix)
    known, lower = len(cut.pivot_rows), cut.lower_rows
    lower = lower[np.argsort(matrix.leads[lower], kind="stable")]
    place = np.empty(width, np.int64)
    place[cut.pivot_columns] = np.arange(known)
    place[np.delete(np.arange(width), cut.pivot_columns)] = np.arange(known, width)

    figure = Figure(figsize=(12, 6), dpi=150, layout="compressed")
    before, after = figure.subplots(1, 2)
    _draw(before, matrix, np.arange(height), np.arange(width))
    image = _draw(after, matrix, np.concatenate([cut.pivot_rows, lower]), place)
    _mark_parts(after, known, len(lower), width - known)
    before.set(title="As given", xlabel="column", ylabel="row")
    after.set(title=f"Spliced: {known:,} known pivots", xlabel="column, pivots first")
    ticks, percent = [0, 0.001, 0.01, 0.1, 0.5, 1], PercentFormatter(1, 1)
    figure.colorbar(image, ax=after, label="density", ticks=ticks, format=percent)
    size = f"{height:,} × {width:,}, {matrix.nonzeros:,} nonzeros"
    # A file's name may hold bytes that the locale does not decode, and no font has those.
    title = title.encode(errors="surrogateescape").decode(errors="replace")
    figure.suptitle(f"{title}: {size}" if title else size, parse_math=False)
    return figure


def check_picture(path: PathLike) -> str:
    """Return the kind of picture that `path` names, or raise ValueError if it cannot be written."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _PICTURES:
        raise ValueError(f"{path}: a picture's name must end in .{', .'.join(_PICTURES)}")
    check_writable(path)
    return kind


@rc_context(_NO_LATEX)
def save_picture(figure: Figure, path: PathLike) -> None:
    kind = check_picture(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, bbox_inches="tight")
