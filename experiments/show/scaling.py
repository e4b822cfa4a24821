"""Speed-up and efficiency against threads."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from experiments.analysis.paper_times import quoted_speedups
from experiments.analysis.summary import rival_order, summarise
from experiments.configuration import SERIAL
from experiments.show import style
from experiments.store.schemas import MEASURED, OVERSUBSCRIBED, SIMULATED
from experiments.suites.inputs import PAPER, paper_rows

_IDEAL: dict[str, Any] = {"color": "0.55", "linewidth": 0.9}
_SHADE: dict[str, Any] = {"facecolor": "0.93", "edgecolor": "none", "zorder": 0}
_EDGE: dict[str, Any] = {"color": "0.35", "linewidth": 0.9, "linestyle": ":", "zorder": 1}
_PAPER_MARKERS = {"fl": "1", "v0.1": "+", "v0.2": "*"}
_PAPER: dict[str, Any] = {"color": "0.15", "linestyle": "none", "markersize": 8}
_PAPER_THREADS = 16
_SERIES = ["source", "matrix", "algorithm", "rival"]


def _paper_points(runs: pd.DataFrame) -> tuple[str, dict[tuple[str, int], float]]:
    """Return the paper's speed-ups, and before them whose they are unless the matrix's own.

    They are those of the paired row, or else the medians of the paper's table.
    """
    matrix = runs["matrix"].iloc[0]
    names = [name for name in runs["paper"].iloc[0].split() if quoted_speedups(name)][:1]
    whose = f"paper: {names[0]}" if names and matrix != PAPER + names[0] else ""
    if not names:
        table = "f5" if matrix.removeprefix(PAPER).upper().startswith("F5") else "f4"
        names, whose = paper_rows(table), f"paper: median of its {table.upper()} table"
    variants = set(runs["variant"].replace("", "v0.2"))
    found: dict[tuple[str, int], list[float]] = {}
    for name in names:
        for column, speedup in quoted_speedups(name).items():
            if column.variant in variants:
                found.setdefault((column.variant, column.threads), []).append(speedup)
    return whose, {place: float(np.median(values)) for place, values in found.items()}


def _series(upper: Axes, lower: Axes, runs: pd.DataFrame, dash: Any, shift: float) -> None:
    """Draw one scheduler's line and intervals, `shift` points aside so as to hide no other."""
    look = style.scheduler_style(runs["scheduler"].iloc[0])
    runs = runs.sort_values("threads")
    threads, speedup = runs["threads"].to_numpy(), runs["speedup"].to_numpy()
    ends = [(runs["serial"] / runs[end]).to_numpy() for end in ("high", "low")]
    real = (runs["kind"] == MEASURED).to_numpy()
    aside = ScaledTranslation(shift / 72, 0, upper.figure.dpi_scale_trans)
    for axes, scale in ((upper, np.ones(len(runs))), (lower, 100 / threads)):
        values = speedup * scale
        drawn = axes.plot(threads, values, color=look["color"], lw=look["linewidth"], ls=dash)
        for count, low, high in zip(threads, ends[0] * scale, ends[1] * scale, strict=True):
            drawn += axes.plot([count, count], [low, high], color=look["color"], linewidth=0.9)
        for chosen, face in ((real, look["color"]), (~real, "white")):
            drawn += axes.plot(threads[chosen], values[chosen], **look, ls="none", mfc=face)
        for line in drawn:
            line.set_transform(axes.transData + aside)


def _node_edges(runs: pd.DataFrame) -> list[int]:
    """Return the numbers of threads that fill one node, two nodes and so on, within these runs."""
    edges = [int(word) for word in runs["node_edges"].iloc[0].split()]
    if runs["kind"].iloc[0] == SIMULATED or (len(edges) == 1 and not runs["shares_cores"].any()):
        return []
    return [edge for edge in edges if edge <= runs["threads"].max()]


def _panel(upper: Axes, lower: Axes, runs: pd.DataFrame, dashes: dict[str, Any]) -> set[str]:
    """Draw one matrix, and return the paper's variants whose points it shows."""
    lines = runs.groupby(["scheduler", "variation"], sort=False)
    for place, ((_, variation), series) in enumerate(lines):
        shift = (place - (len(lines) - 1) / 2) * min(2.0, 9 / len(lines))
        _series(upper, lower, series, dashes[variation], shift)
    counts = [1, *runs["threads"]]
    title = runs["title"].iloc[0]
    points: dict[tuple[str, int], float] = {}
    if max(counts) >= _PAPER_THREADS:
        whose, points = _paper_points(runs)
        title += f"\n({whose})" if points and whose else ""
    for (variant, threads), speedup in points.items():
        upper.plot(threads, speedup, marker=_PAPER_MARKERS[variant], **_PAPER)
        lower.plot(threads, 100 * speedup / threads, marker=_PAPER_MARKERS[variant], **_PAPER)
        counts.append(threads)
    line = np.geomspace(1, max(counts), 40)
    upper.plot(line, line, **_IDEAL, zorder=1)
    lower.axhline(100, **_IDEAL, zorder=1)
    over = runs.loc[runs["kind"] == OVERSUBSCRIBED, "threads"]
    for axes in (upper, lower):
        style.counts_axis(axes, counts, "Threads (count)")
        for cores in _node_edges(runs):
            axes.axvline(cores, **_EDGE)
        if len(over):
            edge = math.sqrt(over.min() * max(n for n in [1, *counts] if n < over.min()))
            axes.axvspan(edge, axes.get_xlim()[1], **_SHADE)
    if max(counts) > 4:
        upper.set_yscale("log", base=2)
        style.plain_logarithms(upper.yaxis, 2)
    else:
        upper.set_ylim(bottom=0)
        for axes in (upper, lower):
            axes.set(xscale="linear", xticks=sorted(set(counts)), xlim=(0.85, max(counts) + 0.15))
    lower.set_ylim(bottom=0)
    upper.set_title(style.literal(title, 38), fontsize=9.5)
    upper.set_ylabel("Speed-up (× serial)")
    lower.set_ylabel("Efficiency (%)")
    return {variant for variant, _ in points}


def _varies(options: pd.Series, name: str) -> bool:
    return bool(options.str.extract(rf"\b{name}=(\S+)", expand=False).nunique() > 1)


def _with_curves(runs: pd.DataFrame) -> pd.DataFrame:
    """Add to each simulated series the powers of two that it lacks, from the nearest run above."""
    simulated = runs[runs["kind"] == SIMULATED].sort_values("threads").to_dict("records")
    known, added = {(*map(run.get, _SERIES), run["threads"]) for run in simulated}, []
    for run in simulated:
        for workers, seconds in run["curve"].items():
            if (point := (*map(run.get, _SERIES), workers)) not in known:
                known.add(point)
                speedup, unknown = run["serial"] / seconds, {"low": math.nan, "high": math.nan}
                added.append(run | unknown | {"threads": workers, "speedup": speedup})
    return pd.concat([runs, pd.DataFrame(added)], ignore_index=True) if added else runs


def _measured_points(upper: Axes, lower: Axes, runs: pd.DataFrame, real: pd.DataFrame) -> None:
    """Draw on a panel of simulated curves the measurements of the same configurations."""
    series = set(runs[_SERIES].itertuples(index=False, name=None))
    points = [(1, 1.0, SERIAL)] + [
        (run.threads, run.speedup, run.scheduler)
        for run in real[(real["kind"] == MEASURED) & (real["speedup"] > 0)].itertuples()
        if tuple(getattr(run, name) for name in _SERIES) in series
    ]
    for threads, speedup, scheduler in points:
        for axes, value in ((upper, speedup), (lower, 100 * speedup / threads)):
            axes.plot(threads, value, **style.scheduler_style(scheduler), ls="none", zorder=3)


def scaling_figure(summary: pd.DataFrame, real: pd.DataFrame | None = None) -> Figure | None:
    """Return a pair of panels for each matrix, with simulations in panels of their own.

    Those also show the measured points that `real` has, or else the summary itself.
    """
    runs = _with_curves(summary[summary["speedup"] > 0])
    if (runs["scheduler"] != SERIAL).any():
        runs = runs[runs["scheduler"] != SERIAL]
    if runs.empty:
        return None
    titles = runs["matrix"] + np.where(runs["kind"] == SIMULATED, ", simulated", "")
    options = runs["options"]
    if _varies(options, "pinning") and _varies(
        options, "placement"
    ):  # too many lines for one panel
        titles += "\n" + options.str.extract(r"\b(placement=\S+)", expand=False).fillna("")
        options = options.str.replace(r" ?\bplacement=\S+", "", regex=True)
    if runs["source"].nunique() > 1:
        titles += "\n" + runs["source"]
    variations = (runs["algorithm"].replace("default", "") + " " + options).str.strip()
    runs = runs.assign(title=titles, variation=variations)
    dashes = style.dashes(variations)
    groups = [group for _, group in runs.groupby("title", sort=False)]
    figure, stacks = style.panels(len(groups), depth=2, height=2.5)
    variants: set[str] = set()
    for (upper, lower), group in zip(stacks, groups, strict=True):
        if group["kind"].iloc[0] == SIMULATED:
            _measured_points(upper, lower, group, summary if real is None else real)
        variants |= _panel(upper, lower, group, dashes)
    names = sorted(set(runs["scheduler"]), key=rival_order)
    handles: list[Any] = [style.key(name, **style.scheduler_style(name)) for name in names]
    if any(dashes):
        handles += [style.key(n or "default", color="k", linestyle=d) for n, d in dashes.items()]
    handles.append(style.key("ideal", **_IDEAL))
    if any(map(_node_edges, groups)):
        handles.append(style.key("the cores of 1, 2, … nodes", **_EDGE))
    for variant in sorted(variants):
        handles.append(style.key(f"paper's {variant}", marker=_PAPER_MARKERS[variant], **_PAPER))
    if (runs["kind"] == OVERSUBSCRIBED).any():
        handles.append(Patch(label="oversubscribed (hollow)", **_SHADE))
    if (runs["kind"] == SIMULATED).any():
        handles.append(style.key(SIMULATED, color="k", marker="o", mfc="white", linestyle="none"))
        handles.append(style.key(MEASURED, color="k", marker="o", linestyle="none"))
    style.legend_below(figure, handles)
    return figure


def plot_scaling(runs: pd.DataFrame) -> Figure:
    """Plot speed-up and efficiency against threads, for each matrix among the runs.

    The runs must include the serial ones, against which speed-ups are taken.
    """
    figure = scaling_figure(summarise(runs))
    if figure is None:
        raise ValueError("nothing to plot: no configuration has both samples and a serial run")
    return figure
