"""What all plots share.

Each scheduler has the same colour and marker in every plot, so plots can also be read in grey.
"""

import contextlib
import contextvars
import io
import math
import textwrap
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from schedulers.support.safe_write import atomic_write

_STYLES = {  # Okabe and Ito's colours
    "serial": ("#000000", "o"),
    "threads": ("#0072B2", "s"),
    "numba_prange": ("#D55E00", "^"),
    "work_stealing": ("#009E73", "D"),
    "dask": ("#E69F00", "v"),
    "multiprocessing": ("#CC79A7", "P"),
    "distributed": ("#56B4E9", "X"),
    "openmp": ("#332288", "*"),  # these three are Tol's
    "starpu": ("#882255", "o"),
    "locality": ("#999933", "h"),
}
_OTHER_COLOURS = ("#6A3D9A", "#8C510A", "#666666", "#A50F15", "#4D7000")
_OTHER_MARKERS = ("p", "h", "<", ">", "d", "8")
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_DPI = 110
_TARGET: contextvars.ContextVar[Axes | None] = contextvars.ContextVar("target", default=None)
_NO_LATEX: Any = {
    "text.usetex": False
}  # LaTeX may be missing, and our labels are not escaped for it


@contextlib.contextmanager
def drawing_on(axes: Axes | None) -> Iterator[None]:
    """Draw without LaTeX, and have `panels` hand out these axes, if any, instead of new ones."""
    figure, token = axes and axes.get_figure(root=True), _TARGET.set(axes)
    size = figure and figure.get_size_inches().tolist()
    try:
        with matplotlib.rc_context(_NO_LATEX):
            yield
    finally:
        _TARGET.reset(token)
        if figure and size:
            figure.set_size_inches(*size)


def has_target() -> bool:
    return _TARGET.get() is not None


def scheduler_style(name: str) -> dict[str, Any]:
    code = zlib.crc32(name.encode())
    other = _OTHER_COLOURS[code % len(_OTHER_COLOURS)], _OTHER_MARKERS[code % len(_OTHER_MARKERS)]
    colour, marker = _STYLES.get(name, other)
    return {"color": colour, "marker": marker, "markersize": 5.5, "linewidth": 1.3}


def dashes(names: Iterable[str]) -> dict[str, Any]:
    """Give each of some variations (algorithms, options) a line style."""
    return {name: _DASHES[index % len(_DASHES)] for index, name in enumerate(sorted(set(names)))}


def literal(text: str, width: int = 1000) -> str:
    """Return text wrapped, and such that Matplotlib does not read it as mathematics."""
    lines = (textwrap.fill(line, width, break_on_hyphens=False) for line in text.split("\n"))
    return "\n".join(lines).replace("$", r"\$")


def panels(
    count: int, depth: int = 1, height: float = 2.7, width: float = 3.3, most: int = 4
) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure with `count` columns of `depth` axes each, at `most` so many side by side."""
    if (target := _TARGET.get()) is not None:
        if count * depth > 1:
            raise ValueError(
                f"this plot has {count * depth} panels, and `ax` can hold one: choose among them "
                "with keywords such as workload= and threads="
            )
        root: Any = target.get_figure(root=True)
        return root, [[target]]
    bands = math.ceil(count / most)
    abreast = math.ceil(count / bands)
    size = max(6.4, width * abreast), height * depth * bands + 1.0
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(depth * bands, abreast)
    stacks = [
        [figure.add_subplot(grid[k // abreast * depth + d, k % abreast]) for d in range(depth)]
        for k in range(count)
    ]
    for axes in figure.axes:
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
    return figure, stacks


def counts_axis(axes: Axes, values: Sequence[int], label: str) -> None:
    """Make the x axis logarithmic, with a tick at each value that has room for one."""
    ordered = sorted(set(values))
    gap = math.log2(ordered[-1] / ordered[0]) / 11
    ticks = ordered[:1]
    for value in ordered[1:]:
        if math.log2(value / ticks[-1]) >= gap:
            ticks.append(value)
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    margin = max(1.15, (ordered[-1] / ordered[0]) ** 0.07)
    axes.set_xlim(ordered[0] / margin, ordered[-1] * margin)
    axes.set_xlabel(label)


def plain_logarithms(axis: Any, base: int = 10) -> None:
    """Label a logarithmic axis with plain numbers."""
    axis.set_major_locator(LogLocator(base))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def key(label: str, **style: Any) -> Line2D:
    return Line2D([], [], label=literal(label), **style)


def legend_below(figure: Figure, handles: Sequence[Any]) -> None:
    if (target := _TARGET.get()) is not None:
        shown = (axes.get_legend() for axes in figure.axes if axes is not target)
        labels = [handle.get_label() for handle in handles]
        if not any(labels == [text.get_text() for text in own.texts] for own in shown if own):
            target.legend(handles=handles, fontsize=7, framealpha=0.6, handlelength=1.6)
        return
    widest = 0.55 + 0.068 * max(len(handle.get_label()) for handle in handles)  # inches
    across = max(1, min(len(handles), int(figure.get_figwidth() / (widest + 0.2))))
    figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(len(handles) / across) - 2))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=across, fontsize=9, frameon=False
    )


def save(figure: Figure, stem: Path) -> bytes:
    """Write a figure as PDF and as PNG, and return the PNG."""
    packed = io.BytesIO()
    figure.set_dpi(_DPI)
    FigureCanvasAgg(figure)
    if engine := figure.get_layout_engine():  # once, for both files
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(packed, format="png", dpi=_DPI, pil_kwargs={"compress_level": 4})
    with atomic_write(stem.with_name(f"{stem.name}.png")) as file:
        file.write(packed.getvalue())
    truetype = matplotlib.rc_context({"pdf.fonttype": 42})  # publishers refuse Type 3 fonts
    with truetype, atomic_write(stem.with_name(f"{stem.name}.pdf")) as file:
        figure.savefig(file, format="pdf", dpi=150, metadata={"CreationDate": None})
    return packed.getvalue()
