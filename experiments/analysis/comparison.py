"""Tables that compare schedulers, and what they say in words, for any workload."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from experiments.analysis.contest import (
    BEST,
    EQUIVALENT,
    ERROR,
    FASTER,
    SLOWER,
    UNDECIDED,
    Ratio,
    Standing,
    paired_ratio,
    standing,
)
from experiments.analysis.grid import MARKS, Cell, Grid, absent, figures, formatted, time_cell
from experiments.analysis.ranking import UNDER_LOAD
from experiments.analysis.summary import rival_name, rival_order
from experiments.configuration import SERIAL
from experiments.store.schemas import MEASURED, SIMULATED

_CONTEST = "source machine cpus software workload algorithm kind profile threads".split()  # noqa: SIM905
_RATIO = ("Ratio", "Low", "High")
_NAMED = 4  # rivals in one phrase, beyond which they are counted


def margin_words(margin: float) -> str:
    return f"within {100 * margin:g}%"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def interval_text(low: float, high: float) -> str:
    if absent(low):
        return ""
    return f"{low:.2f} to {high:.2f}" if high < 100 * low else "very wide"


def duration(seconds: float) -> str:
    """Write a time in the unit that suits it."""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{figures(scale * seconds)} {unit}"


def contest_titles(ranking: pd.DataFrame) -> dict[int, str]:
    """Name each contest of a ranking by its workload, and by what tells it from the others."""
    firsts, titles = ranking.drop_duplicates("contest"), {}
    for run in firsts.itertuples():
        twins = firsts[(firsts["workload"] == run.workload) & (firsts["source"] == run.source)]
        more = [run.algorithm] * (run.algorithm != "default")
        more += [run.source] * (firsts["source"].nunique() > 1)
        more += [
            f"{word} {getattr(run, name)}"
            for name, word in (
                ("machine", "on"),
                ("cpus", "CPUs"),
                ("software", "software"),
                ("way", "as"),
            )
            if twins[name].nunique() > 1
        ]
        title = f"{run.workload} on {counted(run.threads, 'thread')}"
        titles[run.contest] = title + f" ({'; '.join(more)})" * bool(more)
    return titles


def _names(names: Sequence[str]) -> str:
    if len(names) > _NAMED:
        return f"{len(names)} rivals"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def outcome(contest: pd.DataFrame) -> str:
    """Say in a sentence or two how one contest of a ranking ended."""
    best, *rest = contest.itertuples()
    name = rival_name(best.scheduler, best.options)
    by_verdict: dict[str, list[str]] = {SLOWER: [], EQUIVALENT: [], UNDECIDED: []}
    for run in rest:
        by_how_much = f" ({run.ratio:.2f}×)" * (run.verdict == SLOWER)
        by_verdict[run.verdict].append(rival_name(run.scheduler, run.options) + by_how_much)
    if all(absent(run.low) for run in rest):
        return f"No verdict is possible: {rest[0].why}."
    won = len(by_verdict[SLOWER]) == len(rest)
    parts = [f"{name} is the fastest." if won else f"{name} took the least time."]
    leads = {
        EQUIVALENT: f"Equivalent to it {margin_words(best.margin)}",
        UNDECIDED: "Undecided",
        SLOWER: "Slower",
    }
    parts += [f"{lead}: {_names(by_verdict[v])}." for v, lead in leads.items() if by_verdict[v]]
    return " ".join(parts)


def ranking_grid(ranking: pd.DataFrame, title: str = "The ranking of every contest") -> Grid:
    """Return a ranking as a reader sees it. Its frame and its CSV file are the ranking itself."""
    columns = ["Contest", "Scheduler", "Time", "Ratio", "95% interval", "Verdict"]
    columns += ["Scheduling", "Its interval", "Remote bytes", "Rounds", "Note"]
    note = "Ratio is the time over the best's."
    if len(ranking):
        note += f" Equivalent means {margin_words(ranking['margin'].max())}."
    if ranking["scheduling"].notna().any():
        note += (
            " Scheduling is the wall time over the time that a worker spends in tasks; 1 is ideal."
        )
    grid, titles = Grid(title, columns, note, data=ranking), contest_titles(ranking)
    for run in ranking.itertuples():
        best = run.verdict == BEST
        grid.add(
            titles[run.contest] * best,
            Cell(run.scheduler, rival_name(run.scheduler, run.options), best),
            Cell(run.seconds, duration(run.seconds)),
            formatted(run.ratio, "{:.2f}"),
            "" if best else interval_text(run.low, run.high),
            Cell(run.verdict, run.verdict, best),
            formatted(run.scheduling, "{:.2f}"),
            interval_text(run.scheduling_low, run.scheduling_high),
            formatted(run.remote_share, "{:.0%}"),
            *(int(run.rounds), run.why),
            new_group=best,
        )
    unwanted = {"Contest"} if len(titles) == 1 else set()
    unwanted |= set() if (ranking["remote_share"] > 0).any() else {"Remote bytes"}
    if set(ranking["why"]) == {UNDER_LOAD}:
        grid.note += " Other work disturbed these runs, so the verdicts describe a loaded machine."
        unwanted.add("Note")
    return grid.only(name for name in columns if name not in unwanted).filled()


def _what(summary: pd.DataFrame) -> list[str]:
    """Return the headings of the columns that say what ran."""
    subject = "Workload" if (summary["matrix"] == "").any() else "Matrix"
    return [subject, "Results", "Algorithm"]


def summary_grid(summary: pd.DataFrame, title: str = "Every configuration") -> Grid:
    apart = ["CPUs", "Software", "Way"]  # shown only if they tell rows apart
    columns = [*_what(summary), *apart, "Scheduler", "Threads", "Kind", "Profile", "Model"]
    columns += ["Status", "Samples", "Disturbed", "Median (s)", "Low (s)", "High (s)", "Level"]
    columns += ["Speed-up", "Speed-up low", "Speed-up high", "Efficiency", "Remote share"]
    columns += ["CPU (s)", "Peak (MiB)"]
    note = (
        "Low and High bound the median at the confidence level shown. Speed-up is against the "
        "serial run of the same workload and algorithm; it has a 95% interval where both ran in "
        "the same rounds, and then comes from those rounds alone, so it can differ from the ratio "
        f"of the medians. Samples leaves out the disturbed ones, unless all were. {MARKS}"
    )
    if summary["weak"].any():
        note += " Where the work grows with the threads, efficiency is that of weak scaling."
    if (summary["shared"] > 1).any():
        note += " Where repetitions shared a process, Low and High hold for that process alone."
    grid, previous = Grid(title, columns, note), None
    for run in summary.itertuples():
        what = run.workload, run.source, run.algorithm
        speedups = run.speedup, run.speedup_low, run.speedup_high
        grid.add(
            *(*what, run.cpus, run.software, run.way, run.rival, int(run.threads), run.kind),
            *(run.profile, run.model, run.status, int(run.count), int(run.disturbed)),
            *(time_cell(run) if run.count else None, run.low, run.high),
            formatted(run.level, "{:.0%}"),
            *(formatted(value, "{:.2f}" if value < 1e3 else "{:.0e}") for value in speedups),
            *(formatted(share, "{:.0%}") for share in (run.efficiency, run.remote_share)),
            *(run.cpu_seconds, formatted(run.peak_mib, "{:,.0f}")),
            new_group=what != previous,
        )
        previous = what
    same = ["workload", "source", "algorithm", "rival", "threads", "kind", "profile"]
    used = {
        **dict.fromkeys(apart, summary.duplicated(same).any()),
        "Way": (summary["way"] == "coarse").any(),
        "Disturbed": summary["disturbed"].any(),
        "Profile": summary["profile"].any(),
        "Model": summary["model"].any(),
        "Remote share": summary["remote_share"].notna().any(),
    }
    return grid.only(name for name in columns if used.get(name, True)).without(
        "Results", "Algorithm"
    )


def meetings(summary: pd.DataFrame) -> Iterator[list[Any]]:
    """Yield the rows of a summary by contest, with the oversubscribed and simulated ones too."""
    groups: dict[tuple[Any, ...], list[Any]] = {}
    for run in summary[summary["scheduler"] != SERIAL].itertuples():
        key = *(getattr(run, name) for name in _CONTEST), run.way or "tasks"
        groups.setdefault(key, []).append(run)
    met = [own for own in groups.values() if len(own) > 1 and any(run.count for run in own)]
    yield from sorted(met, key=lambda own: own[0].kind != MEASURED)


def _ratio_cells(found: Ratio | None) -> list[Cell]:
    values = (found.ratio, found.low, found.high) if found else (math.nan,) * 3
    return [formatted(value, "{:.3f}" if value < 10 else "{:.3g}") for value in values]


def _standing_words(names: Sequence[str], result: Standing) -> str:
    rest = sorted(set(range(len(names))) - {result.best}, key=lambda k: result.ratios[k].ratio)
    if result.has_winner or not rest:
        return f"{names[result.best]} wins" if rest else ""
    if all(result.ratios[k].obstacle for k in rest):
        return f"{UNDECIDED}: {result.ratios[rest[0]].obstacle}"
    leads = {EQUIVALENT: "equivalent to", UNDECIDED: "undecided against", SLOWER: "faster than"}
    parts = [
        f"{lead} {', '.join(own)}"
        for verdict, lead in leads.items()
        if (own := [names[k] for k in rest if result.verdicts[k] == verdict])
    ]
    return f"{names[result.best]}: {'; '.join(parts)}"


def winners_grid(summary: pd.DataFrame, title: str = "Median times in each contest") -> Grid:
    """Return a row for each contest, and a column for each scheduler."""
    groups, simulated = list(meetings(summary)), summary["kind"].eq(SIMULATED).all()
    names = sorted({run.rival for group in groups for run in group}, key=rival_order)
    seconds = [("Median (s)", name) for name in (SERIAL, *names)]
    judged: list[Any] = [
        *(("Second over first", name) for name in _RATIO),
        "Verdict",
        "More rounds",
    ]
    note = (
        "A winner, in bold, is shown to be faster than every rival. More rounds is a forecast of "
        f"how many would decide the contest. The serial run is on one thread. {MARKS}"
    )
    if margins := [run.paired.margin for group in groups for run in group]:
        note = f"Equivalent means {margin_words(max(margins))}. {note}"
    if simulated:
        judged, note = [], "Estimates, which name no winner. Only the serial run is measured."
    columns: list[Any] = [*_what(summary), "Profile", "Threads", "Kind", *seconds, *judged]
    grid, previous = Grid(title, columns, note), None
    for group in groups:
        run, timed = group[0], [run for run in group if run.count]
        result = standing([run.paired for run in timed])
        winner = timed[result.best] if result.has_winner else None
        cells = {run.rival: time_cell(run, run is winner) for run in group}
        others = [found for k, found in enumerate(result.ratios) if k != result.best]
        more = max((found.more_rounds(result.margin) for found in others), default=0) or None
        words = _standing_words([run.rival for run in timed], result)
        verdict = [*_ratio_cells(min(others, default=None)), words, more] * (not simulated)
        what = run.workload, run.source, run.algorithm, run.profile
        times = (run.serial, *map(cells.get, names))
        grid.add(*what, int(run.threads), run.kind, *times, *verdict, new_group=what != previous)
        previous = what
    return grid.without("Results", "Algorithm", "Profile")


def verdicts_grid(summary: pd.DataFrame) -> Grid:
    """Return a row for each pair of schedulers that met with a CPU for each thread."""
    columns: list[Any] = [*_what(summary), "Threads", "A", "B"]
    columns += [*(("B over A", name) for name in _RATIO), "Rounds", "Verdict", "More rounds", "Why"]
    note = (
        "A is the one that took less time. The intervals of all the pairs of a contest hold "
        f"together with {1 - ERROR:.0%} confidence, so they can be wider than the ranking's. More "
        "rounds is a forecast of what an undecided pair needs if its ratio and scatter last."
    )
    grid = Grid("Verdicts on each pair of schedulers", columns, note)
    for group in meetings(summary[summary["kind"] == MEASURED]):
        timed = sorted((run for run in group if run.count), key=lambda run: run.median)
        pairs = list(itertools.combinations(timed, 2))
        for index, (a, b) in enumerate(pairs):
            if (found := paired_ratio(b.paired, a.paired, ERROR / len(pairs))).ratio < 1:
                a, b, found = b, a, found.inverse()
            margin = min(a.paired.margin, b.paired.margin)
            verdict = found.verdict(margin).replace(SLOWER, FASTER)
            words = {FASTER: "A is faster", EQUIVALENT: f"{EQUIVALENT} {margin_words(margin)}"}
            grid.add(
                *(a.workload, a.source, a.algorithm, int(a.threads), a.rival, b.rival),
                *(*_ratio_cells(found), found.rounds),
                Cell(verdict, words.get(verdict, verdict), verdict != UNDECIDED),
                *(found.more_rounds(margin) or None, found.obstacle),
                new_group=index == 0,
            )
    return grid.without("Results", "Algorithm")
