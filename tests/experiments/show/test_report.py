"""The report's files and plots."""

import csv
import json
import re

import matplotlib
import pandas as pd
import pytest
from matplotlib.figure import Figure

import experiments
from experiments.analysis.grid import Grid
from experiments.cli.main import main
from experiments.show.text import bands

NAME = r"=<script>alert(1)</script>_$\frac$&|\input{x}%"


def rivals(matrix, serial):
    many = {"matrix": matrix, "threads": 16, "kind": "oversubscribed"}
    yield [serial] * 3, {"matrix": matrix}
    for name, seconds in (("threads", 2.0), ("dask", 4.0)):
        yield [seconds] * 3, many | {"scheduler": name}


def test_machines_stand_side_by_side_and_names_stay_text(made_up, tmp_path):
    one, other = made_up(*rivals(NAME, 8.0), name="one"), made_up(*rivals(NAME, 6.0), name="other")
    assert main(["report", str(one), str(other), "--out", "both"]) == 0
    page = (tmp_path / "both/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "2.00†" in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    latex = (tmp_path / "both/tables/summary.tex").read_text()
    assert r"\input" not in latex and r"\textbackslash{}input\{x\}\%" in latex
    assert r"\<script\>" in (tmp_path / "both/tables/summary.md").read_text()
    with open(tmp_path / "both/tables/summary.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["Scheduler"] == "threads"]
    found = [(row["Matrix"], row["Results"], row["Kind"], row["Speed-up"]) for row in rows]
    assert found == [
        ("'" + NAME, s, "oversubscribed", x) for s, x in (("one", "4"), ("other", "3"))
    ]
    assert (tmp_path / "both/plots/scaling.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "both/plots/scaling.png").read_bytes().startswith(b"\x89PNG")


def test_the_scaling_plot_has_our_points_the_papers_and_units(made_up):
    rows = [
        (times, row | {"paper": "F4-kat12-mat9"})
        for times, row in rivals("paper:F4-kat12-mat9", 8.0)
    ]
    figure = experiments.plot_scaling(experiments.load(made_up(*rows)))
    upper, lower = figure.axes
    points = {
        (line.get_marker(), line.get_markerfacecolor() == "white", *point)
        for line in upper.lines
        for point in line.get_xydata().tolist()
    }
    assert {("s", True, 16, 4), ("v", True, 16, 2), ("+", False, 16, 11.3 / 1.4)} <= points
    assert (upper.get_ylabel(), lower.get_ylabel()) == ("Speed-up (× serial)", "Efficiency (%)")
    labels = {text.get_text() for text in figure.legends[0].get_texts()}
    assert {"ideal", "oversubscribed (hollow)"} <= labels


def test_runs_that_all_failed_still_get_a_report(made_up):
    directory = made_up(("crashed", {}), ("too large", {"matrix": "N"}))
    assert "too large" in experiments.report(directory).read_text()
    with pytest.raises(ValueError, match="nothing to plot"):
        experiments.plot_scaling(experiments.load(directory))


def test_a_directory_without_results_is_refused(capsys):
    assert main(["report", "experiments"]) == 2
    assert "experiments: not a directory with a runs.csv" in capsys.readouterr().err


def test_the_page_sums_up_the_papers_rows_and_folds_the_rows_not_run(made_up):
    def row(name, **columns):
        return {"matrix": f"paper:{name}", "paper": name, "tables": "rows"} | columns

    two = {"scheduler": "work_stealing", "threads": 2}
    one = made_up(
        ([1.13], row("F4-kat12-mat9", **two)),
        ("over budget", row("F4-kat13-mat9", **two, note="forecast 9 s, with 1 s left")),
        ("over budget", row("F4-kat13-mat3", **two)),
        name="one",
    )
    other = made_up(([7.0], row("F4-kat13-mat3", **two)), name="other")
    table = experiments.table(experiments.load(one, other), "rows").set_index("Row")
    assert len(table) == 42
    assert list(table.loc["F4-kat12-mat9"].iloc[1:3]) == [11.3, 1.4]
    timed = table[table["Why not"] == ""]
    assert list(timed["Ours (s) Default"]) == [1.13, 7] and list(timed["Machine"]) == [
        "one",
        "other",
    ]
    assert table.loc["F4-kat13-mat9", "Why not"] == "over budget: forecast 9 s, with 1 s left"

    page = experiments.report(one, other).read_text()
    _, _, rest = page.partition("The paper</h2>")
    assert "2 have a checked time" in rest and "takes 0.100 of the time" in rest
    assert "plots/rows." in rest
    shown, _, folded = rest.partition("<summary>Rows not run")
    assert "F4-kat12-mat9" in shown and "forecast 9 s" not in shown and "forecast 9 s" in folded


@pytest.mark.parametrize(
    ("second", "expected"), [("1.0.0", ["a", "b"]), ("2.0.0", ["a, gbla 1.0.0", "b, gbla 2.0.0"])]
)
def test_the_rows_name_their_releases_where_those_differ(made_up, second, expected):
    directories = []
    for name, row, release in (("a", "F4-kat12-mat9", "1.0.0"), ("b", "F4-kat13-mat3", second)):
        run = {"matrix": f"paper:{row}", "paper": row, "scheduler": "threads", "threads": 2}
        directories.append(made_up(([1.0], run | {"software": "s"}), name=name))
        record = {"version": 1, "software": [{"id": "s", "versions": {"gbla": release}}]}
        (directories[-1] / "machine.json").write_text(json.dumps(record))
    table = experiments.table(experiments.load(*directories), "rows")
    assert list(table[table["Why not"] == ""]["Machine"]) == expected


@pytest.fixture
def contest(made_up):
    who = {"threads": 2, "margin": 0.2}
    noisy = [1.2, 9.0, 0.3, 1.1]
    times = {"threads": [1.0] * 4, "openmp": [1.1] * 4, "dask": [1.9] * 4, "starpu": noisy}
    return made_up(([1.8] * 4, {}), *((own, who | {"scheduler": s}) for s, own in times.items()))


def test_the_page_opens_with_the_ranking_without_latex_and_its_tables_have_names(contest):
    with matplotlib.rc_context({"text.usetex": True, "text.latex.preamble": r"\nosuchcommand"}):
        page = experiments.report(contest).read_text()
    answer, _, _ = page.partition("</section>")
    assert "Equivalent to it within 20%: openmp. Undecided: starpu. Slower: dask (1.90×)" in answer
    assert answer.count("<table") == answer.count("<img") == 1
    runs, files = experiments.load(contest), list((contest / "tables").glob("*.csv"))
    assert {"ranking", "summary"} <= {file.stem for file in files}
    for file in files:
        assert experiments.table(runs, file.stem).shape == pd.read_csv(file).shape


def test_a_plot_goes_on_the_callers_axes_with_the_chosen_series(contest):
    runs, figure = experiments.load(contest), Figure(figsize=(9, 3))
    left, right = figure.subplots(1, 2)
    assert experiments.plot(runs, "ranking", left, scheduler=["dask", "starpu"]) is figure
    assert [label.get_text() for label in left.get_yticklabels()] == ["starpu", "dask"]
    drawn = [x for line in left.lines for x in line.get_xdata()]
    assert pytest.approx(1.9) in drawn  # still over the best of the whole contest
    assert left.get_xlim()[0] < min(drawn) and max(drawn) < left.get_xlim()[1] < 4
    experiments.plot_scaling(runs, ax=right, scheduler="threads")
    assert right.lines[0].get_xydata().ravel() == pytest.approx([1, 1, 2, 1.8])
    assert [text.get_text() for text in right.get_legend().get_texts()][:2] == ["threads", "ideal"]
    assert len(figure.axes) == 2 and list(figure.get_size_inches()) == [9, 3]
    with pytest.raises(ValueError, match=r"unknown scheduler 'thread'.*threads"):
        experiments.plot(runs, "ranking", scheduler="thread")
    with pytest.raises(ValueError, match=r"unknown plot 'rank'.*ranking"):
        experiments.plot(runs, "rank")


def test_an_unmodelled_scheduler_is_said_to_have_no_curve(made_up):
    mine = {
        "scheduler": "mine",
        "threads": 16,
        "kind": "simulated",
        "note": "unmodelled: no policy",
    }
    page = experiments.report(made_up(("unsupported", mine))).read_text()
    assert "Unmodelled, and so without a simulated curve: mine." in page


def test_a_table_wider_than_the_page_is_cut_into_bands_that_lose_no_column():
    grid = Grid("Wide", ["Matrix", *(("Median (s)", f"scheduler_{k}") for k in range(30))])
    grid.add("M", *range(30))
    found = bands(grid)
    assert 2 <= len(found) <= 4 and all(band.rows[0][0].text == "M" for band in found)
    assert [cell.value for band in found for cell in band.rows[0][1:]] == list(range(30))
