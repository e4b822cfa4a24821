"""Speed-up and efficiency against threads, measured and then continued by simulation."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from experiments.analysis.simulation import HERE
from experiments.analysis.summary import rival_order
from experiments.configuration import SERIAL
from experiments.show import style
from experiments.store.schemas import MEASURED, OVERSUBSCRIBED, SIMULATED

SPEEDUP, EFFICIENCY = "speed-up", "efficiency"
# Speed-ups that someone else has published for a panel's runs: by name, and then by threads.
Marks = Callable[[pd.DataFrame], dict[str, dict[int, float]]]

_IDEAL: dict[str, Any] = {"color": "0.55", "linewidth": 0.9}
_SHADES = {OVERSUBSCRIBED: "0.92", SIMULATED: "#FBF4E2"}
_EDGE: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "linestyle": ":", "zorder": 1}
_MARK: dict[str, Any] = {"color": "0.15", "linestyle": "none", "markersize": 8}
_MARKERS = "+x12"
_MARKS_FROM = 16  # threads that a panel must reach for published speed-ups to be of use
_WIDEST = 2.0  # high over low: a wider interval would hide the curves, and so is cut short
_CUT_SHORT: dict[str, Any] = {"linewidth": 1.0, "linestyle": ":"}
_SERIES = ["source", "workload", "algorithm", "rival", "way", "profile"]


class Panel(NamedTuple):
    title: str
    runs: pd.DataFrame  # rows of a summary; `variation` tells one scheduler's curves apart

    @property
    def weak(self) -> bool:
        return bool(self.runs["weak"].any())


def _with_curves(runs: pd.DataFrame) -> pd.DataFrame:
    """Add to each simulated series the powers of two that it lacks, from the nearest run above.

    None is added among the measured thread counts, where it would seem to rival the measurements.
    """
    work = ["source", "workload", "algorithm"]
    measured = runs[runs["kind"] == MEASURED].groupby(work)["threads"].max()
    simulated = runs[(runs["kind"] == SIMULATED) & ~runs["weak"]].sort_values("threads")
    rows, added = simulated.to_dict("records"), []
    known = {(*map(run.get, _SERIES), run["threads"]) for run in rows}
    for run in rows:
        most = measured.get(tuple(map(run.get, work)), 0)
        for workers, seconds in run["curve"].items():
            if workers > most and (point := (*map(run.get, _SERIES), workers)) not in known:
                known.add(point)
                added.append(run | {"threads": workers, "speedup": run["serial"] / seconds})
    return pd.concat([runs, pd.DataFrame(added)], ignore_index=True) if added else runs


def _varies(options: pd.Series, name: str) -> bool:
    return bool(options.str.extract(rf"\b{name}=(\S+)", expand=False).nunique() > 1)


def _join(*columns: pd.Series) -> list[str]:
    return [", ".join(filter(None, words)) for words in zip(*columns, strict=True)]


def scaling_panels(summary: pd.DataFrame) -> list[Panel]:
    """Divide the runs that have a speed-up by workload, algorithm and directory.

    Each simulated machine gets a panel, in which it continues the measured curves. Oversubscribed
    runs never share a panel with simulated ones.
    """
    runs = _with_curves(summary[(summary["speedup"] > 0) & (summary["scheduler"] != SERIAL)])
    if runs.empty:
        runs = summary[summary["speedup"] > 0]
    options, about = runs["options"], [runs["workload"], runs["algorithm"].replace("default", "")]
    if _varies(options, "pinning") and _varies(options, "placement"):  # too many for one panel
        about.append(options.str.extract(r"\b(placement=\S+)", expand=False).fillna(""))
        options = options.str.replace(r" ?\bplacement=\S+", "", regex=True)
    about += [runs["source"]] * (runs["source"].nunique() > 1)
    apart = [options, runs["way"].where(runs["way"] == "coarse", "")]
    series = [runs[name] for name in _SERIES]
    for name in ("machine", "cpus", "software"):  # runs that differ in one never share a curve
        real = runs[name].where(runs["kind"] != SIMULATED)
        if real.nunique() > 1:
            usual = real.loc[runs["count"].sort_values().index].groupby(series).transform("last")
            apart.append(real.where(real != usual.reindex(real.index)).fillna(""))
    runs = runs.assign(title=_join(*about), variation=_join(*apart))

    def divided(title: str, own: pd.DataFrame) -> Iterator[Panel]:
        simulated = own["kind"] == SIMULATED
        title += ", under other load" * bool(own.loc[~simulated, "all_disturbed"].any())
        if not simulated.any() or (own["kind"] == OVERSUBSCRIBED).any():
            yield Panel(title, own[~simulated])
        for profile in own.loc[simulated, "profile"].unique():
            chosen = (own["kind"] == MEASURED) | (simulated & (own["profile"] == profile))
            named = profile not in ("", HERE) or own.loc[simulated, "profile"].nunique() > 1
            yield Panel(title + f"\nsimulated machine: {profile}" * named, own[chosen])

    return [one for group in runs.groupby("title", sort=False) for one in divided(*group)]


def _curve(axes: Axes, runs: pd.DataFrame, dash: Any, quantity: str, shift: float) -> None:
    """Draw one scheduler from one thread up. A measured one with no run there starts at 1.

    It is drawn `shift` points aside, so that the intervals of rivals do not hide each other.
    """
    look = style.scheduler_style(runs["scheduler"].iloc[0])
    runs = runs.sort_values("threads")
    real = runs[runs["kind"] != SIMULATED]
    last = real["threads"].max() if len(real) else 0
    runs = pd.concat([real, runs[(runs["kind"] == SIMULATED) & (runs["threads"] > last)]])
    threads, filled = runs["threads"].to_numpy(), (runs["kind"] == MEASURED).to_numpy()
    scale = 100 / threads if quantity == EFFICIENCY else 1
    values, low, high = (scale * runs[f"speedup{end}"].to_numpy() for end in ("", "_low", "_high"))
    start = [(1, 100 if quantity == EFFICIENCY else 1)] * bool(threads[0] > 1 and len(real))
    line, solid = np.array([*start, *zip(threads, values, strict=True)]), len(start) + len(real)
    before = len(axes.lines)
    stroke = {"color": look["color"], "linestyle": dash}
    axes.plot(*line[:solid].T, linewidth=1.6, label=style.literal(runs["rival"].iloc[0]), **stroke)
    if solid < len(line):
        axes.plot(*line[max(0, solid - 1) :].T, linewidth=1.0, alpha=0.75, **stroke)
    if (known := high < _WIDEST * low).any():
        bar = {"color": look["color"], "lw": 2.2, "alpha": 0.5, "solid_capstyle": "butt"}
        axes.plot([threads[known]] * 2, [low[known], high[known]], **bar)
    if (wide := high >= _WIDEST * low).any():
        ends = np.clip([low, high], values / math.sqrt(_WIDEST), values * math.sqrt(_WIDEST))
        axes.plot([threads[wide]] * 2, ends[:, wide], color=look["color"], **_CUT_SHORT)
    for chosen, face in ((filled, look["color"]), (~filled, "white")):
        if chosen.any():
            axes.plot(threads[chosen], values[chosen], **look, ls="none", mfc=face)
    aside = ScaledTranslation(shift / 72, 0, axes.figure.dpi_scale_trans)
    for drawn in axes.lines[before:]:
        drawn.set_transform(axes.transData + aside)


def _node_edges(runs: pd.DataFrame) -> list[int]:
    """Return the numbers of threads that fill one node, two nodes and so on, within these runs."""
    edges = [int(word) for word in runs["node_edges"].iloc[0].split()]
    if (runs["kind"] == SIMULATED).any() or (len(edges) == 1 and not runs["shares_cores"].any()):
        return []
    return [edge for edge in edges if edge <= runs["threads"].max()]


def _frame(axes: Axes, panel: Panel, counts: list[int], quantity: str) -> None:
    """Draw the ideal, the axes, and a shade over the thread counts that were not measured."""
    runs, most = panel.runs, max(counts)
    if quantity == SPEEDUP:
        axes.plot([1, most], [1, most], **_IDEAL, zorder=1)
        axes.set_ylabel("Scaled speed-up (× serial)" if panel.weak else "Speed-up (× serial)")
    else:
        axes.axhline(100, **_IDEAL, zorder=1)
        axes.set_ylabel("Weak-scaling efficiency (%)" if panel.weak else "Efficiency (%)")
    style.counts_axis(axes, counts, "Threads")
    if most <= 4:
        axes.set(xscale="linear", xticks=sorted(set(counts)), xlim=(0.85, most + 0.15))
    if most > 4 and quantity == SPEEDUP:
        axes.set_yscale("log", base=2)
        style.plain_logarithms(axes.yaxis, 2)
    else:
        axes.set_ylim(0, 1.14 * axes.dataLim.y1)
    for cores in _node_edges(runs):
        axes.axvline(cores, **_EDGE)
    measured = max([1, *runs.loc[runs["kind"] == MEASURED, "threads"]])
    for kind, colour in _SHADES.items():
        if len(own := runs.loc[(runs["kind"] == kind) & (runs["threads"] > measured), "threads"]):
            edge = math.sqrt(own.min() * measured)
            axes.axvspan(edge, axes.get_xlim()[1], facecolor=colour, linewidth=0, zorder=0)
            where = axes.get_xaxis_transform()
            axes.text(edge, 0.98, f" {kind}", transform=where, va="top", fontsize=8, color="0.35")


def _legend(panels: Sequence[Panel], dashes: dict[str, Any], marks: dict[str, str]) -> list[Any]:
    runs = pd.concat([panel.runs for panel in panels])
    names = sorted(set(runs["scheduler"]), key=rival_order)
    handles: list[Any] = [style.key(name, **style.scheduler_style(name)) for name in names]
    if any(dashes):
        handles += [style.key(n or "default", color="k", linestyle=d) for n, d in dashes.items()]
    handles.append(style.key("ideal", **_IDEAL))
    if (runs["speedup_high"] < _WIDEST * runs["speedup_low"]).any():
        known = runs.loc[runs["kind"] != SIMULATED, "speedup_low"].notna().all()
        label = "95% interval" + ", where known" * (not known)
        handles.append(style.key(label, color="0.7", marker="|", ms=11, mew=2.2, ls="none"))
    if (runs["speedup_high"] >= _WIDEST * runs["speedup_low"]).any():
        handles.append(style.key("a wide interval, cut short", color="0.4", **_CUT_SHORT))
    if any(_node_edges(panel.runs) for panel in panels):
        handles.append(style.key("the cores of 1, 2, … nodes", **_EDGE))
    handles += [style.key(name, marker=marker, **_MARK) for name, marker in marks.items()]
    for kind in sorted(_SHADES.keys() & set(runs["kind"])):
        handles.append(Patch(label=f"{kind} (hollow)", facecolor=_SHADES[kind], edgecolor="0.7"))
    return handles


def scaling_figure(
    panels: Sequence[Panel],
    quantities: Sequence[str] = (SPEEDUP, EFFICIENCY),
    marks: Marks | None = None,
) -> Figure | None:
    """Return a column of these quantities for each panel.

    On the caller's axes, there is the first quantity alone, with the curves of all the panels.
    """
    if not panels:
        return None
    if style.has_target():
        quantities = quantities[:1]
        if len(panels) > 1:
            titled = [(title.replace("\n", ", "), runs) for title, runs in panels]
            runs = pd.concat(own.assign(title=title) for title, own in titled)
            runs["variation"] = _join(runs["title"], runs["variation"])
            panels, marks = [Panel("", runs)], None
    dashes = style.dashes(name for panel in panels for name in panel.runs["variation"])
    if len(panels) == 1:  # its quantities stand side by side
        figure, stacks = style.panels(len(quantities), height=3.3, width=4.6)
        stacks = [[axes for (axes,) in stacks]]
    else:
        figure, stacks = style.panels(len(panels), len(quantities), 2.6)
    markers: dict[str, str] = {}
    for stack, panel in zip(stacks, panels, strict=True):
        counts = [1, *panel.runs["threads"]]
        published = marks(panel.runs) if marks and max(counts) >= _MARKS_FROM else {}
        for axes, quantity in zip(stack, quantities, strict=True):
            curves = panel.runs.groupby(["scheduler", "variation"], sort=False)
            for place, ((_, variation), own) in enumerate(curves):
                shift = (place - (len(curves) - 1) / 2) * min(2.5, 16 / len(curves))
                _curve(axes, own, dashes[variation], quantity, shift)
            for name, points in published.items():
                marker = markers.setdefault(name, _MARKERS[len(markers) % len(_MARKERS)])
                values = [s if quantity == SPEEDUP else 100 * s / n for n, s in points.items()]
                axes.plot(list(points), values, marker=marker, **_MARK)
                counts += points
            _frame(axes, panel, counts, quantity)
        for axes in stack[: 1 if len(panels) > 1 else None]:
            axes.set_title(style.literal(panel.title, 38 if len(panels) > 1 else 52), fontsize=9.5)
    style.legend_below(figure, _legend(panels, dashes, markers))
    return figure
