"""Gantt charts of traced runs, with their critical paths and their ready tasks over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from experiments.analysis.comparison import duration
from experiments.explain.accounts import Account
from experiments.explain.overhead import by_scheduler, efficiencies
from experiments.show import style
from experiments.store.schemas import MEASURED, OVERSUBSCRIBED

# Paul Tol's light colours, on which the critical path stands out.
_KINDS = ("#77AADD", "#44BB99", "#EEDD88", "#BB99DD", "#99DDFF", "#AAAA00", "#FFAABB", "#BBCC33")
_OTHER, _OUTSIDE, _CRITICAL = "0.6", "0.88", "#222222"
_LATE, _STARVED, _READY = "#D55E00", "#F6DDB5", "#0050A0"
_BOUNDS = {"bound by work": "--", "bound by critical path": ":"}
_LABELLED = 8  # workers, at most
_BINS = 400  # over which the counts are averaged
_OUTLINED = 1500  # tasks, up to which a line parts each from the next


def _origins(one: Account) -> list[float]:
    """Return when each graph begins. Time spent on compiling is taken out evenly between them."""
    began, ended = one.trace.span()
    gaps = (ended - began) / 1e9 - (one.whole - one.outside)
    scale, clock, last, origins = one.outside / gaps if gaps > 0 else 0.0, 0.0, began, []
    for run in one.trace.graphs:
        origins.append(clock + scale * (run.began - last) / 1e9)
        clock, last = origins[-1] + (run.ended - run.began) / 1e9, run.ended
    return origins


def _colours(group: Sequence[Account]) -> dict[str, str]:
    """Give a colour to the kinds of task that take the most time."""
    totals: dict[str, float] = {}
    for name, own in (item for one in group for item in one.kinds.items()):
        totals[name] = totals.get(name, 0) + own.seconds
    longest = sorted(totals, key=totals.__getitem__)[-len(_KINDS) :]
    return dict(zip((name for name in totals if name in longest), _KINDS, strict=False))


def _boxes(axes: Axes, tasks: np.ndarray, half: float, look: dict[str, Any]) -> None:
    left, right, worker = tasks
    low, high = worker - half, worker + half
    corners: Any = np.stack([left, low, left, high, right, high, right, low], 1).reshape(-1, 4, 2)
    axes.add_collection(PolyCollection(corners, rasterized=True, **look), autolim=False)


def _gantt(axes: Axes, one: Account, colours: dict[str, str], unit: float) -> None:
    """Draw the tasks by kind, with a dark bar through those of the critical path."""
    edge = 0.3 * (sum(len(run.graph) for run in one.trace.graphs) <= _OUTLINED)
    axes.axvspan(0, one.whole / unit, color=_OUTSIDE, linewidth=0, zorder=0)
    by_colour: dict[str, list[np.ndarray]] = {}
    spans = []
    for run, origin, critical in zip(one.trace.graphs, _origins(one), one.critical, strict=True):
        spans.append((origin / unit, (run.ended - run.began) / 1e9 / unit))
        times = [(origin + (moment - run.began) / 1e9) / unit for moment in (run.start, run.end)]
        tasks = np.stack([*times, run.worker])
        for name, chosen in one.tasks_by_kind(run):
            by_colour.setdefault(colours.get(name, _OTHER), []).append(tasks[:, chosen])
        by_colour.setdefault(_CRITICAL, []).append(tasks[:, critical])
    axes.broken_barh(spans, (-1, len(one.busy) + 1), color="white", linewidth=0, zorder=0.5)
    for colour, parts in by_colour.items():
        half, line, layer = 0.42 if len(one.busy) <= 2 * _LABELLED else 0.5, edge, 1
        if colour == _CRITICAL:
            half, line, layer = min(0.5, 0.06 + 0.007 * len(one.busy)), 0.0, 2
        look = {"facecolor": colour, "edgecolor": "white", "linewidth": line, "zorder": layer}
        _boxes(axes, np.concatenate(parts, 1), half, look)
    for bound, dash in zip(one.bounds, _BOUNDS.values(), strict=True):
        axes.axvline(bound / unit, color="white", linewidth=2.6)
        axes.axvline(bound / unit, color="#C00000", linestyle=dash, linewidth=1.4)
    axes.set_yticks(range(0, len(one.busy), -(-len(one.busy) // _LABELLED)))
    axes.set_ylim(len(one.busy) - 0.5, -0.5)
    axes.set_ylabel("Worker", fontsize=9)
    marked = ", ".join(filter(None, [one.run.kind * (one.run.kind != MEASURED), one.run.profile]))
    shares = [getattr(one, part) / (one.whole or 1) for part in ("inside", "starved", "late")]
    title = f"{one.run.rival} × {one.run.threads}{f' ({marked})' * bool(marked)}: "
    title += f"{duration(one.whole)}. "
    title += "In tasks {:.0%}, no task ready {:.0%}, scheduler late {:.0%}".format(*shares)
    axes.set_title(style.literal(title, 135), fontsize=9, loc="left", pad=3)


def _averages(one: Account, edges: np.ndarray) -> np.ndarray:
    """Return the mean numbers of late workers, idle workers and ready tasks between the edges."""
    sums = np.zeros((3, len(edges)))
    for origin, own in zip(_origins(one), one.occupancies, strict=True):
        for row, counts in zip(sums, (own.late, own.idle, own.ready), strict=True):
            integral = np.concatenate([[0], np.cumsum(np.diff(own.times) * counts)])
            row += np.interp(edges, origin + own.times, integral)
    return np.diff(sums) / np.diff(edges)


def _counts(axes: Axes, one: Account, unit: float) -> Axes:
    """Draw the idle workers by cause, and the ready tasks on an axis of their own, returned."""
    edges = np.linspace(0, one.whole or unit, _BINS + 1)
    late, idle, ready = _averages(one, edges)
    axes.stairs(idle, edges / unit, fill=True, color=_STARVED, linewidth=0)
    axes.stairs(late, edges / unit, fill=True, color=_LATE, linewidth=0)
    axes.set(ylim=(0, len(one.busy)), yticks=[0, len(one.busy)])
    axes.set_ylabel("Idle", fontsize=9)
    twin = axes.twinx()
    twin.stairs(ready, edges / unit, baseline=None, color=_READY, linewidth=1)
    twin.set_ylabel("Ready", color=_READY, fontsize=9)
    twin.yaxis.set_major_locator(MaxNLocator(2, integer=True))
    twin.tick_params(colors=_READY, labelsize=8)
    return twin


def gantt_figure(group: Sequence[Account]) -> Figure:
    """Return traced runs above one another, on one clock and with one colour for each kind."""
    heights = [(0.45 + 0.22 * min(len(one.busy), 32) ** 0.55, 0.55) for one in group]
    ratios = [height for pair in heights for height in pair]
    figure = Figure(figsize=(10, sum(ratios) + 0.4 * len(group) + 1.3), layout="constrained")
    stack = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    longest, colours = max(one.whole for one in group) or 1.0, _colours(group)
    unit, name = (1.0, "s") if longest >= 1 else (1e-3, "ms")
    twins = []
    for upper, lower, one in zip(stack[::2], stack[1::2], group, strict=True):
        _gantt(upper, one, colours, unit)
        twins.append(_counts(lower, one, unit))
    most = max(1.0, *(twin.dataLim.y1 for twin in twins))
    for twin in twins:
        twin.set_ylim(0, 1.05 * most)
    for axes in stack:
        axes.tick_params(labelsize=8)
    stack[-1].set_xlim(0, 1.01 * longest / unit)
    stack[-1].set_xlabel(f"Time ({name})")
    run = group[0].run
    words = [run.workload, run.algorithm * (run.algorithm != "default")]
    figure.suptitle(style.literal(", ".join(filter(None, words)), 100), fontsize=11)
    areas = dict(colours)
    if any(len(one.kinds.keys() - colours.keys()) for one in group):
        areas["other tasks"] = _OTHER
    areas |= {"critical path": _CRITICAL, "outside graphs": _OUTSIDE}
    areas |= {"idle: no task ready": _STARVED, "idle: scheduler late": _LATE}
    keys = [Patch(facecolor=colour, label=style.literal(label)) for label, colour in areas.items()]
    lines = [style.key(label, color="#C00000", linestyle=dash) for label, dash in _BOUNDS.items()]
    style.legend_below(figure, [*keys, style.key("ready tasks", color=_READY), *lines])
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
