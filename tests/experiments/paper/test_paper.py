"""The paper's tables and claims, on made-up samples whose answers are known."""

import numpy as np
import pytest

import experiments


def near(seconds, count=5):
    return list(seconds * (1 + 0.01 * np.linspace(-1, 1, count)))


def test_the_f4_table_quotes_the_paper_and_keeps_simulations_apart(made_up):
    row = {"matrix": "F4-kat12-mat8", "paper": "F4-kat12-mat9", "tables": "f4", "order": "standard"}
    many = row | {"variant": "v0.2", "scheduler": "numba_prange", "threads": 16}
    runs = experiments.load(
        made_up(
            (near(6), row | {"variant": "v0.2"}),
            ("over budget", row | {"variant": "v0.1"}),
            (near(3), many | {"kind": "oversubscribed"}),
            (near(0.5), many | {"kind": "simulated"}),
        )
    )
    table = experiments.table(runs, "f4")
    paper, ours = table.iloc[0], table.iloc[1]
    assert list(paper[["Matrix", "Magma 1", "v0.1 16"]]) == ["F4-kat12-mat9", 11.2, 1.46]
    assert list(ours[["Matrix", "v0.1 1", "v0.2 1"]]) == ["F4-kat12-mat8", "over budget", 6]
    assert list(ours[["v0.2 16", "Kind"]]) == [3, "16 oversubscribed"]
    assert (table["Source"] == "paper").sum() == 20
    simulated = experiments.table(runs, "f4-simulated").iloc[1]
    assert list(simulated[["v0.2 16", "Kind"]]) == [0.5, "simulated"]


def verdicts(directory):
    return list(experiments.table(experiments.load(directory), "claims")["Verdict"])


@pytest.mark.parametrize(
    ("rival", "kind", "verdict"),
    [
        (2.0, "measured", "holds"),
        (0.5, "measured", "does not hold"),
        (1.0, "measured", "equivalent"),
        (2.0, "oversubscribed", "undecided"),
        (2.0, "simulated", "undecided"),
    ],
)
def test_claims_follow_the_measurements_alone(made_up, rival, kind, verdict):
    pairs = [
        ({"variant": "v0.2"}, {"variant": "v0.1"}),
        ({"order": "new"}, {"order": "standard"}),
        ({"variant": "v0.1", "lines": 2}, {"variant": "v0.1", "lines": 4}),
        ({"block_size": 256}, {"block_size": 64}),
    ]
    rows = [
        (near(seconds), settings | {"matrix": f"F5-{index}", "kind": kind})
        for index, pair in enumerate(pairs)
        for seconds, settings in zip((1.0, rival), pair, strict=True)
    ]
    assert verdicts(made_up(*rows))[:4] == [verdict] * 4


@pytest.mark.parametrize(
    ("threads", "stealing", "second", "expected"),
    [
        (16, 1.03, 260, ["holds", "holds", "holds"]),
        (32, 1.5, 1100, ["does not hold"] * 3),
        (2, 1.03, 330, ["undecided", "undecided", "holds"]),
    ],
)
def test_claims_on_size_and_par(made_up, threads, stealing, second, expected):
    directory = made_up(
        (near(1), {"scheduler": "numba_prange", "threads": threads}),
        (near(stealing), {"scheduler": "work_stealing", "threads": threads}),
    )
    (directory / "matrices.csv").write_text(
        f"matrix,format1_bytes,format2_bytes\nM,1000,{second}\n"
    )
    assert verdicts(directory)[4:7] == expected


@pytest.mark.parametrize(("third", "verdict"), [([], "undecided"), (["dask"], "does not hold")])
def test_two_schedulers_do_not_speak_for_all(made_up, third, verdict):
    times = dict.fromkeys(["openmp", "work_stealing"], 1) | dict.fromkeys(third, 2)
    rows = [(near(seconds), {"scheduler": name, "threads": 2}) for name, seconds in times.items()]
    assert verdicts(made_up(*rows))[6:8] == ["holds", verdict]


def test_a_matrix_counts_once_and_several_decide_without_independent_repetitions(made_up):
    def versions(matrix, ratio, **columns):
        who = {"matrix": matrix} | columns
        return (near(ratio), who | {"variant": "v0.1"}), (near(1), who | {"variant": "v0.2"})

    rows = [row for k in (2, 4, 8) for row in versions("A", 2, scheduler="threads", threads=k)]
    rows += [*versions("B", 0.5), *versions("C", 0.5)]
    claim = experiments.table(experiments.load(made_up(*rows)), "claims").iloc[0]
    assert claim["Verdict"] == "does not hold" and "1 for, 2 against" in claim["Evidence"]
    assert claim["About"] == "our kernel, not the paper's"

    shared = [row for k in range(4) for row in versions(f"M{k}", 3 + k / 10, round="")]
    assert verdicts(made_up(*shared[:4], name="two"))[0] == "undecided"
    assert verdicts(made_up(*shared, name="four"))[0] == "holds"


def test_the_papers_tables_take_the_first_tier_and_name_each_scheduler_as_what_it_is(made_up):
    name = "F4-kat15-mat8"
    row = {"matrix": f"paper:{name}", "paper": name, "threads": 2}
    rival = row | {"tables": "schedulers", "variant": "v0.2", "order": "standard", "threads": 16}
    stealing = [3.0], rival | {"scheduler": "work_stealing"}
    runs = experiments.load(
        made_up(
            ([9.0], row | {"tables": "rows", "scheduler": "work_stealing"}),
            ([1.0], rival | {"scheduler": "openmp"}),
            ([2.0], rival | {"scheduler": "openmp", "options": "runtime=llvm"}),
            stealing,
        ),
        made_up(stealing, name="older"),
    )
    f4 = experiments.table(runs, "f4")
    [line] = f4.index[f4["Source"] == "made-up"]
    assert (f4.loc[line - 1, "Matrix"], f4.loc[line, "default 2"]) == (name, 9)
    assert experiments.table(runs, "f5").empty
    lines = experiments.table(runs, "schedulers").set_index("Source")
    columns = [f"v0.2 16 {name}" for name in ("OMP", "libomp", "work_stealing", "XK")]
    assert list(lines.loc["made-up", columns].fillna(0)) == [1, 2, 3, 0]
    assert list(lines.loc["older", columns].fillna(0)) == [0, 0, 0, 3]


def test_a_row_whose_matrix_misses_the_printed_size_shows_ours(made_up):
    common = {"tables": "rows", "scheduler": "work_stealing", "threads": 2}
    names = "F5-kat13-mat5", "F5-cyc10-sym1-mat17"
    rows = (([1.0], common | {"matrix": f"paper:{name}", "paper": name}) for name in names)
    table = experiments.table(experiments.load(made_up(*rows)), "rows").set_index("Row")
    assert list(table.loc[list(names), "Matrix"].fillna("")) == ["", "18.7k × 32.0k, 9.28M"]


def test_simulations_are_held_against_our_measurements_and_the_papers(made_up):
    row = {"matrix": "paper:F4-kat12-mat9", "paper": "F4-kat12-mat9", "variant": "v0.1"}
    row |= {"order": "standard"}
    two = row | {"scheduler": "numba_prange", "threads": 2}
    many = two | {"threads": 16, "kind": "simulated", "curve": "1:8 2:4.2 4:2 8:1.25"}
    runs = experiments.load(
        made_up(([8.0], row), ([5.0], two), ([4.0], two | {"kind": "simulated"}), ([0.8], many))
    )
    [error] = experiments.table(runs, "simulation-error").to_dict("records")
    assert error["Error"] == pytest.approx(-0.2)
    speedups = experiments.table(runs, "simulation-paper").iloc[0]
    assert list(speedups.iloc[3:6]) == pytest.approx([11.4 / 1.46, 10, 14.6 / 11.4])

    panel, _ = experiments.plot_scaling(runs).axes
    points = {
        (line.get_marker(), line.get_markerfacecolor() == "white", *point)
        for line in panel.lines
        if line.get_marker() != "None"
        for point in line.get_xydata().tolist()
    }
    ours = {("^", False, 2, 1.6), *(("^", True, *point) for point in ((4, 4), (8, 6.4), (16, 10)))}
    assert {point for point in points if point[0] == "^"} == ours
    assert ("+", False, 16, 11.4 / 1.46) in points


def test_a_report_without_the_papers_matrices_has_nothing_of_the_paper(made_up, monkeypatch):
    monkeypatch.setattr("experiments.show.style.save", lambda *_: b"png")  # drawing is slow
    many = {"scheduler": "threads", "threads": 32, "variant": "v0.2", "tables": "f4"}
    directory = made_up((near(9), {"variant": "v0.2"}), (near(1), many))
    (directory / "matrices.csv").write_text(
        "matrix,rows,columns,nonzeros,known_pivots,format1_bytes,format2_bytes\nM,4,4,9,2,99,50\n"
    )
    page = experiments.report(directory).read_text()
    assert "Storage" in page and "paper" not in page.lower()
    [legend] = experiments.plot_scaling(experiments.load(directory)).legends
    assert not any("paper" in text.get_text() for text in legend.get_texts())
