"""Statistics, tables and claims, on made-up samples whose answers are known."""

import numpy as np
import pytest

import experiments
from experiments.analysis.statistics import median_interval


def near(seconds, count=5):
    return list(seconds * (1 + 0.01 * np.linspace(-1, 1, count)))


@pytest.mark.parametrize("count", [3, 5, 6, 11, 30])
def test_the_medians_interval_covers_as_often_as_it_says(count):
    draws = np.random.default_rng(count).lognormal(size=(3000, count))  # whose median is 1
    intervals = [median_interval(list(row)) for row in draws]
    covered = np.mean([low <= 1 <= high for low, high, _ in intervals])
    assert covered == pytest.approx(intervals[0].level, abs=0.025)
    assert (intervals[0].level >= 0.95) == (count >= 6)


def two(matrix, one, other, **columns):
    who = {"matrix": matrix, "threads": 2} | columns
    return (one, who | {"scheduler": "threads"}), (other, who | {"scheduler": "dask"})


def test_the_ratio_is_paired_by_round_and_corrected_for_the_other_comparisons(made_up):
    drifting = np.array([1.0, 2.0, 1.5, 3.0, 1.2])
    ratios = np.array([1.08, 1.12, 1.10, 1.05, 1.15])
    pair = two("M", list(drifting), list(drifting * ratios))
    alone = experiments.table(experiments.load(made_up(*pair)), "verdicts").iloc[0]
    assert (alone["A"], alone["Verdict"], alone["Rounds"]) == ("threads", "faster", 5)
    assert alone["B over A Low"] < alone["B over A Ratio"] == pytest.approx(1.0995, abs=1e-4)

    others = [row for index in range(30) for row in two(f"M{index}", near(1), near(1))]
    runs = experiments.load(made_up(*pair, *others, name="many"))
    among = experiments.table(runs, "verdicts").iloc[0]
    assert among["Verdict"] == "undecided" and among["More rounds"] > 0
    assert among["B over A Low"] < 1 < alone["B over A Low"]


def test_machines_are_never_compared(made_up):
    fast, slow = two("M", near(1), near(5))
    runs = experiments.load(made_up((near(2), {}), fast, name="a"), made_up(slow, name="b"))
    assert experiments.table(runs, "verdicts").empty
    assert np.isnan(experiments.table(runs).set_index("Scheduler").loc["dask", "Speed-up"])


def test_three_verdicts_and_speedups(made_up):
    runs = experiments.load(
        made_up(
            (near(4), {"matrix": "clear"}),
            *two("clear", near(2), near(2.5)),
            *two("overlap", [1, 2, 3, 4], [1.5, 2.5, 3, 4]),
            *two("tiny", [1.0] * 4, [1.01] * 4),
            *two("strict", [1.0] * 4, [1.01] * 4, margin=0.005),
            *two("few", [1, 1.01], [9, 9.01]),
            *two("shared", near(1), near(9), round=""),
            *two("wrong", near(1), near(2)),
            ("wrong result", {"matrix": "wrong", "scheduler": "threads", "threads": 2}),
            *two("crowded", near(1), near(9), kind="oversubscribed"),
        )
    )
    verdicts = experiments.table(runs, "winners").set_index("Matrix")
    assert verdicts["Verdict"].to_dict() == {
        "clear": "threads wins",
        "overlap": "threads: undecided against dask",
        "tiny": "threads: equivalent to dask",
        "strict": "threads wins",
        "few": "undecided: too few samples",
        "shared": "undecided: repetitions shared a process",
        "wrong": "",
        "crowded": "undecided: oversubscribed",
    }
    assert verdicts.loc["wrong", "Median (s) threads"] == "wrong result"
    summary = experiments.table(runs).query("Matrix == 'clear'")
    assert list(summary["Speed-up"]) == pytest.approx([1, 2, 1.6])
    assert list(summary["Efficiency"]) == pytest.approx([1, 1, 0.8])
    with pytest.raises(ValueError, match=r"unknown table 'f6'.*f5"):
        experiments.table(runs, "f6")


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
    assert (error["Elimination"], error["Error"]) == ("waiting-list", pytest.approx(-0.2))
    speedups = experiments.table(runs, "simulation-paper").iloc[0]
    assert list(speedups.iloc[3:6]) == pytest.approx([11.4 / 1.46, 10, 14.6 / 11.4])

    [panel] = [axes for axes in experiments.plot_scaling(runs).axes if "simul" in axes.get_title()]
    points = {
        (line.get_markerfacecolor() == "white", *point)
        for line in panel.lines
        if line.get_marker() == "^"
        for point in line.get_xydata().tolist()
    }
    curve = {(True, *point) for point in ((1, 1), (2, 2), (4, 4), (8, 6.4), (16, 10))}
    assert points == curve | {(False, 2, 1.6)}
