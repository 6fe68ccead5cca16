"""Features that dwarf the ridge."""

import pytest
import torch

from voql_torch.bonus import EllipticalBonus, EnsembleBonus, SubsamplingBonus
from voql_torch.core import weighted_least_squares

TURN = torch.linalg.qr(torch.randn(6, 6, generator=torch.Generator().manual_seed(1)).double()).Q


@pytest.mark.parametrize(("size", "dtype"), [(1e6, torch.float32), (1e10, torch.float64)])
@pytest.mark.parametrize(
    ("oracle", "error"),
    [(EllipticalBonus(), 1e-3), (SubsamplingBonus(), 1e-3), (EnsembleBonus(2000, 0), 0.1)],
)
def test_widths(oracle, error, size, dtype):
    """A sample alone in its direction has the width 1/√w, and an unseen unit vector 1/√ridge."""
    seen, unseen = (size * TURN[:2]).to(dtype), TURN[5:].to(dtype)
    oracle.fit(seen, torch.tensor([1.0, 4.0]), 0.25)
    assert oracle.width(torch.cat([seen, unseen])).tolist() == pytest.approx([1, 0.5, 2], rel=error)


def test_a_tiny_ridge_gives_the_shortest_solution():
    theta = weighted_least_squares(TURN[:2], torch.tensor([3.0, -1.0]).double(), torch.ones(2), 1e-30)
    assert (TURN[:2] @ theta).tolist() == pytest.approx([3, -1])
    assert float(theta.norm()) < 10


def test_the_elliptical_bonus_loads_a_saved_whitener():
    bonus = EllipticalBonus()
    bonus.load_state_dict({"whitener": torch.tensor([[0.5, 0.0], [1.0, 2.0]])})
    assert bonus.width(torch.eye(2)).tolist() == pytest.approx([1.25**0.5, 2])
