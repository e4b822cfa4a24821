"""Every plot by name, in the order of the report.

An entry in `plots` puts it in the report, writes its files, and makes it available to
`experiments.plot`. A plot that takes its axes from `style.panels` can be drawn on a caller's axes.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from experiments.analysis.summary import in_table, table_names
from experiments.explain.accounts import Account
from experiments.paper.breakdown import SWEEPS, phases_figure, sweep_figure
from experiments.paper.matrices import has_paper
from experiments.paper.rows_plot import rows_figure
from experiments.paper.speedups import paper_points
from experiments.show.granularity import granularity_figure
from experiments.show.ranking import ranking_figure
from experiments.show.report.contents import Part, Results
from experiments.show.scaling import EFFICIENCY, SPEEDUP, Panel, scaling_figure, scaling_panels
from experiments.show.timeline import gantt_figure, overhead_figure

# The report draws at most so many, since each takes a good part of a second.
_CONTESTS, _PANELS, _CHARTS = 4, 6, 2
_EFFICIENCY = "Each scheduler's efficiency against the length of a task"


class Plot(NamedTuple):
    part: Part | None  # None keeps it out of the report's sections
    caption: str
    make: Callable[[], Figure | None]  # None if there is nothing to draw


def leading_contests(ranking: pd.DataFrame) -> list[int]:
    """Return the contests, first those on most threads, with most rivals and with most rounds.

    Their outcomes play no part in the order.
    """
    sizes = ranking.groupby("contest").agg(
        threads=("threads", "first"), rivals=("ratio", "size"), rounds=("rounds", "median")
    )
    return list(sizes.sort_values(list(sizes.columns), ascending=False, kind="stable").index)


def _some(shown: int, total: int, what: str) -> str:
    return f". These are {shown} of {total} {what}; experiments.plot draws any" * (shown < total)


def _scaling(results: Results, whole: bool) -> Iterator[tuple[str, Plot]]:
    def richness(panel: Panel) -> tuple[int, int]:
        return -panel.runs["threads"].nunique(), -len(panel.runs)

    panels = scaling_panels(results.summary)
    captions = {
        "scaling": "Speed-up over the serial run, and efficiency. Each curve starts at one thread",
        "scaling-weak": "Weak scaling: the work grows with the threads, so ideally the time stays "
        "the same. Efficiency is the serial time of one thread's work over the time taken",
    }
    for weak, (name, caption) in enumerate(captions.items()):
        own = [panel for panel in panels if panel.weak == weak]
        richest = sorted(range(len(own)), key=lambda k: richness(own[k]))[:_PANELS]
        shown = own if whole else [own[k] for k in sorted(richest)]
        quantities = (EFFICIENCY,) if weak else (SPEEDUP, EFFICIENCY)
        make = functools.partial(scaling_figure, shown, quantities, paper_points)
        yield name, Plot(Part.SCALING, caption + _some(len(shown), len(own), "panels"), make)
    yield "efficiency", Plot(None, "", lambda: scaling_figure(panels, (EFFICIENCY,), paper_points))


def _charts(groups: Sequence[list[Account]], part: Part, whole: bool) -> dict[str, Plot]:
    """Return the Gantt charts, most threads first: gantt, gantt-2, ..., or gantt-simulated."""
    found, ordered = {}, sorted(groups, key=lambda group: -group[0].run.threads)
    for number, group in enumerate(ordered, 1):
        name = "gantt" + f"-{number}" * (number > 1) + "-simulated" * (part is Part.SIMULATED)
        caption = f"The tasks of each worker on {group[0].run.workload}"
        caption += _some(_CHARTS, len(groups), "charts") * (number == _CHARTS)
        shown = part if whole or number <= _CHARTS else None
        found[name] = Plot(shown, caption, functools.partial(gantt_figure, group))
    return found


def _sweeps(real: pd.DataFrame) -> dict[str, Plot]:
    """Return the time against each setting, from the suite's table that has most of its values."""
    found, tables = {}, [in_table(real, name) for name in table_names(real)]
    for key in SWEEPS:
        own = max(tables, key=lambda table: table[key].nunique(), default=real)
        caption = f"Time by {key.replace('_', ' ')}"
        found[key] = Plot(Part.MATRICES, caption, functools.partial(sweep_figure, own, key))
    return found


def plots(results: Results, whole: bool = False, charts: bool = True) -> dict[str, Plot]:
    """Return the plots. Unless `whole`, those of many panels are cut down to suit the report.

    Gantt charts are listed only if `charts`, since the traces must be read for that.
    """
    r = results

    def contests(first: int, last: int) -> Figure | None:
        chosen = leading_contests(r.ranking)[first : None if whole else last]
        return ranking_figure(r.ranking[r.ranking["contest"].isin(chosen)])

    paper = Part.PAPER if has_paper(r.runs) else None
    return {
        "ranking": Plot(None, "Each time over the best's", lambda: contests(0, 1)),
        "ranking-others": Plot(
            Part.CONTESTS, f"Up to {_CONTESTS} further contests", lambda: contests(1, 1 + _CONTESTS)
        ),
        **dict(_scaling(r, whole)),
        **(_charts(r.traced, Part.TIME, whole) if charts else {}),
        "phases": Plot(
            Part.TIME,
            "Time by phase, on the matrices with most configurations",
            lambda: phases_figure(r.real),
        ),
        "granularity": Plot(Part.GRANULARITY, _EFFICIENCY, lambda: granularity_figure(r.real)),
        "overhead": Plot(
            Part.GRANULARITY, f"{_EFFICIENCY} that only spins", lambda: overhead_figure(r.overheads)
        ),
        **(_charts(r.traced_simulations, Part.SIMULATED, whole) if charts else {}),
        "rows": Plot(paper, "Our time and the paper's on each row", lambda: rows_figure(r.summary)),
        **_sweeps(r.real),
    }
