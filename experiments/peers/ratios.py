"""How many times faster than its peers gbla is."""

import math
from collections.abc import Iterator

import pandas as pd

from experiments.analysis.grid import Cell, Grid, figures, formatted
from experiments.analysis.statistics import geometric_mean, median_interval
from experiments.peers.modes import gbla_flags
from experiments.store.schemas import OK, WRONG

OURS, C_GBLA = "gbla", "C GBLA"
MATRIX, SYSTEM, DENSE = "matrix", "system", "dense"  # what the inputs are
_BEST = "best correct mode"


def _medians(samples: pd.DataFrame) -> Iterator[dict]:
    """Yield each program and mode on one input, ours first."""
    # Stored rows may name the mode that was asked for with -r, which is not the one that ran.
    reducing = (samples["program"] == C_GBLA) & samples["mode"].str.endswith(" -r")
    samples = samples.assign(mode=samples["mode"].mask(reducing, gbla_flags(0, reduced=True)))
    groups = samples.groupby(["program", "mode"])
    for (program, mode), own in sorted(groups, key=lambda item: item[0][0] != OURS):
        bad, good = own[own["status"] != OK], own[own["status"] == OK]
        status = OK if bad.empty else bad["status"].iloc[0]
        if status == WRONG:
            status += f": {bad['answer'].iloc[0]:.0f}, not {bad['expected'].iloc[0]:.0f}"
        yield {
            **{"program": program, "mode": mode, "status": status, "count": len(good)},
            "seconds": own["seconds"].median(),
            "algebra": own["linear_algebra_seconds"].median(),
            "interval": median_interval(list(good["seconds"]))[:2],
        }


def _ratio(peer: dict, ours: dict, key: str) -> float:
    """Return their time over ours. A peer's time of 0 is one below the resolution of its clock."""
    counts = peer["status"] == ours["status"] == OK and peer[key] > 0 and ours[key] > 0
    return float(peer[key] / ours[key]) if counts else math.nan


def _mean(ratios: tuple[float, ...]) -> Cell:
    """Return the geometric mean, with its count where some inputs have no ratio."""
    known = [ratio for ratio in ratios if ratio > 0]
    count = f" of {len(known)}" * (len(known) < len(ratios))
    return formatted(geometric_mean(known), "{:.2f}×" + count)


def peers_grid(samples: pd.DataFrame) -> Grid:
    whole = [("Whole", name) for name in ("Median (s)", "Low (s)", "High (s)", "Over ours")]
    algebra = [("Linear algebra", name) for name in ("Median (s)", "Over ours")]
    who = ["Results", "Input", "Threads", "Kind", "Program", "Mode", "Status", "Samples"]
    note = (
        "Every time is the program's own, without loading. Bold: the peer's best correct mode. "
        "A mode that gave a wrong rank or size of basis has no ratio and is in no mean. "
        "Our echelon form, unless reduced, shares its known pivot rows with the input: they are "
        "neither copied nor made monic within our time."
    )
    with_algebra = bool(samples["linear_algebra_seconds"].notna().any())
    grid = Grid("Beside the peers", [*who, *whole, *algebra * with_algebra], note)
    width = len(grid.columns)
    for (source, task, _, threads), contest in samples.groupby(
        ["source", "task", "against", "threads"], sort=False
    ):
        kind, program = contest["kind"].iloc[0], ""
        ratios: dict[str, list[tuple[float, float]]] = {}
        for name, own in contest.groupby("input", sort=False):
            rows = list(_medians(own))
            ours = rows[0] if rows[0]["program"] == OURS else {"status": ""}
            correct = [row for row in rows if row is not ours and _ratio(row, ours, "seconds") > 0]
            best = min(correct, key=lambda row: row["seconds"], default=None)
            for row in rows:
                pair = _ratio(row, ours, "seconds"), _ratio(row, ours, "algebra")
                shown = [None if row is ours else formatted(ratio, "{:.2f}×") for ratio in pair]
                cells = [source, name, int(threads), kind, row["program"]]
                cells += [Cell(row["mode"], row["mode"], row is best), row["status"], row["count"]]
                cells += [row["seconds"], *row["interval"], shown[0], row["algebra"], shown[1]]
                grid.add(*cells[:width], new_group=row is rows[0])
                if row in correct:
                    program = row["program"]
                    for mode in [row["mode"]] * (task == SYSTEM) + [_BEST] * (row is best):
                        ratios.setdefault(mode, []).append(pair)
        for index, (mode, pairs) in enumerate(sorted(ratios.items())):
            sides = list(zip(*pairs, strict=True))
            means = [_mean(side) for side in sides]
            cells = [source, f"geometric mean of {len(pairs)}", int(threads), kind, program, mode]
            cells += [f"least {figures(min(sides[0]))}×", *[None] * 4, means[0], None, means[1]]
            grid.add(*cells[:width], new_group=index == 0)
    return grid.without("Results")
