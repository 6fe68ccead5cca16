"""The elliptical and ensemble oracles, and what all three share."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from voql_torch import VOQLError
from voql_torch.bonus import BonusOracle, EllipticalBonus, EnsembleBonus, SubsamplingBonus
from voql_torch.bonus.base import derived_seed, draws

ORACLES = [EllipticalBonus, EnsembleBonus, SubsamplingBonus]


def make_data(n=40, d=4):
    """Features, weights and queries."""
    rng = np.random.default_rng(0)
    return tuple(
        map(torch.tensor, (rng.normal(size=(n, d)), rng.uniform(0.2, 9, n), rng.normal(size=(9, d))))
    )


def fitted(oracle, *data):
    oracle.fit(*data)
    return oracle


@pytest.mark.parametrize("weighted", [False, True])
def test_the_elliptical_width_is_the_norm_under_the_inverse_gram_matrix(weighted):
    rows, weights, queries = make_data()
    gram = 0.3 * torch.eye(4).double() + rows.T * (weights if weighted else 1) @ rows
    oracle = fitted(EllipticalBonus(), rows, weights if weighted else None, 0.3)
    assert_allclose(oracle.width(queries), (queries @ gram.inverse() @ queries.T).diagonal().sqrt())


@pytest.mark.parametrize("sigma", [None, 0.2])
@pytest.mark.parametrize("point", [torch.tensor([[0.6, 0.8]]), torch.tensor([3])], ids=["linear", "table"])
def test_the_elliptical_width_falls_as_sigma_over_root_n(sigma, point):
    for n in (1, 16, 400):
        weights = None if sigma is None else torch.full((n,), sigma**-2)
        oracle = fitted(EllipticalBonus(), point.repeat_interleave(n, 0), weights, 1e-4)
        assert float(oracle.width(point)) == pytest.approx((sigma or 1) / n**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("oracle", "tolerance"),
    [(EllipticalBonus(), 1e-9), (EnsembleBonus(4000), 0.05), (SubsamplingBonus(oversampling=1e6), 1e-9)],
)
def test_a_table_gives_unseen_indices_the_prior(oracle, tolerance):
    oracle.fit(torch.tensor([0, 2, 2]), torch.tensor([0.75, 1.0, 2.75]), 0.25)
    assert_allclose(oracle.width(torch.tensor([0, 2, 1, -1, 3, 99])), [1, 0.5, 2, 2, 2, 2], rtol=tolerance)


def test_a_linear_ensemble_tends_to_the_elliptical_width():
    rows, weights, queries = make_data()
    exact = fitted(EllipticalBonus(), rows, weights, 30.0).width(queries)

    def error(members):
        ensembles = [fitted(EnsembleBonus(members, 0, seed), rows, weights, 30.0) for seed in range(8)]
        return float(torch.stack([e.width(queries) / exact - 1 for e in ensembles]).square().mean().sqrt())

    for members in (16, 256, 4096):
        assert error(members) == pytest.approx((2 * members) ** -0.5, rel=0.4)


def test_each_nonlinear_member_is_its_own_ridge_solve():
    (rows, weights, queries), members, hidden, ridge = make_data(), 3, 5, 0.3
    oracle = fitted(EnsembleBonus(members, hidden, seed=7), rows, weights, ridge)
    generator = torch.Generator().manual_seed(7)
    shapes = (4, members * hidden), (4, members), (members, hidden)
    layers, linear_prior, output_prior = (torch.randn(s, generator=generator).double() for s in shapes)
    noise = draws(torch.randn, derived_seed(7, 1), 0, len(rows), members).double()
    for m, layer in enumerate(layers.split(hidden, 1)):
        own, asked = (torch.cat([x, (x @ layer).relu() / hidden**0.5], 1) for x in (rows, queries))
        prior = torch.cat([linear_prior[:, m], output_prior[m]]) / ridge**0.5
        gram = ridge * torch.eye(4 + hidden).double() + own.T * weights @ own
        step = torch.linalg.solve(gram, own.T * weights @ (noise[:, m] / weights.sqrt() - own @ prior))
        assert_allclose(oracle(queries)[:, m], asked @ (prior + step), atol=1e-9)


def test_hidden_units_see_novelty_that_the_ellipse_cannot():
    """To a linear class, −φ is as well known as φ."""
    point = torch.tensor([[0.6, 0.8]])
    both = torch.cat([point, -point])
    linear, nonlinear = (fitted(EnsembleBonus(64, h), point.repeat(400, 1)).width(both) for h in (0, 8))
    assert linear[1] == pytest.approx(linear[0])
    assert nonlinear[1] > 5 * nonlinear[0]


@pytest.mark.parametrize("make", ORACLES)
def test_a_fit_depends_on_its_arguments_alone(make):
    rows, weights, queries = make_data()
    before = torch.get_rng_state()
    reused = fitted(fitted(make(), queries, None, 2.0), rows, weights, 0.5)
    assert isinstance(reused, BonusOracle)
    assert torch.equal(reused.width(queries), fitted(make(), rows, weights, 0.5).width(queries))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("oracle", [EllipticalBonus(), EnsembleBonus(4000, 0), SubsamplingBonus()])
def test_no_data_gives_the_prior_width(oracle):
    oracle.fit(torch.zeros(0, 2), None, 0.25)
    assert float(oracle.width(torch.tensor([[3.0, 4.0]]))) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("make", ORACLES)
def test_bad_input_is_refused(make):
    eye = torch.eye(2)
    for message, *arguments in [
        ("floats", torch.ones(2), None, 1.0),
        ("indices from 0", torch.tensor([0, -1]), None, 1.0),
        ("as many weights", eye, torch.ones(3), 1.0),
        ("ridge", eye, None, 0.0),
        ("finite", eye * torch.nan, None, 1.0),
        ("negative", eye, -torch.ones(2), 1.0),
    ]:
        with pytest.raises(VOQLError, match=message):
            make().fit(*arguments)
    with pytest.raises(RuntimeError, match="call fit"):
        make().width(eye)


def test_bad_settings_are_refused():
    with pytest.raises(VOQLError, match="members"):
        EnsembleBonus(members=0)
    with pytest.raises(VOQLError, match="oversampling"):
        SubsamplingBonus(oversampling=0)


def test_an_ensemble_with_targets_doubts_a_bend_that_the_ellipse_cannot_see():
    x = torch.linspace(-1, 1, 200, dtype=torch.float64)
    rows, weights = torch.stack([x, torch.ones_like(x)], 1), torch.full_like(x, 1e4)
    straight, bent = (
        fitted(EnsembleBonus(64, 3), rows, weights, 1.0, y).width(rows).mean() for y in (x, (6 * x).sin())
    )
    ellipse = fitted(EllipticalBonus(), rows, weights, 1.0).width(rows).mean()
    assert straight < 3 * ellipse
    assert bent > 30 * ellipse
