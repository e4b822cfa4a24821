"""The paper's claims, tested against measurements. Oversubscribed and simulated runs are left out.

Each comparison that the data allow is a case, which supports a claim, contradicts it, or does
neither. A claim holds if most cases support it, and does not if more contradict than support it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.analysis.comparison import contests
from experiments.analysis.grid import Cell, Grid
from experiments.analysis.paper_matrices import facts
from experiments.analysis.paper_times import STAND_INS
from experiments.analysis.statistics import FEWEST, faster, geometric_mean, ratio_interval
from experiments.analysis.summary import multiline_runs
from experiments.store.schemas import MEASURED
from gbla.settings import SETTINGS

HOLDS, FAILS, UNTOLD = "holds", "does not hold", "cannot be told on this machine"
PAR = 1.10  # times within this ratio are on a par
THIRD = 0.40  # the largest ratio of sizes that passes for a third
_PAPER_THREADS = 16


class Case(NamedTuple):
    outcome: int | None  # 1 supports, -1 contradicts, 0 neither; None with too few samples
    ratio: float


def _best_of(favourite: Sequence[float], others: Sequence[Sequence[float]]) -> Case:
    ratio = float(min(map(np.median, others)) / np.median(favourite))
    if min(map(len, (favourite, *others))) < FEWEST:
        return Case(None, ratio)
    if any(faster(other, favourite) for other in others):
        return Case(-1, ratio)
    return Case(int(all(faster(favourite, other) for other in others)), ratio)


def _setting(runs: pd.DataFrame, key: str, favourite: Any) -> Iterator[Case]:
    """Yield a case for each group of runs that differ in this setting alone."""
    same = ["matrix", "rival", "threads", *(name for name in SETTINGS if name != key)]
    for _, group in runs.groupby(same, dropna=False):
        samples: dict[Any, list[float]] = {}
        for value, times in zip(group[key], group["samples"], strict=True):
            samples.setdefault(value, []).extend(times)
        if favourite in samples and len(samples) > 1:
            yield _best_of(samples.pop(favourite), list(samples.values()))


def _par(samples: Mapping[str, Sequence[float]]) -> Case:
    """Are all within 10% of the fastest, or is one shown not to be?"""
    best, *others = sorted(samples.values(), key=lambda times: float(np.median(times)))
    ratio = float(np.median(others[-1]) / np.median(best))
    intervals = [found for other in others if (found := ratio_interval(other, best))]
    if len(intervals) < len(others):
        return Case(None, ratio)
    if any(interval.low > PAR for interval in intervals):
        return Case(-1, ratio)
    return Case(int(all(low >= 1 / PAR and high <= PAR for low, high, _ in intervals)), ratio)


def _schedulers(runs: pd.DataFrame) -> list[Case]:
    groups = ({run.rival: run.samples for run in group} for group in contests(runs))
    return [_par(samples) for samples in groups if len(samples) > 1]


def judge(cases: Sequence[Case], ratio: str) -> tuple[str, str]:
    """Return the verdict on some cases, and the evidence in words."""
    outcomes = [case.outcome for case in cases if case.outcome is not None]
    support, against = outcomes.count(1), outcomes.count(-1)
    verdict = HOLDS if 2 * support > len(outcomes) else FAILS if against > support else UNTOLD
    if not cases:
        return verdict, "No such comparison was measured."
    ratios = [case.ratio for case in cases]
    evidence = f"Cases: {support} for, {against} against, {outcomes.count(0)} undecided"
    if few := len(cases) - len(outcomes):
        evidence += f", {few} with too few samples"
    span = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    return verdict, f"{evidence}. {ratio}: {geometric_mean(ratios):.2f}{span}."


def _claims(runs: pd.DataFrame, summary: pd.DataFrame) -> Iterator[tuple[str, str, str]]:
    timed = summary[(summary["kind"] == MEASURED) & (summary["count"] > 0)]
    versions = timed[timed["variant"].isin(["v0.1", "v0.2"])]
    f5 = timed[timed["matrix"].str.upper().str.startswith("F5") & (timed["order"] != "auto")]
    multiline = multiline_runs(timed)
    for claim, cases, ratio in (
        ("v0.2 beats v0.1", _setting(versions, "variant", "v0.2"), "Time of v0.1 over v0.2"),
        ("The new order wins on F5", _setting(f5, "order", "new"), "Standard over new"),
        ("2 lines are best", _setting(multiline, "lines", 2), "Best other over 2 lines"),
        ("256 is the best block size", _setting(timed, "block_size", 256), "Best other over 256"),
    ):
        yield claim, *judge(list(cases), ratio)
    sizes = [row["format2_bytes"] / row["format1_bytes"] for row in facts(runs, "format1_bytes")]
    thirds = [Case(1 if size <= THIRD else -1, size) for size in sizes]
    yield "Format 2 is a third of the size", *judge(thirds, "Format 2 over Format 1")
    parallel, ratio = timed[timed["threads"] > 1], "Slowest over fastest"
    two = parallel[parallel["scheduler"].isin(STAND_INS.values()) & (parallel["options"] == "")]
    many = _schedulers(two[two["threads"] >= _PAPER_THREADS])
    verdict, evidence = judge(many, ratio)
    if not many:
        evidence = f"It needs numba_prange and work_stealing on {_PAPER_THREADS} real cores."
    yield "The schedulers are on a par: OpenMP and XKAAPI, on 16 and 32 cores", verdict, evidence
    yield "… their stand-ins, on the cores that there are", *judge(_schedulers(two), ratio)
    shared = parallel[parallel["scheduler"] != "distributed"]
    yield (
        "… all shared-memory schedulers (not the paper's claim)",
        *judge(_schedulers(shared), ratio),
    )


def claims_grid(runs: pd.DataFrame, summary: pd.DataFrame) -> Grid:
    note = (
        "A case is one matrix, scheduler and thread count, measured with a core for each thread. "
        "A claim holds if most cases with three or more samples support it at 95% confidence, and "
        "does not if more contradict than support it. On a par is within 10%; a third is at most "
        "0.40. Ratios are geometric means over all cases."
    )
    grid = Grid("The paper's claims", ["Claim", "Results", "Verdict", "Evidence"], note)
    for source, own in summary.groupby("source", sort=False):
        for index, row in enumerate(_claims(runs[runs["source"] == source], own)):
            claim, verdict, evidence = row
            said = Cell(verdict, verdict, verdict != UNTOLD)
            grid.add(claim, source, said, evidence, new_group=index == 0)
    return grid.without("Results")
