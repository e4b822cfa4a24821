"""The paper's claims, tested against measurements. Oversubscribed and simulated runs are left out.

Each matrix counts once, as a case for a claim, against it, equivalent or undecided. The outcome
that most matrices have is the verdict. A claim that one setting is best is also tested across the
matrices, which are independent of each other even where the repetitions on one are not.
"""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.analysis.comparison import meetings
from experiments.analysis.contest import EQUIVALENT, ERROR, FASTER, UNDECIDED, Ratio, paired_ratio
from experiments.analysis.grid import Cell, Grid
from experiments.analysis.sequential import FEWEST
from experiments.analysis.statistics import geometric_mean, student_radius
from experiments.paper.matrices import facts
from experiments.paper.sweeps import FAVOURITES, Sweep, sweeps
from experiments.store.schemas import MEASURED

HOLDS, FAILS = "holds", "does not hold"
PAR = 0.10  # times within this share of each other are on a par
_PAPER_THREADS, _PAPER_CORES, _PAPER_SPEEDUP = 16, 32, 26
_PAPER_SHRINKING = 4
_OPENMP = ("openmp (runtime=gnu)", "openmp", "numba_prange")  # the nearest to the paper's first
_OURS, _THEIRS = "our kernel, not the paper's", "the paper's kernel, in Numba"
UNMEASURED = "No such comparison was measured."
_SETTINGS = {  # the claim, and how to name a ratio with another value
    "variant": ("v0.2 is nearly always faster than v0.1", "{} over v0.2"),
    "order": ("The new order is faster on F5 matrices", "{} over new"),
    "lines": ("2 lines are the most efficient", "{:g} over 2"),
    "block_size": ("256 is the best block size", "{:g} over 256"),
}


class Finding(NamedTuple):
    claim: str
    verdict: str
    evidence: str
    about: str = ""  # whose code the verdict is about


def _majority(outcomes: Sequence[str]) -> tuple[str, str]:
    """Return the outcome of most matrices, or else undecided, and the counts in words."""
    counts = collections.Counter(outcomes)
    words = {HOLDS: "for", FAILS: "against", EQUIVALENT: EQUIVALENT, UNDECIDED: UNDECIDED}
    tally = ", ".join(f"{counts[key]} {word}" for key, word in words.items() if counts[key])
    verdict = next((key for key in words if 2 * counts[key] > len(outcomes)), UNDECIDED)
    return verdict, f"Matrices, each by itself: {tally}."


def _kernel(runs: Sequence[Any]) -> str:
    return " and ".join(sorted({_THEIRS if run.variant == "v0.1" else _OURS for run in runs}))


def _against(others: Sequence[Any], run: Any) -> list[Ratio]:
    """Return the others' times over one run's, with intervals that hold together."""
    return [paired_ratio(other.paired, run.paired, ERROR / len(others)) for other in others]


def _best(others: Iterable[Ratio], margin: float) -> str:
    """Return the outcome on one matrix, from the others' times over that of the favourite."""
    verdicts = {found.verdict(margin) for found in others}
    if FASTER in verdicts:
        return FAILS
    return UNDECIDED if UNDECIDED in verdicts else EQUIVALENT if EQUIVALENT in verdicts else HOLDS


def _across(ratios: Sequence[float], error: float) -> tuple[str, str]:
    """Return what the ratios of several matrices say, with their mean and interval in words."""
    mean = geometric_mean(ratios)
    if len(ratios) < FEWEST:
        return UNDECIDED, f"{mean:.2f}"
    reach = np.exp(student_radius(float(np.log(ratios).std(ddof=1)), len(ratios), error))
    outcome = HOLDS if mean / reach > 1 else FAILS if mean * reach < 1 else UNDECIDED
    return outcome, f"{mean:.2f} ({mean / reach:.2f} to {mean * reach:.2f})"


def _words(found: Ratio) -> str:
    return f"{found.ratio:.2f}" + f" ({found.low:.2f} to {found.high:.2f})" * (found.low > 0)


def _setting(setting: str, cases: Sequence[Sweep]) -> Finding:
    claim, name = _SETTINGS[setting]
    if not cases:
        return Finding(claim, UNDECIDED, UNMEASURED)
    outcomes, ratios = [], collections.defaultdict(list)
    for favourite, others in cases:
        found = dict(zip(others, _against(list(others.values()), favourite), strict=True))
        outcomes.append(_best(found.values(), favourite.paired.margin))
        for value, run in others.items():
            if not (run.all_disturbed or favourite.all_disturbed):
                ratios[value].append(found[value].ratio)
    verdict, evidence = _majority(outcomes)
    error = ERROR / len(FAVOURITES) / max(1, len(ratios))
    means = {value: _across(ratios[value], error) for value in sorted(ratios)}
    if len(cases) == 1:  # there is no mean to take, so give that matrix's own intervals
        listed = "; ".join(f"{name.format(value)}, {_words(found[value])}" for value in means)
        evidence = f"On {favourite.matrix} alone: {listed}." if means else evidence
    elif means:
        listed = "; ".join(f"{name.format(value)}, {words}" for value, (_, words) in means.items())
        evidence += f" Across the matrices: {listed}."
    if verdict == UNDECIDED:
        across = {outcome for outcome, _ in means.values()}
        verdict = FAILS if FAILS in across else HOLDS if across == {HOLDS} else UNDECIDED
    return Finding(claim, verdict, evidence, _kernel([case.favourite for case in cases]))


def _par(rivals: Sequence[Any]) -> tuple[str, float]:
    """Return whether all are on a par with the quickest, and the slowest's time over its."""
    best, *others = sorted(rivals, key=lambda run: run.median)
    found = _against(others, best)
    outcome = HOLDS if all(one.within(PAR) for one in found) else UNDECIDED
    if any(one.low > 1 + PAR for one in found):
        outcome = FAILS
    ratios = [1.0, *(one.ratio for one in found)]  # of paired runs, so one can be below 1
    return outcome, max(ratios) / min(ratios)


def _schedulers(claim: str, groups: Sequence[list[Any]], lacking: str = UNMEASURED) -> Finding:
    """Judge a claim of par on each matrix's contest with most threads and fewest settings."""
    cases: dict[str, list[Any]] = {}
    for group in sorted(groups, key=lambda group: (-group[0].threads, len(group[0].algorithm))):
        cases.setdefault(group[0].matrix, group)
    if not cases:
        return Finding(claim, UNDECIDED, lacking)
    outcomes, ratios = zip(*map(_par, cases.values()), strict=True)
    verdict, evidence = _majority(outcomes)
    evidence += f" Slowest over fastest: {_span(ratios)}."
    return Finding(claim, verdict, evidence, _kernel([group[0] for group in cases.values()]))


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{end(values):.2f}" for end in (min, max)))


def _par_claims(timed: pd.DataFrame) -> Iterator[Finding]:
    parallel = timed[(timed["threads"] > 1) & (timed["scheduler"] != "distributed")]
    groups, two = list(meetings(parallel)), []
    for group in groups:
        runs = {run.rival: run for run in group}
        if "work_stealing" in runs and (names := [name for name in _OPENMP if name in runs]):
            two.append([runs[names[0]], runs["work_stealing"]])
    yield _schedulers(
        "OpenMP and XKAAPI are on a par on 16 and 32 cores (work_stealing stands in for XKAAPI)",
        [pair for pair in two if pair[0].threads >= _PAPER_THREADS],
        f"It needs OpenMP and work_stealing on {_PAPER_THREADS} real cores.",
    )
    yield _schedulers("… the same two, on the cores that there are", two)
    many = [group for group in groups if len(group) > 2]
    yield _schedulers("… all shared-memory schedulers (not the paper's claim)", many)


def _up_to(claim: str, values: Sequence[float], figure: int, what: str, about: str) -> Finding:
    """Judge "up to": one matrix that reaches the figure proves it, and none can refute it."""
    if not values:
        return Finding(claim, UNDECIDED, UNMEASURED)
    verdict = HOLDS if round(max(values)) >= figure else UNDECIDED
    return Finding(claim, verdict, f"{what}: {_span(values)}, on {len(values)} matrices.", about)


def _shrinking(runs: pd.DataFrame) -> Finding:
    claim = f"Format 2 shrinks storage by a factor of up to {_PAPER_SHRINKING}"
    sizes = facts(runs, "format1_bytes")
    plain = [row["format1_bytes"] / row["format2_bytes"] for row in sizes]
    finding = _up_to(claim, plain, _PAPER_SHRINKING, "Format 1 over Format 2", "the formats")
    if plain and max(plain) <= 1:
        return finding._replace(verdict=FAILS)
    packed = [row["format1_gzip_bytes"] / row["format2_gzip_bytes"] for row in sizes]
    if known := [ratio for ratio in packed if ratio > 0]:
        return finding._replace(evidence=f"{finding.evidence} Both gzipped: {_span(known)}.")
    return finding


def _scaling(timed: pd.DataFrame) -> Finding:
    claim = f"On {_PAPER_CORES} cores the speed-up is up to {_PAPER_SPEEDUP}"
    runs = timed[(timed["threads"] == _PAPER_CORES) & (timed["speedup"] > 0)]
    runs = runs[~runs["all_disturbed"] & (runs["count"] >= FEWEST)]
    if runs.empty:
        return Finding(claim, UNDECIDED, f"It needs {_PAPER_CORES} real cores.")
    best = runs.sort_values("speedup").drop_duplicates("matrix", keep="last")
    about = _kernel(list(best.itertuples()))
    return _up_to(claim, list(best["speedup"]), _PAPER_SPEEDUP, "Best median speed-up", about)


def findings(runs: pd.DataFrame, summary: pd.DataFrame) -> Iterator[Finding]:
    """Yield the verdict on each claim, from the runs of one directory."""
    timed = summary[(summary["kind"] == MEASURED) & (summary["count"] > 0)]
    timed = timed[timed["matrix"] != ""]
    for setting in FAVOURITES:
        yield _setting(setting, sweeps(timed, setting))
    yield _shrinking(runs)
    yield from _par_claims(timed)
    yield _scaling(timed)


def claims_grid(runs: pd.DataFrame, summary: pd.DataFrame) -> Grid:
    note = (
        "Each matrix counts once, measured with a core for each thread. A verdict is that of most "
        "matrices, or else that of the geometric mean across three or more; its intervals hold "
        f"together with {1 - ERROR:.0%} confidence. On a par is within {PAR:.0%}. “Up to” holds if "
        "some matrix reaches the figure, once rounded."
    )
    grid = Grid("The paper's claims", ["Claim", "Results", "Verdict", "About", "Evidence"], note)
    for source, own in summary.groupby("source", sort=False):
        for index, found in enumerate(findings(runs[runs["source"] == source], own)):
            said = Cell(found.verdict, found.verdict, found.verdict != UNDECIDED)
            grid.add(found.claim, source, said, found.about, found.evidence, new_group=index == 0)
    return grid.without("Results")
