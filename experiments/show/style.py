"""What all plots share.

Each scheduler has the same colour and marker in every plot, so plots can also be read in grey.
"""

import io
import math
import textwrap
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator
from PIL import Image

from gbla.choices import PHASES
from schedulers.support.safe_write import atomic_write

_STYLES = {  # Okabe and Ito's colours
    "serial": ("#000000", "o"),
    "threads": ("#0072B2", "s"),
    "numba_prange": ("#D55E00", "^"),
    "work_stealing": ("#009E73", "D"),
    "dask": ("#E69F00", "v"),
    "multiprocessing": ("#CC79A7", "P"),
    "distributed": ("#56B4E9", "X"),
    "openmp": ("#332288", "*"),  # these two are Tol's
    "starpu": ("#882255", "o"),
}
_OTHER_COLOURS = ("#6A3D9A", "#8C510A", "#666666", "#A50F15", "#4D7000")
_OTHER_MARKERS = ("p", "h", "<", ">", "d", "8")
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
# From dark to light, in the order of the phases.
PHASE_COLOURS = dict(zip(PHASES, ("#3B0F70", "#3F7FA6", "#6CC46A", "#FDE725"), strict=True))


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


def panels(count: int, depth: int = 1, height: float = 2.7) -> tuple[Figure, list[list[Axes]]]:
    """Return a figure with `count` columns of `depth` axes each, at most four side by side."""
    bands = math.ceil(count / 4)
    abreast = math.ceil(count / bands)
    size = max(6.4, 3.3 * abreast), height * depth * bands + 1.0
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
    widest = 0.55 + 0.068 * max(len(handle.get_label()) for handle in handles)  # inches
    across = max(1, min(len(handles), int(figure.get_figwidth() / (widest + 0.2))))
    figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(len(handles) / across) - 2))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=across, fontsize=9, frameon=False
    )


def save(figure: Figure, stem: Path) -> bytes:
    """Write a figure as PDF and as PNG, and return the PNG."""
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=110, pil_kwargs={"compress_level": 0})
    figure.set_layout_engine("none")  # it is laid out now
    image = Image.open(drawn).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    image.save(packed, format="png")
    with atomic_write(stem.with_name(f"{stem.name}.png")) as file:
        file.write(packed.getvalue())
    with atomic_write(stem.with_name(f"{stem.name}.pdf")) as file:
        figure.savefig(file, format="pdf", dpi=200, metadata={"CreationDate": None})
    return packed.getvalue()
