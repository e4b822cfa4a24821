"""The report: every table as Markdown, LaTeX and CSV, every plot, and one page that holds all."""

import base64
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from experiments.analysis import comparison
from experiments.analysis.grid import Grid
from experiments.analysis.summary import in_table, summarise, table_names
from experiments.analysis.tables import Part, Table, tables
from experiments.explain.accounts import accounts_grid, read_accounts, reasons
from experiments.explain.overhead import overhead_grid
from experiments.peers.ratios import peers_grid
from experiments.show import style, text
from experiments.show.answers import answers
from experiments.show.breakdown import SWEEPS, phases_figure, sweep_figure
from experiments.show.granularity import granularity_figure
from experiments.show.machine import recorded_warnings, speeds_grid
from experiments.show.paper_rows import rows_figure
from experiments.show.scaling import scaling_figure
from experiments.show.timeline import gantt_figure, overhead_figure
from experiments.store.directory import MACHINE_FILE, read_record
from experiments.store.results import DirectoryPath, load, load_side_file, source_names
from experiments.store.schemas import OVERHEAD, PEERS, RUNS, SIMULATED
from schedulers.support.safe_write import atomic_write, check_writable

PAGE = "report.html"
_MOST_VARIATIONS = 3  # algorithms in one scaling plot
_LEFT_OUT = (
    "Everything in this section is simulated, not measured. Task times from one thread are "
    "replayed under each scheduler's policy and overheads. Tasks are slowed by sharing memory "
    "bandwidth only in the runs that have “bandwidth_seconds” in runs.csv. The model leaves out "
    "shared caches, NUMA, clock speed and contention, so real machines will be slower."
)
_EFFICIENCY = "Each scheduler's efficiency against the length of a task"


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

    def tables(self, listed: dict[str, Table], part: Part) -> None:
        """Add the tables that belong to this part of the report."""
        for name, table in listed.items():
            if table.part is part:
                grid = table.make()
                self.table(name, grid, folded=len(grid.rows) > table.fold_above)

    def plot(self, name: str, caption: str, figure: Figure | None) -> None:
        if figure is not None:
            stem = self._stem("plots", name)
            image = base64.b64encode(style.save(figure, stem)).decode()
            self.items.append({"image": image, "caption": caption, "file": stem.name})

    def points(self, sentences: list[str]) -> None:
        if sentences:
            self.items.append({"points": sentences})


def _machines(directories: dict[str, Path]) -> Grid:
    columns = ["Results", "Machine", "Processor", "Cores", "CPUs", "NUMA nodes", "Memory (GiB)"]
    grid = Grid("Machines", [*columns, "Software"])
    for name, path in directories.items():
        record = read_record(path / MACHINE_FILE)
        for software in record.get("software", []):
            versions = ", ".join(" ".join(pair) for pair in software["versions"].items())
            commit = re.sub(r"(?<=^\w{10})\w+", "", software["commit"] or "unknown")
            grid.add(
                *(name, record["id"], " ".join([record["processor"], *record["vector_features"]])),
                *(record["physical_cores"], record["usable_cores"]),
                *(len(record["cpus_by_node"]), record["memory_gib"]),
                f"{software['id']}: commit {commit}; {versions}",
            )
    return grid


def _scaling(section: Section, summary: pd.DataFrame, real: pd.DataFrame | None = None) -> None:
    """Add the plots of each table of the suite. Simulations come with the `real` runs."""
    suffix = "" if real is None else "-simulated"
    for name in table_names(summary):
        own = in_table(summary, name)
        tail = f"{'' if name == 'main' else '-' + name}{suffix}"
        sweeps = {} if suffix else {key: sweep_figure(own, key) for key in SWEEPS}
        for key, figure in sweeps.items():
            section.plot(f"{key}{tail}", f"Table {name}: time by {key.replace('_', ' ')}", figure)
        scaled = own["threads"].max() > 1 or summary["threads"].max() == 1
        if scaled and (own["algorithm"].nunique() <= _MOST_VARIATIONS or not any(sweeps.values())):
            caption = f"Table {name}: speed-up and efficiency. Bars are the medians' intervals"
            section.plot(f"scaling{tail}", caption, scaling_figure(own, real))


def _sections(directories: dict[str, Path], runs: pd.DataFrame, out: Path) -> Iterator[Section]:
    summary = summarise(runs)
    listed = tables(runs, summary)
    real = summary[summary["kind"] != SIMULATED]
    accounts = read_accounts(real, directories)

    overheads = load_side_file(directories.values(), OVERHEAD)

    yield (section := Section("Answers", out))
    section.points(answers(runs, summary))
    caption = "Our time and the paper's on each of its rows that was run"
    section.plot("rows", caption, rows_figure(summary))
    on_real_work = granularity_figure(real)
    section.plot("granularity", f"{_EFFICIENCY}, on real reductions", on_real_work)
    spinning = "overhead", f"{_EFFICIENCY}, on tasks that only spin", overhead_figure(overheads)
    if on_real_work is None:
        section.plot(*spinning)

    yield (section := Section("Warnings", out))
    section.points([*comparison.warnings(runs, summary), *recorded_warnings(directories)])

    yield (section := Section("Verdicts", out))
    section.tables(listed, Part.VERDICTS)
    section.points(list(reasons(accounts)))
    section.tables(listed, Part.CLAIMS)

    yield (section := Section("The paper's tables", out))
    section.tables(listed, Part.PAPER)

    yield (section := Section("Scaling", out))
    _scaling(section, real)

    yield (section := Section("Where the time goes", out))
    section.table("accounts", accounts_grid(accounts))
    for group in accounts:
        run = group[0].run
        parts = [
            run.matrix,
            run.algorithm.removeprefix("default"),
            run.source * (len(directories) > 1),
        ]
        caption = f"Tasks by worker: {run.matrix}, {run.algorithm} ({run.source})"
        section.plot("-".join(["gantt", *filter(None, parts)]), caption, gantt_figure(group))
    for name in table_names(real):
        figure = phases_figure(in_table(real, name))
        section.plot(f"phases-{name}", f"Table {name}: time by phase", figure)

    yield (section := Section("Overheads", out))
    section.table("overhead", overhead_grid(overheads))
    if on_real_work is not None:
        section.plot(*spinning)

    yield (section := Section("Simulated", out, _LEFT_OUT))
    section.tables(listed, Part.SIMULATED)
    _scaling(section, summary[summary["kind"] == SIMULATED], real)

    yield (section := Section("Peers", out))
    section.table("peers", peers_grid(load_side_file(directories.values(), PEERS)))

    yield (section := Section("Record", out))
    section.table("machines", _machines(directories))
    section.table("machine-speeds", speeds_grid(directories))
    section.tables(listed, Part.RECORD)


def report(*directories: DirectoryPath, out: DirectoryPath | None = None) -> Path:
    """Write the report on some results directories into `out`, by default the first of them.

    Return the path of its page. Beside that are the folders `tables` and `plots`.
    """
    if not directories:
        raise ValueError("no results directory was given")
    sources = source_names(directories)
    for path in sources.values():
        if not any((path / layout.file).exists() for layout in (RUNS, OVERHEAD, PEERS)):
            raise ValueError(f"{path}: not a directory with a {RUNS.file}")
    runs = load(*sources.values(), missing_ok=True)
    folder = Path(directories[0] if out is None else out).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"{folder}: cannot hold the report: {error.strerror}") from None
    check_writable(folder / PAGE)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of a name in another script
        sections = [section for section in list(_sections(sources, runs, folder)) if section.items]
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8"))
    helpers = {"groups": text.groups, "wraps": text.wraps, "bands": text.bands}
    page = template.render(sources=sources, sections=sections, **helpers)
    with atomic_write(folder / PAGE) as file:
        file.write(page.encode())
    return folder / PAGE
