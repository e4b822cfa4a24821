"""The report's files and plots."""

import csv
import re

import pytest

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
        (times, row | {"paper": "F4-kat12-mat9"}) for times, row in rivals("F4-kat12-mat8", 8.0)
    ]
    figure = experiments.plot_scaling(experiments.load(made_up(*rows)))
    upper, lower = figure.axes
    points = {
        (line.get_marker(), line.get_markerfacecolor() == "white", *point)
        for line in upper.lines
        for point in line.get_xydata().tolist()
    }
    assert {("s", True, 16, 4), ("v", True, 16, 2), ("*", False, 16, 11.3 / 1.4)} <= points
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


def test_the_page_opens_with_answers_and_folds_the_rows_not_run(made_up):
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
    answers, _, rest = page.partition("Warnings</h2>")
    assert "2 have a checked time" in answers and "takes 0.100 of the time" in answers
    assert "plots/rows." in answers and "<table" not in answers
    shown, _, folded = rest.partition("<summary>Rows not run")
    assert "F4-kat12-mat9" in shown and "forecast 9 s" not in shown and "forecast 9 s" in folded


def test_the_answers_and_the_table_of_winners_state_the_margin(made_up):
    who = {"threads": 2, "margin": 0.2}
    path = made_up(
        ([1.0] * 4, who | {"scheduler": "threads"}), ([1.1] * 4, who | {"scheduler": "dask"})
    )
    answers, _, rest = experiments.report(path).read_text().partition("Verdicts</h2>")
    assert "1 show them equivalent within 20%" in answers
    assert "Equivalent means within 20%." in rest


def test_a_table_wider_than_the_page_is_cut_into_bands_that_lose_no_column():
    grid = Grid("Wide", ["Matrix", *(("Median (s)", f"scheduler_{k}") for k in range(30))])
    grid.add("M", *range(30))
    found = bands(grid)
    assert 2 <= len(found) <= 4 and all(band.rows[0][0].text == "M" for band in found)
    assert [cell.value for band in found for cell in band.rows[0][1:]] == list(range(30))
