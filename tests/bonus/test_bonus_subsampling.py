"""Algorithm 2."""

import itertools
from math import log

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from voql_torch import VOQLError
from voql_torch.bonus import EllipticalBonus, FiniteSensitivity, SubsamplingBonus

RIDGE = 0.5


def make_data(n, d, seed=0):
    """Unit rows, with some directions much rarer than others, and their weights."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, d)) * np.geomspace(1, 0.2, d)
    return torch.tensor(rows / np.linalg.norm(rows, axis=1, keepdims=True)), torch.tensor(
        rng.uniform(1, 4, n)
    )


def fitted(rows, weights, **settings):
    oracle = SubsamplingBonus(**settings)
    oracle.fit(rows, weights, RIDGE)
    return oracle


def linear_supremum(z, subsample):
    gram = RIDGE * np.eye(len(z)) + sum(w * np.outer(point, point) for point, w in subsample)
    return z @ np.linalg.solve(gram, z)


def finite_supremum(z, subsample, cap=np.inf):
    return max(
        (z[f] - z[g]) ** 2 / (min(sum(w * (point[f] - point[g]) ** 2 for point, w in subsample), cap) + RIDGE)
        for f, g in itertools.combinations(range(len(z)), 2)
    )


def algorithm_2(rows, weights, supremum, oversampling):
    """One sample at a time, with the draws of seed 0."""
    draws, kept, subsample = torch.rand(1024, generator=torch.Generator().manual_seed(0)), {}, []
    for i, (z, weight) in enumerate(zip(rows.numpy(), weights.tolist(), strict=True)):
        sensitivity = min(weight * supremum(z, subsample), 1)
        copies = 1
        while 1 / (copies + 1) >= min(1, oversampling * sensitivity):
            copies += 1
        if draws[i] < 1 / copies:
            kept[i] = copies
            subsample.append((z, copies * weight))
    return kept, subsample


@pytest.mark.parametrize("kind", ["linear", "table", "finite", "finite and capped"])
def test_it_keeps_what_algorithm_2_keeps(kind):
    (rows, weights), cap = make_data(250, 4), 20.0 if "capped" in kind else np.inf
    points, sensitivity, supremum = rows, None, linear_supremum
    if kind == "table":
        points = rows.abs().argmax(1)
        rows = torch.eye(4).double()[points]
    elif kind != "linear":
        sensitivity, supremum = FiniteSensitivity(cap), lambda z, kept: finite_supremum(z, kept, cap)
    oracle = fitted(points, weights, sensitivity=sensitivity, oversampling=1.7, inflation=3.0)
    kept, subsample = algorithm_2(rows, weights, supremum, 1.7)
    assert oracle.kept == kept
    assert max(kept.values()) > 1 and len(kept) < 200
    assert_allclose(oracle.width(points[:9]), [3 * supremum(z, subsample) ** 0.5 for z in rows[:9].numpy()])


@pytest.mark.parametrize("seed", range(3))
def test_the_linear_width_is_sandwiched_by_those_of_all_the_data(seed):
    """The paper's radii are β, 10β and 100β. With oversampling log(T/δ), a factor of 2 is enough here."""
    (rows, weights), queries = make_data(4000, 5, seed), make_data(200, 5, seed + 10)[0]
    oracle, exact = SubsamplingBonus(oversampling=log(4000 / 0.01), seed=seed), EllipticalBonus()
    for n in (10, 300, 4000):
        for each in (oracle, exact):
            each.fit(rows[:n], weights[:n], RIDGE)
        ratio = oracle.width(queries) / exact.width(queries)
        assert 0.5 < ratio.min() <= ratio.max() < 2
    assert len(oracle.kept) < 800


def test_the_sandwich_bound_of_a_finite_class():
    """Proposition's three suprema, over 12 functions at distances from each other that span the radii."""
    rng, n, size = np.random.default_rng(0), 3000, 12
    values = torch.tensor(rng.random((n, size)) * np.geomspace(1e-3, 1, size))
    weights = torch.tensor(rng.uniform(1, 4, n))
    oracle = fitted(values, weights, sensitivity=FiniteSensitivity(), oversampling=log(n * size / 0.01))
    copies = torch.zeros(n).double()
    copies[list(oracle.kept)] = torch.tensor(list(oracle.kept.values())).double()
    differences = (values[:, :, None] - values[:, None]).flatten(1).abs()

    def supremum(counts, radius):
        return differences[:, (counts * weights) @ differences**2 <= radius**2 * RIDGE].amax(1)

    inner, middle, outer = supremum(1, 1), supremum(copies, 10), supremum(1, 100)
    assert (inner <= middle).all() and (middle <= outer).all()
    assert 0 < inner.mean() < middle.mean() < outer.mean()
    assert len(oracle.kept) < n / 4


@pytest.mark.parametrize("d", [4, 16])
def test_the_distinct_points_grow_like_d_log_t(d):
    """Sensitivities sum to about d for each factor e of samples, and each is kept at twice that rate."""
    positions = np.array(list(fitted(*make_data(50_000, d), oversampling=2.0).kept))
    for start in (500, 5000):
        added = ((positions >= start) & (positions < 10 * start)).sum()
        assert 0.5 < added / (2 * d * log(10)) < 1.7


@pytest.mark.parametrize("table", [False, True])
def test_an_incremental_fit_equals_a_fresh_one_and_only_narrows(table):
    rows, weights = make_data(2500, 4)
    if table:
        rows = torch.arange(2500) % torch.arange(2500).div(300).long().add(2)  # New indices keep arriving.
    oracle, widths = SubsamplingBonus(), []
    for n in (0, 1, 2, 40, 41, 1024, 1025, 2500):
        oracle.fit(rows[:n], weights[:n], RIDGE)
        fresh = fitted(rows[:n], weights[:n])
        assert oracle.kept == fresh.kept
        widths.append(oracle.width(rows[-20:]))
        assert torch.equal(widths[-1], fresh.width(rows[-20:]))
    assert (torch.stack(widths).diff(dim=0) <= 1e-12).all()

    weights[0] = 50.0  # In place, so the old fit is no longer a beginning of this data.
    oracle.fit(rows, weights, RIDGE)
    assert torch.equal(oracle.width(rows[:20]), fitted(rows, weights).width(rows[:20]))


def test_a_sample_of_no_sensitivity_is_never_kept():
    assert fitted(torch.zeros(50, 3), torch.ones(50)).kept == {}


def test_a_finite_class_refuses_a_table():
    with pytest.raises(VOQLError, match="finite class"):
        fitted(torch.arange(3), None, sensitivity=FiniteSensitivity())
