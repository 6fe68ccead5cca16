import math

import numpy as np
import pytest
from scipy import stats

from bench import intervals


def test_one_task_gets_welchs_interval():
    base, candidate = [0.2, 0.5, 0.3], [0.6, 0.9, 0.4, 1.0, 0.7]
    welch = stats.ttest_ind(candidate, base, equal_var=False).confidence_interval()
    value, *ends = intervals.difference([base], [candidate])
    assert value == pytest.approx(0.72 - 1 / 3)
    assert ends == pytest.approx(list(welch), abs=0.01)


def test_a_mean_gets_students_interval_and_each_task_counts_the_same():
    seeds = [0.2, 0.5, 0.3]
    student = stats.ttest_1samp(seeds, 0).confidence_interval()
    assert intervals.mean([seeds])[1:] == pytest.approx(list(student), abs=0.01)
    with_constant = intervals.mean([seeds, [1.0] * 9])
    assert with_constant == pytest.approx([(1 + x) / 2 for x in (1 / 3, *student)], abs=0.01)


def test_a_single_seed_gets_the_other_sides_prediction_interval():
    base = [0.2, 0.5, 0.3]
    margin = 4.303 * np.std(base, ddof=1) * math.sqrt(1 + 1 / 3)
    assert intervals.difference([base], [[1 / 3]]) == pytest.approx((0, -margin, margin), abs=0.02)
    assert math.isnan(intervals.difference([[0.2], base], [[0.9], base]).low)


def test_seeds_that_all_agree_leave_no_width():
    assert intervals.difference([[0.1] * 3], [[0.1] * 3]) == (0, 0, 0)


@pytest.mark.parametrize("seeds", [(3, 3), (3, 1)])
def test_one_comparison_in_twenty_of_a_learner_with_itself_shows_a_difference(seeds, monkeypatch):
    monkeypatch.setattr(intervals, "RESAMPLES", 500)
    rng, spreads = np.random.default_rng(0), np.array([[0.05], [0.1], [0.1], [0.2]])
    found = [intervals.difference(*(rng.normal(0, spreads, (4, n)) for n in seeds)) for _ in range(600)]
    assert 0.02 < np.mean([low > 0 or high < 0 for _, low, high in found]) < 0.08


def test_a_task_with_one_seed_is_taken_to_vary_as_the_others_do():
    seeds = [0.2, 0.5, 0.3]
    margin = 4.303 * np.std(seeds, ddof=1) * math.sqrt(1 + 1 / 3) / 2
    assert intervals.mean_of_uneven([seeds, [2 / 3]]) == pytest.approx(
        (0.5, 0.5 - margin, 0.5 + margin), abs=0.01
    )
    assert intervals.mean_of_uneven([seeds]) == intervals.mean([seeds])
    assert math.isnan(intervals.mean_of_uneven([[0.2], [0.9]]).low)
