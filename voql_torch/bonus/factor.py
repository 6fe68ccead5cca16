"""New samples for the Cholesky factor of a Gram matrix, without the old ones."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.regression import whiten

_FEW_ROWS = 4
"""Up to this many rows are added one by one, in O(d²) each. For more, one QR in O(d³) is faster."""


def with_samples(factor: Tensor, features: Tensor, weights: Tensor) -> Tensor:
    """The lower triangular factor of L Lᵀ + Σ_i w_i φ_i φ_iᵀ, in float64.

    The sum itself is never formed, since its rounding would swamp a small ridge.
    """
    rows = features.detach().double() * weights.sqrt()[:, None]
    if len(rows) > _FEW_ROWS:
        upper = torch.linalg.qr(torch.cat([rows, factor.T]), mode="r").R
        return upper.T * upper.diagonal().sign()
    for row in rows:
        factor = _with_row(factor, row)
    return factor


def _with_row(factor: Tensor, row: Tensor) -> Tensor:
    """L Lᵀ + x xᵀ = L (I + p pᵀ) Lᵀ for p = L⁻¹x, and the middle has a factor in closed form.

    With t_j = 1 + Σ_{i≤j} p_i², its diagonal is √(t_j/t_{j−1}), and below that it is p_i p_j/√(t_j t_{j−1}).
    """
    p = whiten(factor, row[:, None])[:, 0]
    after = (1 + p.square().cumsum(0)).sqrt()
    before = pad(after[:-1], (1, 0), value=1.0)
    later = pad((factor * p).flip(1).cumsum(1).flip(1)[:, 1:], (0, 1))
    return factor * (after / before) + later * (p / (after * before))
