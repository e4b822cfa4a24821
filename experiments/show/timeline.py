"""Gantt charts of traced runs, and the efficiency of short tasks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from experiments.explain.accounts import Account
from experiments.explain.overhead import by_scheduler, efficiencies
from experiments.show import style
from experiments.show.breakdown import phase_keys
from experiments.store.schemas import OVERSUBSCRIBED

_BOUNDS = {"bound by work": "--", "bound by critical path": ":"}
_BOUND_COLOUR, _OUTSIDE = "#C00000", "0.85"
_LABELLED = 16  # workers, at most


def _gantt(axes: Axes, one: Account) -> None:
    """Draw the tasks of a run. Time spent on compiling is taken out evenly between its graphs."""
    began, ended = one.trace.span()
    gaps = (ended - began) / 1e9 - (one.whole - one.outside)
    scale, clock, last = one.outside / gaps if gaps > 0 else 0.0, 0.0, began
    spans, boxes, colours = [], [np.empty((0, 8))], []
    for run in one.trace.graphs:
        clock += scale * (run.began - last) / 1e9
        length, last = (run.ended - run.began) / 1e9, run.ended
        spans.append((clock, length))
        left, right = (clock + (times - run.began) / 1e9 for times in (run.start, run.end))
        low, high = run.worker - 0.4, run.worker + 0.4
        boxes.append(np.stack([left, low, left, high, right, high, right, low], 1))
        colours += [style.PHASE_COLOURS.get(run.graph.name.split("/")[0], "0.4")] * len(left)
        clock += length
    axes.broken_barh(spans, (-1, len(one.busy) + 1), color="white", linewidth=0, zorder=0.5)
    corners = list(np.concatenate(boxes).reshape(-1, 4, 2))
    axes.add_collection(PolyCollection(corners, facecolors=colours, linewidth=0, rasterized=True))
    axes.axvspan(0, one.whole, color=_OUTSIDE, linewidth=0, zorder=0)
    for bound, dash in zip(one.bounds, _BOUNDS.values(), strict=True):
        axes.axvline(bound, color="white", linewidth=2.6)
        axes.axvline(bound, color=_BOUND_COLOUR, linestyle=dash, linewidth=1.4)
    workers = range(0, len(one.busy), -(-len(one.busy) // _LABELLED))
    axes.set_yticks(workers, [f"{k}: {one.busy[k] / one.whole:.0%}" for k in workers], fontsize=8)
    axes.set_ylim(len(one.busy) - 0.4, -0.6)
    marked = f" ({OVERSUBSCRIBED})" * (one.run.kind == OVERSUBSCRIBED)
    title = f"{one.run.rival} × {one.run.threads}{marked}: {one.whole:.3g} s"
    axes.set_title(style.literal(title), fontsize=9, loc="left", pad=3)


def gantt_figure(group: Sequence[Account]) -> Figure:
    """Return the traced runs of one matrix and algorithm, above one another on one clock."""
    heights = [0.17 * max(2, min(len(one.busy), _LABELLED)) for one in group]
    figure = Figure(figsize=(10, sum(heights) + 0.42 * len(group) + 1.4), layout="constrained")
    stack = figure.subplots(len(group), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, one in zip(stack, group, strict=True):
        _gantt(axes, one)
    stack[-1].set_xlim(0, 1.02 * max(one.whole for one in group))
    stack[-1].set_xlabel("Time (s)")
    run = group[0].run
    figure.supylabel("Worker: busy (% of the run)", fontsize=10)
    figure.suptitle(style.literal(f"{run.matrix}, {run.algorithm}", 100), fontsize=11)
    others = [(_OUTSIDE, "outside graphs"), ("white", "idle")]
    patches = [Patch(facecolor=colour, edgecolor="0.3", label=name) for colour, name in others]
    lines = [style.key(name, color=_BOUND_COLOUR, linestyle=dash) for name, dash in _BOUNDS.items()]
    style.legend_below(figure, [*phase_keys(), *patches, *lines])
    return figure


def overhead_figure(samples: pd.DataFrame) -> Figure | None:
    """Return efficiency against the length of a task, with a panel for each thread count."""
    curves = [(own.iloc[0], efficiencies(own)) for own in by_scheduler(samples)]
    curves = [(run, curve) for run, curve in curves if len(curve)]
    if not curves:
        return None
    figure, stacks = style.panels(
        len(sources := dict.fromkeys(run.source for run, _ in curves)), height=3.4
    )
    panels, handles = dict(zip(sources, stacks, strict=True)), {}

    def variation(run: pd.Series) -> str:
        marked = f"({OVERSUBSCRIBED})" * (run.kind == OVERSUBSCRIBED)
        return " ".join(filter(None, [f"× {run.threads}", run.options, marked]))

    dashes = style.dashes(variation(run) for run, _ in curves)
    for run, curve in curves:
        look = style.scheduler_style(run.scheduler) | {"linestyle": dashes[variation(run)]}
        panels[run.source][0].plot(1e6 * curve.index, 100 * curve, **look)
        label = f"{run.scheduler} {variation(run)}"
        handles[label] = style.key(label, **look)
    for source, (axes,) in panels.items():
        axes.axhline(50, color="0.55", linewidth=0.9)
        axes.set(xscale="log", ylim=(0, 102), xlabel="Task length (µs)", ylabel="Efficiency (%)")
        style.plain_logarithms(axes.xaxis)
        axes.set_title(style.literal(source, 38) if len(panels) > 1 else "", fontsize=9.5)
    style.legend_below(figure, list(handles.values()))
    return figure
