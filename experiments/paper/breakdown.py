"""Time by phase, and time against a swept setting."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from experiments.analysis.summary import rival_order
from experiments.configuration import algorithm_label
from experiments.paper.sweeps import multiline_runs
from experiments.show import style
from experiments.store.schemas import MEASURED, OVERSUBSCRIBED
from gbla.choices import PHASES
from gbla.settings import SETTINGS

SWEEPS = {
    "block_size": "Block size (rows and columns)",
    "task_size": "Task size (blocks)",
    "lines": "Lines of a multiline (count)",
}
# From dark to light, in the order of the phases.
_PHASE_COLOURS = dict(zip(PHASES, ("#3B0F70", "#3F7FA6", "#6CC46A", "#FDE725"), strict=True))
_MOST_PANELS, _MOST_BARS = 2, 16


def _phase_keys() -> list[Patch]:
    colours = _PHASE_COLOURS.items()
    return [Patch(facecolor=colour, edgecolor="0.3", label=phase) for phase, colour in colours]


def _by_matrix(runs: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    several = runs["source"].nunique() > 1
    groups = runs.groupby(["matrix", "source"], sort=False)
    return [(f"{matrix}\n{source}" if several else matrix, own) for (matrix, source), own in groups]


def _threads(run: pd.Series) -> str:
    return f"× {run.threads}" + f" ({OVERSUBSCRIBED})" * (run.kind == OVERSUBSCRIBED)


def phases_figure(summary: pd.DataFrame) -> Figure | None:
    """Return a stacked bar for each of the first configurations that had a CPU for each thread."""
    runs = summary[(summary["kind"] == MEASURED) & summary["reduce_seconds"].notna()]
    if runs.empty:
        return None
    runs = runs.drop_duplicates(["source", "matrix", "algorithm", "rival", "threads"])
    groups = sorted(_by_matrix(runs), key=lambda group: -len(group[1]))[:_MOST_PANELS]
    groups = [(title, own.head(_MOST_BARS)) for title, own in groups]
    height = 1.0 + 0.2 * max(len(own) for _, own in groups)
    figure, stacks = style.panels(len(groups), height=height, width=5.6, most=2)
    for (axes,), (title, own) in zip(stacks, groups, strict=True):
        left, places = 0.0, range(len(own))
        for phase, colour in _PHASE_COLOURS.items():
            widths = own[f"{phase}_seconds"].fillna(0).to_numpy()
            axes.barh(places, widths, left=left, color=colour, edgecolor="0.3", linewidth=0.3)
            left = left + widths
        labels = [f"{run.rival} {_threads(run)}" for run in own.itertuples()]
        if (own["algorithm"] != "default").any():
            labels = [f"{a}: {label}" for a, label in zip(own["algorithm"], labels, strict=True)]
        axes.set_yticks(places, [style.literal(label) for label in labels], fontsize=8)
        axes.set_ylim(len(own) - 0.4, -0.6)
        axes.set_xlabel("Median time (s)")
        axes.set_title(style.literal(title, 45), fontsize=9.5)
    style.legend_below(figure, _phase_keys())
    return figure


def sweep_figure(summary: pd.DataFrame, setting: str) -> Figure | None:
    """Return time against one of `SWEEPS`, if some runs differ in it alone."""
    summary = multiline_runs(summary) if setting == "lines" else summary
    runs = summary[(summary["count"] > 0) & summary[setting].notna()]
    if runs[setting].nunique() < 2:
        return None
    others = runs[list(SETTINGS)].drop(columns=setting).convert_dtypes().to_dict("records")
    labels = [algorithm_label({k: v for k, v in row.items() if pd.notna(v)}) for row in others]
    variations = [
        " ".join(filter(None, [label.removeprefix("default"), run.options, _threads(run)]))
        for label, run in zip(labels, runs.itertuples(), strict=True)
    ]
    runs, dashes = runs.assign(variation=variations), style.dashes(variations)
    if runs.groupby(["matrix", "source", "scheduler", "variation"])[setting].nunique().max() < 2:
        return None
    groups, handles = _by_matrix(runs), {}
    figure, stacks = style.panels(len(groups))
    for (axes,), (title, own) in zip(stacks, groups, strict=True):
        for (name, variation), line in own.groupby(["scheduler", "variation"]):
            look = style.scheduler_style(name) | {"linestyle": dashes[variation]}
            line = line.sort_values(setting)
            axes.plot(line[setting], line["median"], **look)
            axes.vlines(line[setting], line["low"], line["high"], look["color"], linewidth=0.9)
            handles[rival_order(name), variation] = style.key(f"{name} {variation}", **look)
        style.counts_axis(axes, [int(value) for value in own[setting]], SWEEPS[setting])
        axes.set_ylim(0, 1.08 * own[["median", "high"]].max().max())
        axes.set_ylabel("Median time (s)")
        axes.set_title(style.literal(title, 38), fontsize=9.5)
    style.legend_below(figure, [handles[place] for place in sorted(handles)])
    return figure
