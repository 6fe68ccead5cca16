import itertools

import numpy as np
import pytest

from voql_torch import VOQLError
from voql_torch.runs.statistics import bootstrap_interval, interquartile_mean


@pytest.mark.parametrize(
    ("values", "expected"),
    [([7], 7), ([1, 2, 6], 3), ([100, 2, -50, 4], 3), ([9, 1, 2, 3, -9], 2), ([0, 0, 1, 2, 3, 6, 99, 99], 3)],
)
def test_the_outer_quarters_do_not_count(values, expected):
    assert interquartile_mean(values) == expected


def test_each_column_is_trimmed_by_itself():
    assert interquartile_mean([[0, 9], [1, 1], [3, -9], [9, 5]]).tolist() == [2, 3]


def test_the_interval_is_that_of_all_resamples():
    values = [0.0, 1.0, 3.0, 7.0, 20.0]
    exact = sorted(sum(sorted(draw)[1:4]) / 3 for draw in itertools.product(values, repeat=5))
    low, high = bootstrap_interval(values, confidence=0.8, resamples=5000)
    assert exact[int(0.08 * len(exact))] <= low <= exact[int(0.12 * len(exact))]
    assert exact[int(0.88 * len(exact))] <= high <= exact[int(0.92 * len(exact))]


def test_whole_runs_are_resampled():
    values = np.random.default_rng(0).normal(size=(8, 1)) + np.array([0, 10])
    low, high = bootstrap_interval(values)
    np.testing.assert_allclose([low[1], high[1]], [low[0] + 10, high[0] + 10])


def test_no_runs_are_refused():
    with pytest.raises(VOQLError, match="at least one run"):
        bootstrap_interval([])
