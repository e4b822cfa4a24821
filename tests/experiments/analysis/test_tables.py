"""The ranking and the other tables of any workload, on made-up samples whose answers are known."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import experiments
from experiments.analysis.cautions import cautions
from experiments.analysis.statistics import median_interval
from experiments.analysis.summary import summarise
from experiments.cli.main import main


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


def test_the_ratio_is_paired_by_round_and_owes_nothing_to_other_contests(made_up):
    drifting = np.array([1.0, 2.0, 1.5, 3.0, 1.2])
    ratios = np.array([1.09, 1.11, 1.10, 1.09, 1.11])
    pair = two("M", list(drifting), list(drifting * ratios))
    alone = experiments.table(experiments.load(made_up(*pair)), "verdicts").iloc[0]
    assert (alone["A"], alone["Verdict"], alone["Rounds"]) == ("threads", "faster", 5)
    assert alone["B over A Low"] < alone["B over A Ratio"] == pytest.approx(1.09996, abs=1e-4)

    others = [row for index in range(30) for row in two(f"M{index}", near(1), near(1))]
    runs = experiments.load(made_up(*pair, *others, name="many"))
    among = experiments.table(runs, "verdicts").iloc[0]
    assert among["B over A Low"] == alone["B over A Low"] > 1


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
        "few": "undecided: too few rounds",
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


def ranked(*directories):
    return experiments.table(experiments.load(*directories), "ranking")


def test_the_ranking_is_tidy_and_its_factors_multiply_back(made_up):
    drift = np.array([1.0, 2.0, 1.5, 3.0, 1.2, 1.1, 2.2, 1.7])
    wobble = np.exp([np.roll(np.linspace(-1, 1, 8), shift) for shift in range(4)])
    times = {"threads": 1.0, "openmp": 1.01, "dask": 1.5, "starpu": 1.04}
    scatter = (0.001, 0.001, 0.01, 0.2)
    rows = [
        (list(drift * ratio * noise**size), {"scheduler": name, "threads": 2, "remote_share": 0.25})
        for (name, ratio), noise, size in zip(times.items(), wobble, scatter, strict=True)
    ]
    runs = experiments.load(made_up(*rows, (near(3), {})))
    runs["task_seconds"] = 2 * runs["seconds"] / np.where(runs["scheduler"] == "dask", 1.25, 1.0)
    table = experiments.table(runs, "ranking").set_index("scheduler")
    assert table["verdict"].to_dict() == {
        "threads": "best",
        "openmp": "equivalent",
        "starpu": "undecided",
        "dask": "slower",
    }
    dask = table.loc["dask"]
    assert 1.4 < dask["low"] < dask["ratio"] < dask["high"] < 1.6
    assert list(dask[["scheduling", "scheduling_low", "scheduling_high"]]) == pytest.approx(
        [1.25] * 3
    )
    assert dask["in_tasks"] * dask["scheduling"] == pytest.approx(dask["seconds"])
    assert list(table.loc["threads", ["ratio", "low", "high", "remote_share"]]) == [1, 1, 1, 0.25]


@pytest.mark.parametrize(
    "column", [{"way": "coarse"}, {"cpus": "1"}, {"software": "s-2"}, {"machine": "m-2"}]
)
def test_what_differs_never_meets_or_is_pooled(made_up, column):
    fast, slow = two("M", near(1), near(5))
    directory = made_up(fast, (slow[0], slow[1] | column), (near(9), fast[1] | column))
    table = ranked(directory)
    assert list(table["scheduler"]) == ["dask", "threads"]
    assert table["ratio"].iloc[1] == pytest.approx(9 / 5)
    assert sorted(experiments.table(experiments.load(directory))["Median (s)"]) == [1, 5, 9]
    runs = experiments.load(directory)
    assert any(
        "coarser tasks: threads, dask" in one for one in cautions(runs, summarise(runs))
    ) == ("way" in column)


def test_two_files_put_end_to_end_give_no_winner(made_up):
    table = ranked(
        made_up(*two("M", near(1.3), near(1), planned=5), *two("M", near(1), near(1.3), planned=5))
    )
    assert list(table["verdict"]) == ["best", "undecided"] and table["ratio"].iloc[1] == 1
    assert table["low"].iloc[1] < 0.9 and table["high"].iloc[1] > 1.1
    runs = experiments.load(made_up(*two("M", near(1), near(1.3)), name="once"))
    twice = experiments.table(pd.concat([runs, runs]), "ranking").iloc[1]
    assert twice["verdict"] == "undecided" and "joined" in twice["why"]


def test_rounds_pair_only_within_an_invocation(made_up):
    fast, slow = two("M", near(1), near(5))
    table = ranked(made_up(fast, (slow[0], slow[1] | {"invocation": "later"})))
    assert list(table.iloc[1][["verdict", "why"]]) == [
        "undecided",
        "not measured in the same rounds",
    ]


def test_a_rival_that_left_early_is_judged_on_its_own_rounds(made_up):
    fast, slow = two("M", near(1) + near(4, 20), near(2))  # then the machine became slow
    table = ranked(made_up(fast, slow))
    assert list(table["scheduler"]) == ["threads", "dask"]
    assert list(table.iloc[1][["ratio", "verdict", "rounds"]]) == [pytest.approx(2), "slower", 5]


def test_a_machine_that_stays_busy_still_gives_a_verdict_and_says_so(made_up):
    table = ranked(made_up(*two("M", near(1), near(47), disturbed="true")))
    assert list(table.iloc[1][["verdict", "why"]]) == ["slower", "under other load"]


def test_a_speedup_is_paired_by_round_and_weak_scaling_has_its_own_efficiency(made_up):
    many = {"scheduler": "threads", "threads": 4}
    weak = {"matrix": "", "workload": "stencil:width=4*threads", "weak": "true"}
    runs = experiments.load(
        made_up(
            (near(4) + near(8, 20), {}), (near(2), many), (near(1), weak), (near(1.25), weak | many)
        )
    )
    table = experiments.table(runs).query("Threads == 4")
    assert list(table["Speed-up"]) == pytest.approx([2, 3.2])
    assert list(table["Speed-up low"]) == pytest.approx([2, 3.2])
    assert list(table["Efficiency"]) == pytest.approx([0.5, 0.8])
    [axes] = experiments.plot(runs, "scaling-weak").axes
    assert axes.get_ylabel() == "Weak-scaling efficiency (%)"
    assert axes.lines[0].get_xydata().ravel() == pytest.approx([1, 100, 4, 80])


def test_two_directories_are_compared_and_said_not_to_be_interleaved(made_up, capsys):
    a = made_up(*two("M", near(1), near(2)), (near(3), {}), name="a")
    b = made_up(*two("M", near(1.005), near(1)), (near(4), {}), name="b")
    table = experiments.compare(a, experiments.load(b))
    assert dict(zip(table["scheduler"], table["verdict"], strict=True)) == {
        "serial": "slower",
        "threads": "equivalent",
        "dask": "faster",
    }
    assert list(table["seconds_b"] / table["seconds_a"]) == pytest.approx(list(table["ratio"]))
    serial = table.iloc[0]
    peer = scipy.stats.ttest_ind(np.log(near(4)), np.log(near(3)), equal_var=False)
    assert list(serial[["low", "high"]]) == pytest.approx(np.exp(peer.confidence_interval()))
    assert "not interleaved" in table.attrs["cautions"][0] and not table["interleaved"].any()
    assert main(["compare", str(a), str(b)]) == 0
    assert "not interleaved" in capsys.readouterr().out
    assert main(["compare", str(a), str(made_up((near(1), {"matrix": "N"}), name="c"))]) == 2
    assert "no measured configuration in common" in capsys.readouterr().err
