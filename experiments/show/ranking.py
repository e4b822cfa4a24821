"""Each rival's time over the best's, with its interval."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from experiments.analysis.comparison import contest_titles, margin_words
from experiments.analysis.contest import BEST, EQUIVALENT, SLOWER, UNDECIDED
from experiments.analysis.summary import rival_name
from experiments.show import style

_COLOURS = {BEST: "#0072B2", EQUIVALENT: "#009E73", SLOWER: "#D55E00", UNDECIDED: "#777777"}
_MARKERS = {BEST: "D", EQUIVALENT: "o", SLOWER: "s", UNDECIDED: "o"}
_BAND: dict[str, Any] = {"facecolor": "#DDF0E9", "edgecolor": "none", "zorder": 0}
_REACH = 1.6  # how far beyond the estimates the axis follows an interval


def _marker(verdict: str) -> dict[str, Any]:
    face = "white" if verdict == UNDECIDED else _COLOURS[verdict]
    return {"color": _COLOURS[verdict], "marker": _MARKERS[verdict], "mfc": face, "ls": "none"}


def _ratio_axis(axes: Axes, low: float, high: float) -> None:
    """Make the x axis logarithmic, with round ticks that do not crowd."""
    round_values = [0.1, 0.2, 0.5, 0.7, 0.8, 0.9, 0.95, 1.05, 1.1, 1.2, 1.3, 1.5, 1.75, 2.5, 3]
    ticks, gap = [1.0], np.log(high / low) / 9
    for value in [2, 5, 10, 20, 50, 100, 1000, 1.5, 1.2, 1.1, *round_values]:
        if low < value < high and min(abs(np.log(value / tick)) for tick in ticks) > gap:
            ticks.append(value)
    axes.set(xscale="log", xlim=(low, high))
    axes.xaxis.set_major_locator(FixedLocator(sorted(ticks)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_locator(NullLocator())


def _labels(ranking: pd.DataFrame) -> list[str]:
    names = map(rival_name, ranking["scheduler"], ranking["options"])
    return [style.literal(name, 34) for name in names]


def _panel(axes: Axes, contest: pd.DataFrame) -> bool:
    """Draw one contest. Return whether an interval was too wide to be drawn whole."""
    margin, ratios, cut = 1 + contest["margin"].iloc[0], contest["ratio"], False
    low = min(1 / margin, ratios.min(), *contest["low"].dropna().clip(lower=1 / _REACH))
    high = max(margin, ratios.max(), *contest["high"].dropna().clip(upper=_REACH * ratios.max()))
    axes.axvspan(1 / margin, margin, **_BAND)
    axes.axvline(1, color="0.55", linewidth=0.9, zorder=1)
    for place, run in enumerate(contest.itertuples()):
        colour = _COLOURS[run.verdict]
        if run.high > run.low:
            axes.plot([max(low, run.low), min(high, run.high)], [place] * 2, color=colour, lw=2.2)
        for end, beyond, arrow in ((low, run.low < low, "<"), (high, run.high > high, ">")):
            if beyond:
                axes.plot(end, place, marker=arrow, color=colour, markersize=5)
                cut = True
        axes.plot(run.ratio, place, markersize=6, **_marker(run.verdict))
    axes.set_yticks(range(len(contest)), _labels(contest))
    axes.set_ylim(len(contest) - 0.4, -0.6)
    padding = (high / low) ** 0.04
    _ratio_axis(axes, low / padding, high * padding)
    axes.set_xlabel("Time over the best's (lower is better)")
    return cut


def ranking_figure(ranking: pd.DataFrame) -> Figure | None:
    """Return a panel for each contest of a ranking."""
    if ranking.empty:
        return None
    titles, contests = contest_titles(ranking), ranking.groupby("contest", sort=False)
    lines = max(label.count("\n") for label in _labels(ranking)) + 1
    height = 0.75 + (0.08 + 0.17 * lines) * contests.size().max()
    figure, stacks = style.panels(len(titles), height=height, width=5.6, most=2)
    cut = False
    for (axes,), (number, contest) in zip(stacks, contests, strict=True):
        cut |= _panel(axes, contest)
        axes.set_title(style.literal(titles[number], 48), fontsize=9.5)
    present = set(ranking["verdict"])
    handles: list[Any] = [style.key(name, **_marker(name)) for name in _COLOURS if name in present]
    handles.append(style.key("95% interval", color="0.3", linewidth=2.2))
    handles.append(Patch(label=margin_words(ranking["margin"].max()), **_BAND))
    handles += [style.key("goes further", color="0.3", marker=">", ls="none")] * cut
    style.legend_below(figure, handles)
    return figure
