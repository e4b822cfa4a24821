"""Statistics, tables and claims, on made-up samples whose answers are known."""

import numpy as np
import pytest
import scipy.stats

import experiments
from experiments.analysis.statistics import faster, median_interval, ratio_interval


def near(seconds, count=5):
    return list(seconds * (1 + 0.01 * np.linspace(-1, 1, count)))


@pytest.mark.parametrize("count", [3, 5, 6, 11, 30])
def test_the_medians_interval_covers_as_often_as_it_says(count):
    draws = np.random.default_rng(count).lognormal(size=(3000, count))  # whose median is 1
    intervals = [median_interval(list(row)) for row in draws]
    covered = np.mean([low <= 1 <= high for low, high, _ in intervals])
    assert covered == pytest.approx(intervals[0].level, abs=0.025)
    assert (intervals[0].level >= 0.95) == (count >= 6)


def test_the_ratios_interval_is_welchs():
    top, bottom = [2.0, 2.3, 2.1, 2.6], [1.0, 1.1, 0.98]
    welch = scipy.stats.ttest_ind(np.log(top), np.log(bottom), equal_var=False)
    assert ratio_interval(top, bottom)[:2] == pytest.approx(np.exp(welch.confidence_interval()))


def test_equal_rivals_seldom_get_a_winner():
    draws = np.random.default_rng(0).lognormal(0, 0.2, (1500, 2, 5))
    assert np.mean([faster(a, b) or faster(b, a) for a, b in draws]) < 0.06


def test_winners_ties_and_speedups(made_up):
    def two(matrix, one, other):
        who = {"matrix": matrix, "threads": 2}
        return (one, who | {"scheduler": "threads"}), (other, who | {"scheduler": "dask"})

    runs = experiments.load(
        made_up(
            (near(4), {"matrix": "clear"}),
            *two("clear", near(2), near(2.5)),
            *two("overlap", [1, 2, 3, 4], [1.5, 2.5, 3, 4]),
            *two("tiny", [1.0] * 4, [1.01] * 4),
            *two("few", [1, 1.01], [9, 9.01]),
            *two("wrong", near(1), near(2)),
            ("wrong result", {"matrix": "wrong", "scheduler": "threads", "threads": 2}),
        )
    )
    verdicts = experiments.table(runs, "winners").set_index("Matrix")
    expected = ["threads wins", "all tie", "all tie", "too few samples", ""]
    assert list(verdicts["Verdict"]) == expected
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
        (1.0, "measured", "cannot be told on this machine"),
        (2.0, "oversubscribed", "cannot be told on this machine"),
        (2.0, "simulated", "cannot be told on this machine"),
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
        (16, 1.03, 330, ["holds", "holds", "holds"]),
        (32, 1.5, 600, ["does not hold"] * 3),
        (2, 1.03, 330, ["holds", "cannot be told on this machine", "holds"]),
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
