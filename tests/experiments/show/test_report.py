"""The report's files and plots."""

import csv
import re

import pytest

import experiments
from experiments.cli.main import main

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
