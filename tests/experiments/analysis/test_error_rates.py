"""How often the verdicts err, in seeded simulations with a look after every round."""

import math

import numpy as np
import pytest

from experiments.analysis.contest import SLOWER, standing
from experiments.analysis.ranking import open_configurations, ranking
from experiments.analysis.replication import runs_per_process, variance_ratio
from experiments.analysis.rounds import Samples
from experiments.analysis.sequential import critical_value, typical


def one_round(random, number, truth, turns=1, noise=0.08, delayed=0.0, planned=None):
    """The machine drifts by 15% from turn to turn, and each process has an offset of 2%.

    This share of the runs of the last rival alone take 2 to 10 times as long.
    """
    logs = np.log(list(truth.values())) + random.normal(0, 0.02, len(truth))
    logs = logs + random.normal(0, 0.15, (turns, 1)) + random.normal(0, noise, (turns, len(truth)))
    logs[:, -1] += (random.random(turns) < delayed) * np.log(random.uniform(2, 10, turns))
    common = {"workload": "w", "threads": 2, "status": "ok", "round": number, "planned": planned}
    return [
        common | {"scheduler": name, "configuration": name, "turn": turn, "seconds": seconds}
        for turn, times in enumerate(np.exp(logs).tolist())
        for name, seconds in zip(truth, times, strict=True)
    ]


def looks(random, truth, rounds, **more):
    """Yield the standing after each round from the third."""
    rows = {name: [] for name in truth}
    for number in range(rounds):
        for row in one_round(random, number, truth, **more):
            rows[row["scheduler"]].append(row)
        if number >= 2:
            yield standing([Samples.of(own) for own in rows.values()], margin=0.05)


def statistics(seed, series=20_000, length=200):
    """Return the numbers of values from 3 up, and Student's statistic of each series at each."""
    values, counts = (
        np.random.default_rng(seed).normal(size=(series, length)),
        np.arange(1, length + 1),
    )
    means = values.cumsum(1) / counts
    squares = ((values**2).cumsum(1) - counts * means**2)[:, 2:]
    return counts[2:], means[:, 2:] / np.sqrt(squares / (counts * (counts - 1))[2:])


@pytest.mark.parametrize("tail", [0.025, 0.0025])
def test_the_bound_is_crossed_at_some_look_nearly_as_often_as_allowed(tail):
    counts, values = statistics(1)
    bounds = [critical_value(int(count), tail) for count in counts]
    assert 0.5 * 2 * tail < (np.abs(values) > bounds).any(1).mean() < 2 * tail


def test_the_bound_is_narrower_than_a_confidence_sequence_tuned_to_the_same_rounds():
    def mixture(count, error, prior):  # Wang and Ramdas, arXiv:2310.03722
        bound = (error**2 * prior / (count + prior)) ** (1 / count)
        room = bound * (count + prior) - prior
        return math.sqrt((count - 1) * (count + prior) * (1 - bound) / room)

    for count in (15, 20, 25, 30):
        best = min(mixture(count, 0.005, prior) for prior in (0.25, 0.5, 1, 2))
        assert critical_value(count, 0.0025) < best


@pytest.mark.parametrize(
    ("rivals", "contests", "rounds", "more"),
    [
        (2, 300, 30, {}),
        (2, 200, 30, {"planned": 30}),
        (2, 200, 30, {"delayed": 0.05}),
        (2, 100, 20, {"delayed": 0.05, "turns": 6}),
        (5, 100, 20, {}),
    ],
)
def test_equal_rivals_are_seldom_called_slower_at_any_look(rivals, contests, rounds, more):
    random, truth = np.random.default_rng(rivals), dict.fromkeys("abcde"[:rivals], 1.0)
    wrong = sum(
        any(SLOWER in look.verdicts for look in looks(random, truth, rounds, **more))
        for _ in range(contests)
    )
    assert wrong <= 0.05 * contests


def test_the_intervals_hold_together_although_the_best_is_chosen_from_the_data():
    random, truth = np.random.default_rng(3), {"a": 1, "b": 1, "c": 1.02, "d": 1.5}
    times = list(truth.values())

    def misses(look):
        ratios = zip(look.ratios, times, strict=True)
        return any(not one.low <= time / times[look.best] <= one.high for one, time in ratios)

    assert sum(any(map(misses, looks(random, truth, 20))) for _ in range(100)) <= 7


def test_ten_per_cent_is_found_in_spite_of_delays_to_the_faster_side():
    random, truth = np.random.default_rng(4), {"slow": 1.1, "fast": 1.0}
    tries = (looks(random, truth, 12, turns=6, delayed=0.05) for _ in range(40))
    assert sum(any(look.verdicts[0] == SLOWER for look in own) for own in tries) >= 32


def test_only_far_outliers_are_set_aside():
    values = np.random.default_rng(5).normal(size=(1000, 20))
    assert sum(not typical(row).all() for row in values) <= 15
    values[:, :3] += 30
    assert all(not typical(row)[:3].any() for row in values)
    values[:, :10] = values[:, 10:] + 30  # half of the time is not rare
    assert all(typical(row).sum() >= 15 for row in values)


def test_rounds_go_to_the_open_comparisons_until_all_are_decided():
    random, truth = np.random.default_rng(6), {"a": 1, "b": 1, "c": 1.3, "d": 2.6}
    rows, wanted = [], set(truth)
    for number in range(100):
        if wanted:
            rows += one_round(random, number, {name: truth[name] for name in sorted(wanted)}, 6)
            wanted = open_configurations(rows, 0.05)
    table = ranking(rows).set_index("scheduler")
    assert not wanted and sorted(table["verdict"]) == ["best", "equivalent", "slower", "slower"]
    assert table.loc["d", "rounds"] <= 5 < table.loc["b", "rounds"]
    assert "d" in open_configurations(rows, 0.05, accuracy=0.05)


def test_a_process_gives_more_runs_the_dearer_it_is_and_the_more_alike_processes_are():
    random, truth = np.random.default_rng(7), {"a": 1, "b": 1}
    rows = [row for k in range(200) for row in one_round(random, k, truth, 8, noise=0.04)]
    assert variance_ratio(rows) == pytest.approx((0.02 / 0.04) ** 2, rel=0.4)
    assert runs_per_process(0.25, 4, 0.25) == 8  # Kalibera and Jones: √(4 / 0.25 / 0.25)
    assert runs_per_process(0.25, 4, 0.25, budget_seconds=40) < 8
    assert runs_per_process(0.25, 4, 60) == 1
