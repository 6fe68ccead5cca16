"""Regression, its targets and the backward pass, against plain ridge solves on raw samples."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from voql_torch.core import Head, weighted_least_squares
from voql_torch.core.backward import Level, backward_pass
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.core.regression import Design, LeastSquares, whitener
from voql_torch.core.targets import Targets

S, A, RIDGE, DISCOUNT = 5, 3, 0.7, 0.9
END = torch.zeros(4, S, dtype=torch.float64)
# The shape of the dense features.
CLASSES = {"table": (S, 0), "state features": (S, 2), "pair features": (S, A, 4)}


def ridge_fit(rows, targets, weights):
    """By least squares on the rows stacked over √ridge·I, so without the normal equations."""
    root, d = np.sqrt(weights), rows.shape[1]
    stacked = np.concatenate([rows * root[:, None], np.sqrt(RIDGE) * np.eye(d)])
    return np.linalg.lstsq(stacked, np.concatenate([targets * root, np.zeros(d)]), rcond=None)[0]


def make_data(kind, seed=0):
    """Raw samples with their design. `phi` holds whole feature vectors. Some pairs have no sample."""
    shape, rng, n = CLASSES[kind], np.random.default_rng(seed), 40
    dense = rng.normal(size=shape) / 2
    blocks = dense if dense.ndim == 3 else np.einsum("sd,ab->sabd", dense, np.eye(A)).reshape(S, A, -1)
    phi = np.eye(S * A).reshape(S, A, -1) if kind == "table" else blocks
    x, a = rng.integers(S - 1, size=n), rng.integers(A, size=n)
    places, pair = np.unique(a * S + x, return_inverse=True)
    slots = np.full((S, A), -1)
    slots[places % S, places // S] = np.arange(len(places)) if kind == "table" else -1
    return SimpleNamespace(
        design=Design(*map(torch.tensor, (dense, slots, places % S, places // S))),
        phi=phi,
        rows=phi[x, a],
        pair=pair,
        reward=rng.uniform(0, 0.3, n),
        successor=rng.integers(S, size=n),
        goes_on=rng.random(n) < 0.8,
        weights=rng.uniform(0.5, 9, n),
        widths=rng.uniform(0, 0.6, (S, 2, A)),
        allowed=np.arange(A) != rng.integers(A + 2, size=(S, 1)),
    )


def make_targets(data, weights):
    """Treats each sample as a transition of its own."""
    share, order = weights / np.bincount(data.pair, weights)[data.pair], np.argsort(data.pair)
    parts = (
        np.bincount(data.pair, share * data.reward),
        np.bincount(data.pair, share * data.reward**2),
        np.unique(data.pair[order], return_index=True)[1],
        data.successor[order],
        (share * data.goes_on)[order],
        (share * data.goes_on * data.reward)[order],
    )
    return Targets(*map(torch.tensor, parts), DISCOUNT)


def make_regression(data, weights):
    return LeastSquares(data.design, torch.tensor(np.bincount(data.pair, weights)), RIDGE)


def make_level(data, optimism, bounds):
    both = data.weights, np.ones(len(data.pair))
    weighted, plain = (make_regression(data, weights) for weights in both)
    targets = tuple(make_targets(data, weights) for weights in both)
    prior, terms = bounds.prior[:, None].expand(S, 4, A), optimism.terms(torch.tensor(data.widths))
    return Level([weighted, plain, plain, plain], targets, prior, terms, torch.tensor(data.allowed))


def plain_backward_pass(levels, optimism, bounds, second_moment):
    """Each level's five fits, (H, S, 5, A)."""
    prior, lowest, highest = (x.numpy() for x in (bounds.prior, bounds.lowest, bounds.highest))
    values, fits, eps = np.zeros((4, S)), [], optimism.epsilon
    for data in reversed(levels):
        ones = np.ones(len(data.pair))
        y = data.reward + DISCOUNT * data.goes_on * values[:, data.successor]
        theta = [ridge_fit(data.rows, y[j] - prior[j], ones if j else data.weights) for j in range(4)]
        fit = [prior[j] + data.phi @ theta[j] for j in range(4)]
        residual = y[0] - prior[0] - data.rows @ theta[0]
        root = {"optimistic": y[0], "over_optimistic": y[1], "residual": residual}[second_moment]
        fits.append(np.stack([*fit, data.phi @ ridge_fit(data.rows, root**2, ones)], 1))

        b1, b2 = optimism.optimistic * data.widths[:, 0], optimism.outer * data.widths[:, 1]
        added = [b1, 2 * b1 + b2, -b2]
        if optimism.soft_caps is not None:
            outer = 2 * b1 + optimism.outer * data.widths[:, 1] ** 2
            shares = zip((b1, outer, outer), optimism.soft_caps, fit, strict=False)
            added = [np.minimum(share, 1) * (cap - fitted) for share, cap, fitted in shares]
        q = np.stack([fit[0] + added[0] + eps, fit[1] + added[1] + 3 * eps, fit[2] + added[2] - eps, fit[3]])
        values = np.where(data.allowed, q.clip(lowest[:, None, None], highest[:, None, None]), -np.inf).max(2)
    return np.stack(fits[::-1])


def read(heads, levels):
    return np.stack([heads(data.design.dense, h, data.design.slots) for h, data in enumerate(levels)])


def make_bounds(prior):
    return Bounds(*torch.tensor([prior, [0.0] * 4, [1.0, 2.0, 1.0, 1.0]], dtype=torch.float64))


def test_weighted_least_squares_by_hand():
    """(1·2 + 3·6)/(1 + 3 + ridge)."""
    fit = weighted_least_squares(torch.ones(2, 1), torch.tensor([2.0, 6.0]), torch.tensor([1.0, 3.0]))
    assert fit.tolist() == pytest.approx([4.0])


def test_weighted_least_squares_fits_many_targets_and_the_whitener_inverts_the_gram_matrix():
    rng = np.random.default_rng(0)
    rows, targets, weights = rng.normal(size=(30, 4)), rng.normal(size=(2, 30)), rng.uniform(0, 5, 30)
    found = weighted_least_squares(*map(torch.tensor, (rows, targets, weights)), RIDGE)
    assert_allclose(found, [ridge_fit(rows, y, weights) for y in targets])
    inverse = whitener(torch.tensor(rows), torch.tensor(weights), RIDGE).numpy()
    assert_allclose(
        inverse @ (RIDGE * np.eye(4) + rows.T * weights @ rows) @ inverse.T, np.eye(4), atol=1e-12
    )


@pytest.mark.parametrize("kind", CLASSES)
def test_a_fit_to_the_pairs_means_equals_a_ridge_on_the_samples(kind):
    data = make_data(kind)
    design, means = data.design, make_targets(data, data.weights).reward
    fit, means = make_regression(data, data.weights), means[None]
    found = design.predict(fit.solve(means)) if design.blocks else design.spread(fit.table_share * means)
    assert_allclose(found[0].T, data.phi @ ridge_fit(data.rows, data.reward, data.weights), atol=1e-12)


def test_shared_action_weights_are_a_ridge_regression_on_joint_features():
    generator, share = torch.Generator().manual_seed(0), 0.2
    dense, targets, weights = (torch.rand(s, generator=generator).double() for s in ((30, 4), (2, 30), (30,)))
    state, action = torch.arange(30), torch.arange(30) // 12
    design = Design(dense, torch.zeros(30, 4).long(), state, action)
    weight = LeastSquares(design, weights, RIDGE, share).solve(targets)

    own = torch.nn.functional.one_hot(action, 4)[:, :, None] * dense[:, None]
    joint = torch.cat([(1 - share**2) ** 0.5 * dense, share * own.flatten(1)], 1)
    gram = joint.T @ (weights[:, None] * joint) + RIDGE * torch.eye(20)
    theta = torch.linalg.solve(gram, joint.T @ (weights * targets).T).T
    expected = (1 - share**2) ** 0.5 * theta[:, None, :4] + share * theta[:, 4:].view(2, 4, 4)
    torch.testing.assert_close(weight, expected, rtol=1e-5, atol=1e-6)


def test_targets_are_weighted_means_over_each_pairs_samples():
    data, values = make_data("table"), np.random.default_rng(1).random((2, S))
    targets = make_targets(data, data.weights)
    y = data.reward + DISCOUNT * data.goes_on * values[:, data.successor]
    for power, function in ((1, targets.mean), (2, targets.mean_square)):
        own = [data.pair == pair for pair in range(data.pair.max() + 1)]
        expected = [np.average(y[:, i] ** power, axis=1, weights=data.weights[i]) for i in own]
        assert_allclose(function(torch.tensor(values)).T, expected)


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize(
    ("soft_caps", "prior", "second_moment"),
    [
        (None, [0.0] * 4, "optimistic"),
        (None, [0.0] * 4, "over_optimistic"),
        ((1.0, 2.0, 0.0), [1.0, 1.0, 0.1, 0.1], "residual"),
    ],
)
def test_the_backward_pass_equals_a_plain_loop(kind, soft_caps, prior, second_moment):
    optimism, bounds = Optimism(2.0, 0.3, 0.01, soft_caps), make_bounds(prior)
    levels = [make_data(kind, seed) for seed in range(4)]
    heads, _ = backward_pass(
        [make_level(data, optimism, bounds) for data in levels], END, bounds, second_moment
    )
    assert_allclose(
        read(heads, levels), plain_backward_pass(levels, optimism, bounds, second_moment), atol=1e-10
    )


@pytest.mark.parametrize("kind", ["table", "state features"])
@pytest.mark.parametrize("soft_caps", [None, (1.0, 2.0, 0.0)])
def test_with_pooled_data_the_pass_ends_early_and_loses_little(kind, soft_caps):
    optimism, bounds, data = Optimism(0.1, 0.1, 0.0, soft_caps), make_bounds([0.0] * 4), make_data(kind)
    expected = plain_backward_pass([data] * 70, optimism, bounds, "residual")
    levels = [make_level(data, optimism, bounds)] * 70
    assert_allclose(
        read(backward_pass(levels, END, bounds, "residual")[0], [data] * 70), expected, atol=1e-10
    )

    heads, _ = backward_pass(levels, END, bounds, "residual", tolerance=1e-4)
    depth = len(heads.weight)
    assert depth < 40
    found = read(heads, [data] * depth)
    assert_allclose(found, expected[-depth:], atol=1e-10)
    settling = [head for head in Head if head != Head.OVER_OPTIMISTIC]
    assert_allclose(found[0][:, settling], expected[0][:, settling], atol=1e-3)


def test_the_losses_are_mean_squared_errors_over_the_distinct_pairs():
    optimism, bounds, data = Optimism(1.0, 1.0), make_bounds([0.0] * 4), make_data("pair features")
    _, losses = backward_pass([make_level(data, optimism, bounds)], END, bounds, "optimistic")
    fit = data.rows @ ridge_fit(data.rows, data.reward, np.ones(len(data.pair)))
    by_pair = np.bincount(data.pair, (fit - data.reward) ** 2) / np.bincount(data.pair)
    assert float(losses[Head.GREEDY]) == pytest.approx(by_pair.mean())
