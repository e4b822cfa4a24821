"""The method's error rate and power, in seeded simulations of whole suites."""

import itertools

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from experiments.analysis.statistics import count_needed, mean_interval, sequence_radius
from experiments.analysis.verdicts import EQUIVALENT, FASTER, UNDECIDED, judge
from experiments.suites.file import MARGIN, PRECISION
from experiments.suites.plan import REPEAT


def suite(random, times, precision=PRECISION, rounds=80):
    """Return the comparisons of schedulers with these true times, stopped as a campaign stops.

    The machine drifts by 15% from round to round, each process has an offset of 3%, and each run
    has noise of 1%, with a rare delay of about 10%.
    """
    shape = rounds, len(times)
    logs = random.normal(0, 0.15, (rounds, 1)) + random.normal(0, 0.03, shape)
    logs += random.normal(0, 0.01, shape)
    logs += random.exponential(0.1, shape) * (random.random(shape) < 0.03)
    samples = np.asarray(times) * np.exp(logs)
    pairs = list(itertools.combinations(range(len(times)), 2))
    for count in range(REPEAT, rounds + 1):
        ratios = (samples[:count, b] / samples[:count, a] for a, b in pairs)
        found = [judge(own, REPEAT, MARGIN, len(pairs)) for own in ratios]
        if precision is None or all(one.settled(precision) for one in found):
            break
    return found


@pytest.mark.parametrize(
    ("schedulers", "precision", "suites"),
    [(2, PRECISION, 400), (3, PRECISION, 100), (6, None, 300)],
)
def test_equal_schedulers_seldom_get_a_winner(schedulers, precision, suites):
    random = np.random.default_rng(schedulers)
    found = [suite(random, [1] * schedulers, precision) for _ in range(suites)]
    assert np.mean([any(one.verdict == FASTER for one in each) for each in found]) <= 0.05
    if precision:
        assert np.mean([one.verdict == EQUIVALENT for each in found for one in each]) > 0.9


@pytest.mark.parametrize("times", [[1, 1.1], [1, 1.1, 1]])
def test_a_difference_of_a_tenth_is_found(times):
    random = np.random.default_rng(len(times))
    found = [suite(random, times)[0] for _ in range(100)]
    assert np.mean([one.verdict == FASTER and one.ratio > 1 for one in found]) >= 0.8


def test_the_planned_rounds_get_students_interval_at_half_the_error():
    values = [0.1, 0.3, 0.15, 0.22, 0.18]
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval(0.975)
    assert mean_interval(values, 5, 0.05) == pytest.approx(expected)


def test_the_sequence_ends_where_the_mixed_likelihood_ratio_is_one_over_the_error():
    count, error = 12, 0.01
    statistic = sequence_radius(1.0, count, error) * count**0.5

    def density(effect):
        likelihood = scipy.stats.nct.pdf(statistic, count - 1, effect * count**0.5)
        return likelihood * scipy.stats.norm.pdf(effect, scale=2)

    mixed = scipy.integrate.quad(density, -1, 8)[0]
    assert mixed / scipy.stats.t.pdf(statistic, count - 1) == pytest.approx(1 / error, rel=1e-3)


def test_the_forecast_of_more_rounds_is_just_enough():
    needed = count_needed(0.05, 0.02, 5, 0.01)
    assert sequence_radius(0.05, needed, 0.005) <= 0.02 < sequence_radius(0.05, needed - 1, 0.005)
    ratios = np.exp(0.04 + 0.05 * np.array([1, -1] * 200))
    first = judge(ratios[:4], 4, MARGIN, 3)
    assert first.verdict == judge(ratios[: 4 + first.more // 2], 4, MARGIN, 3).verdict == UNDECIDED
    assert judge(ratios[: 4 + first.more], 4, MARGIN, 3).verdict == FASTER
