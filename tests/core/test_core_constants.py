"""The parameter table, the variance estimates and the switch, on numbers that can be checked by hand."""

from dataclasses import replace
from math import log, sqrt

import pytest
import torch
from paper.reference import Parameters
from pytest import approx

from voql_torch.core import PaperConstants, paper_sigma_bar, paper_variance, should_switch, sigma_bar
from voql_torch.core.variance import borrow_variance

SMALL = PaperConstants(log_n=10.0, log_nb=20.0, episodes=25, horizon=4, delta=0.013)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_beta_1_is_about_200_at_the_size_of_a_small_problem():
    constants = PaperConstants(*PaperConstants.linear_class_sizes(8, 10**4, 10), episodes=10**4, horizon=10)
    assert constants.beta_1(1) == approx(200, rel=0.02)
    assert constants.beta_1(1) < constants.beta_2(1) < constants.beta_bar(1)


def test_hand_numbers():
    assert SMALL.alpha == approx(0.1)
    assert SMALL.delta_th == approx(1e-4)
    # (2·log 1000 + 2)(log 800 + 2) = 137.35, and log(137.35/1e-4) = 14.133.
    assert SMALL.upsilon**2 == approx(20 + 14.133, abs=1e-3)
    assert SMALL.iota**2 == approx(9 * (30 + 14.133), abs=1e-2)
    assert SMALL.beta_1(7) ** 2 == approx(162 * SMALL.upsilon**2)
    assert SMALL.beta_2(7) ** 2 == approx(90 * SMALL.iota_dot**2)
    assert SMALL.ridge == 0.25
    assert PaperConstants.linear_class_sizes(4, 5, 2) == approx(
        (4 * log(81), 16 * log(1 + 2 * 4 * log(81) * 6400))
    )


def test_beta_bar_follows_its_equation_and_not_the_table():
    constants = replace(SMALL, value_bound=2.0)
    assert constants.beta_bar(1) ** 2 == approx(8 * 31 * constants.iota_prime**2)


@pytest.mark.parametrize("scale", [1.0, 0.01])
def test_every_constant_matches_the_transcription(scale):
    c = replace(SMALL, value_bound=3.0, lam=2.0, epsilon=0.05, scale=scale)
    p = Parameters(d=6, H=4, T=25, log_n=10, log_nb=20, delta=0.013, scale=scale, eps=0.05, lam=2, L=3)
    assert (c.ridge, scale * c.iota, scale * sqrt(c.upsilon)) == approx((p.ridge, p.iota, p.root_upsilon))
    for t in (1, 17):
        for name in ("beta_1", "beta_2", "beta_bar"):
            assert c.multiplier(getattr(c, name)(t)) == approx(sqrt(getattr(p, name)(t) ** 2 + p.lam))
        assert c.threshold(t, c.eluder_bound(6)) == approx(p.u(t))


def test_the_threshold_falls_as_one_over_root_t_and_keeps_its_ratio_to_the_bonuses():
    floor = SMALL.horizon * SMALL.delta
    first = SMALL.threshold(1, 9.0) - floor
    assert SMALL.threshold(100, 9.0) - floor == approx(first / 10)
    scaled = replace(SMALL, scale=0.01)
    assert (scaled.threshold(1, 9.0) - floor) / scaled.multiplier(5.0) == approx(
        first / SMALL.multiplier(5.0)
    )


def test_paper_variance_and_its_clamps():
    c = replace(SMALL, epsilon=0.01, value_bound=2.0)
    radius = sqrt(c.beta_bar(2) ** 2 + 1) + 4 * sqrt(c.beta_2(2) ** 2 + 1)
    parts = tensor(0.5, 0.0, 0.5), tensor(0.5, 0.5, 0.5), tensor(0.1 / radius, 0.0, 1.0)
    assert paper_variance(*parts, c, 2).tolist() == approx([0.25 + 0.1 + 0.06, 0, 4])
    assert paper_variance(*parts, c, 1).tolist() == [4, 4, 4]


def test_each_term_of_paper_sigma_bar_can_lead():
    c = replace(SMALL, scale=0.5)
    found = paper_sigma_bar(tensor(0.25, 0, 0, 0, 0), tensor(0, 0, 0.5, 0, -1), tensor(0, 0, 0, 4, 0), c)
    assert found.tolist() == approx([0.5, 0.1, c.iota / 2, 2 * (sqrt(c.upsilon) + c.iota), 0.1])


def test_each_term_of_the_default_sigma_bar_can_lead():
    variance, gap = tensor(0.04, 9, -1, 0, 0), tensor(0, 0, -1, 0.25, 9)
    found = sigma_bar(variance, gap, torch.full((5,), 0.5), gap_weight=0.4, alpha=0.01)
    assert found.tolist() == approx([0.2, 0.5, 0.01, 0.1, 0.2])


def test_variance_is_borrowed_only_within_a_state():
    variance, count, state = tensor(0.0, 0.2, 0.05), tensor(3, 10, 1), torch.tensor([1, 1, 0])
    assert borrow_variance(variance, count, state, 1.0).tolist() == approx([0.05, 0.2, 0.05])
    assert borrow_variance(variance, count, state, 0.0).tolist() == approx([0, 0.2, 0.05])


def test_a_quiet_state_of_a_table_borrows_the_mean_variance():
    count, state = tensor(3, 10, 1), torch.tensor([1, 1, 0])
    borrowed = borrow_variance(tensor(0.0, 0.24, 0.0), count, state, 1.0, table=True)
    assert borrowed.tolist() == approx([0.24 / 4, 0.24, 0.08 / 2])
    assert not borrow_variance(tensor(0.0, 0.0, 0.0), count, state, 1.0, table=True).any()


def test_the_switch_is_strict_and_holds():
    assert not should_switch(0.5, 0.75, 0.25)
    assert should_switch(0.5, 1.0, 0.25)
    assert should_switch(0.5, 0.5, 0.25, switched=True)
    batch = should_switch(tensor(0.5, 0.5, 0.5), tensor(1, 0.6, 0.6), 0.25, torch.tensor([0, 0, 1]).bool())
    assert batch.tolist() == [True, False, True]
