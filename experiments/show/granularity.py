"""Each scheduler's efficiency against the mean length of a task."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from experiments.analysis.granularity import LEVELS, experiments_of, granularity_points
from experiments.analysis.summary import rival_order
from experiments.show import style


def granularity_figure(summary: pd.DataFrame) -> Figure | None:
    """Return a panel for each workload whose tasks were swept, or None if none was."""
    points = granularity_points(summary)
    if points.empty:
        return None
    experiments = list(experiments_of(points))
    figure, stacks = style.panels(len(experiments), height=3.9)
    figure.set_figwidth(max(figure.get_figwidth(), min(10.0, 5.0 * len(experiments))))
    looks: dict[str, dict[str, Any]] = {}
    for scheduler, own in points.groupby("scheduler"):
        dashes = style.dashes(own["rival"])  # which tell one scheduler's options apart
        looks |= {
            rival: style.scheduler_style(scheduler) | {"ls": dashes[rival]} for rival in dashes
        }
    for (axes,), curves in zip(stacks, experiments, strict=True):
        for level in LEVELS:
            axes.axhline(100 * level, color="0.55", linewidth=0.9, zorder=1)
        for place, curve in enumerate(curves):
            run, lengths = curve.iloc[0], 1e6 * curve["task_seconds"]
            # Rivals share their cuts, so each is drawn a little aside.
            shift = (place - (len(curves) - 1) / 2) * min(2.0, 14 / len(curves)) / 72
            aside = axes.transData + ScaledTranslation(shift, 0, figure.dpi_scale_trans)
            bar = {"color": looks[run.rival]["color"], "linewidth": 0.7, "alpha": 0.4}
            drawn = axes.plot([lengths] * 2, 100 * curve[["least", "most"]].to_numpy().T, **bar)
            drawn += axes.plot(lengths, 100 * curve["efficiency"], **looks[run.rival])
            for line in drawn:
                line.set_transform(aside)
        axes.set(xscale="log", xlabel="Mean task (µs)", ylabel="Efficiency inside graphs (%)")
        axes.set_ylim(0, max(104, 104 * points["efficiency"].max()))
        style.plain_logarithms(axes.xaxis)
        words = [run.workload, f"{run.threads} threads", run.others.removeprefix("default")]
        words.append(run.source * (points["source"].nunique() > 1))
        axes.set_title(style.literal(", ".join(filter(None, words)), 50), fontsize=9.5)
    handles = [style.key(name, **looks[name]) for name in sorted(looks, key=rival_order)]
    spread = style.key("range of the samples", color="0.5", marker="|", markersize=11, ls="none")
    levels = style.key(" and ".join(f"{level:.0%}" for level in LEVELS), color="0.55", lw=0.9)
    style.legend_below(figure, [*handles, spread, levels])
    return figure
