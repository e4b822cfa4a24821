"""Each scheduler's efficiency against the mean length of a task, on real reductions."""

import pandas as pd
from matplotlib.figure import Figure

from experiments.analysis.granularity import LEVELS, experiments_of, granularity_points
from experiments.analysis.summary import rival_order
from experiments.show import style


def granularity_figure(summary: pd.DataFrame) -> Figure | None:
    """Return a panel for each matrix that was cut in several ways, or None if none was."""
    points = granularity_points(summary)
    if points.empty:
        return None
    experiments = list(experiments_of(points))
    figure, stacks = style.panels(len(experiments), height=3.9)
    figure.set_figwidth(max(figure.get_figwidth(), min(10.0, 5.0 * len(experiments))))
    looks = {}
    for scheduler, own in points.groupby("scheduler"):
        dashes = style.dashes(own["rival"])  # which tell one scheduler's options apart
        looks |= {
            rival: style.scheduler_style(scheduler) | {"ls": dashes[rival]} for rival in dashes
        }
    for (axes,), curves in zip(stacks, experiments, strict=True):
        for level in LEVELS:
            axes.axhline(100 * level, color="0.55", linewidth=0.9, zorder=1)
        for curve in curves:
            run = curve.iloc[0]
            axes.plot(1e6 * curve["task_seconds"], 100 * curve["efficiency"], **looks[run.rival])
        axes.set(xscale="log", xlabel="Mean task (µs)", ylabel="Efficiency inside graphs (%)")
        axes.set_ylim(0, max(104, 104 * points["efficiency"].max()))
        style.plain_logarithms(axes.xaxis)
        words = [run.matrix, f"{run.threads} threads", run.others.removeprefix("default")]
        words.append(run.source * (points["source"].nunique() > 1))
        axes.set_title(style.literal(", ".join(filter(None, words)), 50), fontsize=9.5)
    style.legend_below(figure, [style.key(n, **looks[n]) for n in sorted(looks, key=rival_order)])
    return figure
