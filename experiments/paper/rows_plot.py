"""Our time beside the paper's, on each of its rows that was run."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.rows import origins, timed_rows
from experiments.show import style

_THEIRS: dict[int, dict[str, Any]] = {
    1: {"marker": "_", "markersize": 11, "markeredgewidth": 2, "color": "0.15"},
    32: {"marker": "_", "markersize": 11, "markeredgewidth": 2, "color": "0.62"},
}
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")  # by machine
_MARKERS = {"serial": "o", "default": "D"}


def rows_figure(summary: pd.DataFrame) -> Figure | None:
    """Return a column of times for each row, or None if no row was timed."""
    rows = [row for row in timed_rows(summary) if row.timed]
    if not rows:
        return None
    theirs = {row.name: row.theirs for row in rows}
    machines = list(dict.fromkeys(origins(rows)))
    figure, [[axes]] = style.panels(1, height=3.6)
    figure.set_figwidth(min(11.0, max(7.0, 2.5 + 0.3 * len(theirs))))
    for place, times in enumerate(theirs.values()):
        known = {threads: time for threads, time in times.items() if isinstance(time, float)}
        axes.plot([place] * len(known), list(known.values()), color="0.8", linewidth=1)
        for threads, seconds in known.items():
            axes.plot(place, seconds, **_THEIRS[threads])
    keys = {
        name: style.key(name, linestyle="none", **_THEIRS[threads])
        for threads, name in ((1, "paper's v0.2, 1 thread"), (32, "paper's v0.2, 32 threads"))
    }
    for row, machine in zip(rows, origins(rows), strict=True):
        index = machines.index(machine)
        x = list(theirs).index(row.name) + 0.5 * (index / len(machines) - 0.5) * (index > 0)
        for what, marker in _MARKERS.items():
            if run := getattr(row, what):
                colour = _COLOURS[index % len(_COLOURS)]
                look: dict[str, Any] = {"marker": marker, "color": colour, "linestyle": "none"}
                axes.plot(x, run.median, mfc=colour if row.own_matrix else "white", **look)
                name = "our v0.2, 1 thread" if what == "serial" else "our default"
                name += f", {run.threads} thread{'s' * (run.threads > 1)}" * (what == "default")
                name += f" ({machine})" * (len(machines) > 1)
                keys[name] = style.key(name, **look)
    if not all(row.own_matrix for row in rows):
        name = "hollow: on another matrix"
        keys[name] = style.key(name, marker="o", color="k", mfc="white", linestyle="none")
    axes.set_xticks(range(len(theirs)), list(theirs), rotation=45, ha="right", fontsize=8)
    axes.set(yscale="log", ylabel="Time (s)", xlim=(-0.7, len(theirs) - 0.3))
    axes.margins(y=0.1)
    style.plain_logarithms(axes.yaxis)
    where = machines[0] if len(machines) == 1 else "the machines named below"
    axes.set_title(style.literal(f"Ours on {where}; the paper's on 4 × 8 cores", 90), fontsize=9.5)
    style.legend_below(figure, list(keys.values()))
    return figure
