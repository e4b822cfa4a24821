"""One table or one plot of the report, by name."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from experiments.analysis.summary import rival_name
from experiments.configuration import SERIAL, unknown
from experiments.show.report.contents import Results, tables
from experiments.store.results import DirectoryPath, load

if TYPE_CHECKING:  # Matplotlib is slow to import, and tables do without it
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NO_SPEEDUP = "no configuration has both samples and a serial run"
_PLURALS = {"schedulers": "scheduler", "workloads": "workload", "matrices": "matrix"}


def _results(runs: pd.DataFrame | DirectoryPath) -> Results:
    frame = runs if isinstance(runs, pd.DataFrame) else load(runs)
    return Results(frame, frame.attrs.get("directories", {}))


def table(runs: pd.DataFrame | DirectoryPath, name: str = "summary") -> pd.DataFrame:
    """Return a table of these runs, or of a results directory.

    `name` is that of any table of the report, such as "ranking", "summary" or the paper's "f4", or
    of a table of the suite. An unknown name raises a ValueError that lists them all. A cell holds
    a number, or the status that explains its lack. A table for which there are no runs has no rows.
    """
    choices = tables(_results(runs))
    if name not in choices:
        raise unknown("table", name, choices)
    return choices[name].make().frame()


def _names(frame: pd.DataFrame, column: str) -> list[pd.Series]:
    """Return the values by which rows may be chosen. A name may lack its options or parameters."""
    if column == "workload" and "workload_name" in frame:
        return [frame[column], frame["workload_name"]]
    if column != "scheduler":
        return [frame[column]]
    rivals = list(map(rival_name, frame["scheduler"], frame["options"]))
    return [frame[column], pd.Series(rivals, frame.index, object)]


def _kept(frame: pd.DataFrame, column: str, values: list[Any]) -> pd.DataFrame:
    return frame[pd.concat(_names(frame, column), axis=1).isin(values).any(axis=1)]


def _choose(results: Results, series: dict[str, Any]) -> None:
    """Keep the chosen series. Ratios and speed-ups stay those that all the runs give."""
    for key, wanted in series.items():
        if (column := _PLURALS.get(key, key)) not in results.runs:
            raise unknown("column", key, list(results.runs.columns))
        single = isinstance(wanted, str) or not isinstance(wanted, Iterable)
        values = [wanted] if single else list(wanted)
        frames = [own for own in (results.runs, results.overheads) if column in own]
        known = {value for own in frames for names in _names(own, column) for value in names}
        if missing := [value for value in values if value not in known]:
            raise unknown(column, str(missing[0]), sorted(map(str, known)))
        chosen = _kept(results.runs, column, values)["configuration"]
        for name in ("summary", "ranking", "overheads"):
            if column in (own := getattr(results, name)):
                setattr(results, name, _kept(own, column, values))
            elif "configuration" in own:
                setattr(results, name, own[own["configuration"].isin(chosen)])


def plot(
    runs: pd.DataFrame | DirectoryPath, name: str, ax: "Axes | None" = None, **series: Any
) -> "Figure":
    """Draw one plot of the report, such as "ranking", "scaling" or "efficiency"; return its figure.

    Each further keyword names a column of the runs, and a value or a list of values to keep, as in
    `scheduler=["threads", "dask"]` or `workload="cholesky"`. With `ax`, the plot is drawn on those
    axes. An unknown name raises a ValueError that lists them all.
    """
    from experiments.show import style
    from experiments.show.report.plots import plots

    results = _results(runs)
    baselines = results.summary[results.summary["scheduler"] == SERIAL]
    _choose(results, series)
    if name == "granularity":  # which takes its efficiencies from the serial runs itself
        results.summary = pd.concat(
            [results.summary, baselines.drop(results.summary.index, errors="ignore")]
        )
    choices = plots(results, whole=True, charts=name.startswith("gantt"))
    if name not in choices:
        raise unknown("plot", name, plots(results, whole=True))
    with style.drawing_on(ax):
        figure = choices[name].make()
        if figure is None and name == "scaling":
            figure = choices["scaling-weak"].make()
    if figure is None:
        why = f"these runs have no data for {name!r}"
        raise ValueError(f"nothing to plot: {_NO_SPEEDUP if name == 'scaling' else why}")
    if ax is not None and not ax.has_data():
        raise ValueError(f"the plot {name!r} has several axes of its own, so it takes no `ax`")
    return figure


def plot_scaling(runs: pd.DataFrame, ax: "Axes | None" = None, **series: Any) -> "Figure":
    """Plot speed-up and efficiency against threads, for each workload among the runs.

    The runs must include the serial ones, against which speed-ups are taken. With `ax`, the
    speed-up alone is drawn on those axes. Other keywords choose series, as for `plot`.
    """
    return plot(runs, "scaling", ax, **series)
