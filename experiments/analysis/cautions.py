"""What a reader should know before quoting some results."""

from collections.abc import Iterator

import pandas as pd

from experiments.analysis.comparison import counted, meetings
from experiments.analysis.sequential import FEWEST
from experiments.configuration import SERIAL
from experiments.store.schemas import MEASURED, OK, OVERSUBSCRIBED, SIMULATED

UNMODELLED = "unmodelled"


def _example(rows: pd.DataFrame, column: str) -> str:
    first = rows.iloc[0]
    return f"such as {first.scheduler} × {first.threads} on {first.workload}: {first[column]}."


def _placement(runs: pd.DataFrame, real: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence for each way in which workers or memory were not as a reader expects."""
    if count := int((real["kind"] == OVERSUBSCRIBED).sum()):
        yield (
            f"{counted(count, 'configuration')} had more threads than CPUs. Such times are "
            "marked † as oversubscribed, and are not ranked."
        )
    short = runs[runs["shortfall"] != ""]
    if len(rows := short[short["kind"] == OVERSUBSCRIBED]):
        yield f"{len(rows)} samples lacked a CPU for each thread, {_example(rows, 'shortfall')}"
    if len(rows := short[short["kind"] == MEASURED]):
        yield f"{len(rows)} samples left workers or CPUs unused, {_example(rows, 'shortfall')}"
    if len(rows := runs[runs["denied"] != ""]):
        example = _example(rows, "denied")
        yield f"{len(rows)} samples ran without their pinning or placement, {example}"
    if count := int(real["shares_cores"].sum()):
        yield (
            f"In {count} configurations, marked §, workers shared physical cores. "
            "A second hardware thread adds much less than a core does."
        )
    unpinned = [
        group
        for group in meetings(real[(real["kind"] == MEASURED) & (real["threads"] > 1)])
        if len(group[0].node_edges.split()) > 1
        and not any(run.pinning not in ("", "none") or "pinning=" in run.options for run in group)
    ]
    if unpinned:
        yield (
            f"{counted(len(unpinned), 'contest')} ran unpinned on a machine with several NUMA "
            "nodes, where that alone can halve a runtime's efficiency. Add --pinning compact."
        )


def _independence(real: pd.DataFrame) -> Iterator[str]:
    if shared := int((real["shared"] > 1).sum()):
        yield (
            f"The repetitions of {shared} configurations shared one process. They are not "
            "independent, so they give medians and ratios, but no verdict between two times."
        )
    if repeated := sum(samples.repeated for samples in real["paired"]):
        yield (
            f"{repeated} samples share their round with another of the same configuration, as when "
            "two results files are put end to end. They cannot be paired, and enter no verdict."
        )
    if only := int(real["all_disturbed"].sum()):
        yield (
            f"Other work disturbed every sample of {counted(only, 'configuration')}, "
            "marked ‡. Run the same command again when the machine is quiet."
        )
    elif disturbed := int(real["disturbed"].sum()):
        yield f"Other work on the machine disturbed {disturbed} samples, which enter no median."
    contested = {
        run.Index
        for group in meetings(real)
        for run in group
        if 0 < run.count + run.disturbed * (not run.all_disturbed) < FEWEST
    }
    if contested:
        yield f"{len(contested)} configurations have under {FEWEST} samples: too few for a verdict."


def cautions(runs: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    real = summary[summary["kind"] != SIMULATED]
    found = [*_placement(runs, real), *_independence(real)]
    timed = runs[(runs["seconds"] > 0) & (runs["kind"] != SIMULATED)]
    mixes = {"machine": "machines", "software": "versions of the software", "cpus": "sets of CPUs"}
    for column, what in mixes.items():
        for source, count in timed[timed[column] != ""].groupby("source")[column].nunique().items():
            if count > 1:
                found.append(
                    f"{source} mixes {count} {what} (see “{column}” in runs.csv). Their runs are "
                    "never pooled or ranked together."
                )
    parallel = real[(real["scheduler"] != SERIAL) & (real["count"] > 0)]
    ways = parallel["way"].replace("", "tasks")
    if (ways.groupby([parallel["workload"], parallel["threads"]]).nunique() > 1).any():
        names = list(dict.fromkeys(parallel.loc[ways != "tasks", "rival"]))
        found.append(f"Not ranked with the others, since it ran coarser tasks: {', '.join(names)}.")
    unmodelled = summary["note"].astype(str).str.startswith(UNMODELLED)
    if names := list(dict.fromkeys(summary.loc[unmodelled, "rival"])):
        found.append(f"Unmodelled, and so without a simulated curve: {', '.join(names)}.")
    statuses = summary.loc[~unmodelled, "status"].value_counts().drop(OK, errors="ignore")
    if len(statuses):
        listed = ", ".join(f"{count} {status}" for status, count in statuses.items())
        found.append(
            f"Some configurations failed or were not run: {listed}. See “note” in runs.csv."
        )
    return found
