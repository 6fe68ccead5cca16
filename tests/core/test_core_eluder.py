from math import log1p

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from voql_torch import VOQLError
from voql_torch.core import eluder_dimension


def by_definition(rows, sigmas, ridge):
    gram, terms = ridge * np.eye(rows.shape[1]), []
    for row, sigma in zip(rows, sigmas, strict=True):
        terms.append(min(1, row @ np.linalg.solve(gram, row) / sigma**2))
        gram += np.outer(row, row) / sigma**2
    return np.cumsum(terms)


def test_one_pair_gives_the_harmonic_series():
    found = eluder_dimension(torch.zeros(4, dtype=torch.long), torch.ones(4))
    assert_allclose(found, np.cumsum([1, 1 / 2, 1 / 3, 1 / 4]))


@pytest.mark.parametrize("d", [5, 140])
def test_it_matches_the_definition_and_the_linear_bound(d):
    rng, n, alpha, ridge = np.random.default_rng(0), 300, 0.1, 0.25
    rows, sigmas = rng.normal(size=(n, d)), rng.uniform(alpha, 2, n)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    found = eluder_dimension(torch.tensor(rows), torch.tensor(sigmas), ridge)
    assert_allclose(found, by_definition(rows, sigmas, ridge))
    assert d <= found[-1] <= 2 * d * log1p(n / (alpha**2 * d * ridge))


@pytest.mark.parametrize("ridge", [0.5, 1e-14])
def test_indices_stand_for_one_hot_rows_even_with_a_tiny_ridge(ridge):
    rng = np.random.default_rng(0)
    indices, sigmas = torch.tensor(rng.integers(6, size=300)), torch.tensor(rng.uniform(0.005, 0.1, 300))
    dense = eluder_dimension(torch.eye(6)[indices], sigmas, ridge)
    assert_allclose(dense, eluder_dimension(indices, sigmas, ridge), rtol=1e-6)


def test_no_samples_give_an_empty_curve():
    assert eluder_dimension(torch.zeros(0, 3), torch.zeros(0)).shape == (0,)


@pytest.mark.parametrize(("sigmas", "ridge"), [([1.0], 1.0), ([1.0, 0.0], 1.0), ([1.0, 1.0], 0.0)])
def test_bad_input_is_refused(sigmas, ridge):
    with pytest.raises(VOQLError, match="sigma"):
        eluder_dimension(torch.eye(2), torch.tensor(sigmas), ridge)
