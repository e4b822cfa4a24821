"""Whether the ranking of the schedulers is the same on different workloads."""

import itertools

import pandas as pd

from experiments.analysis.grid import Cell, Grid
from experiments.analysis.summary import rival_name, rival_order

_ALIKE = ["source", "machine", "cpus", "threads", "way"]
_MARKS = {"best": "", "equivalent": " =", "slower": " >", "undecided": " ?"}


def workloads_grid(ranking: pd.DataFrame) -> Grid:
    """Return the ratios of each rival on each workload, on the most threads that several ran on.

    It has no rows unless the workloads are of several kinds, and so more than one sweep.
    """
    ranking = ranking.drop_duplicates([*_ALIKE, "workload", "scheduler", "options"])
    kinds = ranking["workload"].str.partition(":")[0] if len(ranking) else ranking["workload"]
    ranking = ranking.assign(kind=kinds.where(ranking["matrix"] == "", "reduction"))
    groups = [own for _, own in ranking.groupby(_ALIKE) if own["kind"].nunique() > 1]
    if not groups:
        return Grid("Schedulers across workloads", ["Scheduler"])
    own = max(groups, key=lambda group: (group["threads"].iloc[0], len(group)))
    own = own.assign(rival=list(map(rival_name, own["scheduler"], own["options"])))
    short = own["kind"].nunique() == own["workload"].nunique()
    own = own.assign(name=own["kind" if short else "workload"])
    names, cells = list(own["name"].unique()), own.set_index(["rival", "name"])
    note = (
        f"{_answer(own)} A cell is the time over that workload's best: = is equivalent to it, "
        "> is slower, and ? is undecided."
    )
    title = f"Schedulers across workloads, on {own['threads'].iloc[0]} threads"
    grid = Grid(title, ["Scheduler", *names], note)

    def cell(rival: str, name: str) -> Cell | None:
        if (rival, name) not in cells.index:
            return None
        ratio, verdict = cells.loc[(rival, name), ["ratio", "verdict"]]
        return Cell(float(ratio), f"{ratio:.2f}{_MARKS[verdict]}")

    for rival in sorted(own["rival"].unique(), key=rival_order):
        grid.add(rival, *(cell(rival, name) for name in names))
    return grid


def _answer(own: pd.DataFrame) -> str:
    """Say whether two rivals change places beyond their intervals, and who leads throughout."""
    low, high, verdict = (
        own.pivot(index="name", columns="rival", values=key) for key in ("low", "high", "verdict")
    )
    swaps = []
    for one, other in itertools.combinations(sorted(low.columns, key=rival_order), 2):
        ahead, behind = low[other] / high[one], low[one] / high[other]
        if (least := min(ahead.max(), behind.max())) > 1 and behind.notna().any():
            text = f"{one} beats {other} on {ahead.idxmax()} and loses to it on {behind.idxmax()}"
            swaps.append((least, text))
    leaders = verdict.columns[verdict.isin(["best", "equivalent"]).all()]
    order = "No two schedulers are shown to change places."
    if swaps:
        order = f"The ranking does not carry over: {max(swaps)[1]}."
    who = ", ".join(sorted(leaders, key=rival_order)) or "none"
    return f"{order} Shown to be among the best on every workload: {who}."
