"""The report: every table as Markdown, LaTeX and CSV, every plot, and one page that holds all."""

import base64
import contextlib
import gc
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from rich.console import Console

from experiments.analysis import comparison
from experiments.analysis.cautions import cautions
from experiments.analysis.contest import BEST, EQUIVALENT, SLOWER, UNDECIDED
from experiments.analysis.grid import Grid, machine_name
from experiments.explain.accounts import reasons
from experiments.paper.answers import answers, changed_paths
from experiments.paper.matrices import has_paper
from experiments.show import style, text
from experiments.show.machine import recorded_warnings
from experiments.show.report.contents import Part, Results, tables
from experiments.show.report.plots import Plot, leading_contests, plots
from experiments.store.results import DirectoryPath, load, source_names
from experiments.store.schemas import OVERHEAD, PEERS, RUNS
from schedulers.support.safe_write import atomic_write, check_writable

PAGE = "report.html"
_OTHER_CONTESTS = 5  # whose outcomes the answer lists
_LEADS = {
    Part.CONTESTS: "A contest is the schedulers that ran the same workload on the same number of "
    "threads, in the same rounds.",
    Part.SIMULATED: "Everything in this section is simulated, not measured. Each row names the "
    "machine's profile and the scheduler's model. The model of memory has not been checked against "
    "measurements.",
    Part.PAPER: "“The paper” is Boyer, Eder, Faugère, Lachartre and Martani, GBLA – Gröbner Basis "
    "Linear Algebra Package. Its figures are quoted in grey rows; they were taken on 4 × 8 cores.",
}


@dataclass
class Section:
    """Writes its tables and plots to files as it is given them, and keeps them for the page."""

    title: str
    folder: Path
    lead: str = ""
    items: list[dict[str, Any]] = field(default_factory=list)

    def _stem(self, kind: str, name: str) -> Path:
        (self.folder / kind).mkdir(exist_ok=True)
        return self.folder / kind / re.sub(r"[^\w.-]+", "_", name)[:150]

    def table(self, name: str, grid: Grid, folded: bool = False) -> None:
        if grid.rows:
            stem = self._stem("tables", name)
            for suffix, write in text.WRITERS.items():
                with atomic_write(stem.with_name(f"{stem.name}.{suffix}")) as file:
                    file.write(write(grid).encode())
            self.items.append({"grid": grid, "file": stem.name, "folded": folded})

    def plot(self, name: str, plot: Plot) -> None:
        if (figure := plot.make()) is not None:
            stem = self._stem("plots", name)
            image = base64.b64encode(style.save(figure, stem)).decode()
            self.items.append({"image": image, "caption": plot.caption, "file": stem.name})

    def points(self, sentences: list[str]) -> None:
        if sentences:
            self.items.append({"points": sentences})


def _answer(results: Results, section: Section) -> dict[str, Any]:
    """Return what the page opens with: the leading contest, and the outcomes of the others."""
    ranking = results.ranking
    if ranking.empty:
        return {}
    first, *others = leading_contests(ranking)
    titles, contests = comparison.contest_titles(ranking), dict(list(ranking.groupby("contest")))
    counts = ranking.loc[ranking["verdict"] != BEST, "verdict"].value_counts()
    tally = ", ".join(f"{counts.get(word, 0)} {word}" for word in (SLOWER, EQUIVALENT, UNDECIDED))
    grid = comparison.ranking_grid(contests[first])
    return {
        "title": titles[first],
        "outcome": comparison.outcome(contests[first]),
        "grid": grid.only(name for name in grid.columns if name != "Rounds"),
        "plot": section.items[0],
        "rounds": comparison.counted(contests[first]["rounds"].max(), "round"),
        "tally": f"Across all {len(titles)} contests, the verdicts against the best are: {tally}."
        * bool(others),
        "others": [(titles[k], comparison.outcome(contests[k])) for k in others[:_OTHER_CONTESTS]],
    }


def _points(results: Results, part: Part) -> list[str]:
    """Return the sentences with which a section begins."""
    if part is Part.TIME:
        return list(reasons(results.traced, results.ranking))
    if part is Part.SIMULATED:
        return list(reasons(results.traced_simulations))
    if part is Part.PAPER and has_paper(results.runs):
        return answers(results.runs, results.summary)
    return []


def _sections(
    results: Results, drawn: dict[str, Plot], out: Path, doing: Callable[[str], None]
) -> Iterator[Section]:
    yield (section := Section("Cautions", out))
    found = [*cautions(results.runs, results.summary), *changed_paths(results.summary)]
    section.points([*found, *recorded_warnings(results.directories)])
    listed = tables(results)
    for part in Part:
        doing(part.value.lower())
        yield (section := Section(part.value, out, _LEADS.get(part, "")))
        section.points(_points(results, part))
        for name, plot in drawn.items():
            if plot.part is part:
                section.plot(name, plot)
        for name, table in listed.items():
            if table.part is part:
                grid = table.make()
                repeats = name == "ranking" and results.ranking["contest"].nunique() == 1
                section.table(name, grid, folded=repeats or len(grid.rows) > table.fold_above)


def _page(results: Results, out: Path, doing: Callable[[str], None]) -> str:
    doing("the ranking")
    drawn, opening = plots(results), Section("", out)
    opening.plot("ranking", drawn["ranking"])
    answer = _answer(results, opening)
    sections = [one for one in list(_sections(results, drawn, out, doing)) if one.items]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8"))
    machines = dict.fromkeys(map(machine_name, results.real.itertuples()))
    return template.render(
        sources=results.directories,
        machines=[name for name in machines if name not in results.directories],
        answer=answer,
        sections=sections,
        **{"groups": text.groups, "wraps": text.wraps, "bands": text.bands},
    )


@contextlib.contextmanager
def _steps(shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that names the step in hand. Off a terminal, there is one line in all."""
    console = Console(stderr=True, quiet=not shown)
    if not console.is_terminal:
        console.print("Writing the report's tables and plots ...", highlight=False)
    with console.status("Writing the report", spinner="line") as status:
        yield lambda step: status.update(f"Writing the report: {step}")


@contextlib.contextmanager
def _few_collections() -> Iterator[None]:
    """Collect garbage seldom. Plots make so many objects that it would take a tenth of the time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@_few_collections()
def report(
    *directories: DirectoryPath, out: DirectoryPath | None = None, progress: bool = False
) -> Path:
    """Write the report on some results directories into `out`, by default the first of them.

    Return the path of its page. Beside that are the folders `tables` and `plots`. With
    `progress`, it says on the standard error stream what it is doing.
    """
    if not directories:
        raise ValueError("no results directory was given")
    sources = source_names(directories)
    for path in sources.values():
        if not any(layout.path_in(path).exists() for layout in (RUNS, OVERHEAD, PEERS)):
            raise ValueError(f"{path}: not a directory with a {RUNS.file}")
    runs = load(*sources.values(), missing_ok=True)
    folder = Path(directories[0] if out is None else out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"{folder}: cannot hold the report: {error.strerror}") from None
    check_writable(folder / PAGE)
    with warnings.catch_warnings(), style.drawing_on(None), _steps(progress) as doing:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a name in another script
        page = _page(Results(runs, sources), folder, doing)
    with atomic_write(folder / PAGE) as file:
        file.write(page.encode())
    return folder / PAGE
