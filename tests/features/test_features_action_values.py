"""A value for each component, against the definition."""

from itertools import product

import numpy as np
import pytest
import torch

from voql_torch.features.action_values import ActionValues
from voql_torch.features.architecture import ARCHITECTURE
from voql_torch.spaces.components import POINTS, Components

KINDS = [Components((5,)), Components((2, 4, 3)), Components((), 2), Components((3, 40), 1)]


def drawn(values):
    return torch.randn(values.size, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("components", KINDS, ids=str)
def test_the_basis_gives_the_mean_of_the_components_values_at_every_joint_action(components):
    values = ActionValues(components)
    choices = torch.tensor(list(product(*map(range, components.sizes + (POINTS,) * components.real))))
    by_component, parts = values(drawn(values)), torch.arange(components.shape[0])
    found = values.basis(values.codes[parts, choices]) @ drawn(values)
    torch.testing.assert_close(found, by_component[parts, choices].mean(1), atol=1e-4, rtol=0)
    assert found.max().item() == pytest.approx(by_component.amax(1).mean().item(), abs=1e-4)


def test_a_real_components_advantage_is_a_chebyshev_series_with_a_mean_of_zero():
    values, points = ActionValues(Components((), 1)), np.linspace(-1, 1, 101)
    state, *terms = drawn(values).tolist()
    series = np.polynomial.Chebyshev([0, *(terms / np.arange(1, ARCHITECTURE.terms + 1))])
    expected = state + series(points) - series.integ(lbnd=-1)(1) / 2
    np.testing.assert_allclose(values.basis(torch.tensor(points)) @ drawn(values), expected, atol=1e-4)


def test_finite_advantages_have_a_mean_of_zero_and_a_short_component_repeats_its_last():
    values = ActionValues(Components((2, 3)))(torch.tensor([10.0, 1, 3, 0, 3, 6]))
    assert values.tolist() == [pytest.approx([9, 11, 11]), pytest.approx([7, 10, 13])]
