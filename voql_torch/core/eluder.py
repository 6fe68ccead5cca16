"""The generalised Eluder dimension of a sequence of data."""

import torch
from torch import Tensor

_CHUNK = 256


def eluder_dimension(features: Tensor, sigmas: Tensor, ridge: float = 1.0) -> Tensor:
    """dim(F, Z, σ) = Σ_i min(1, D²(z_i; z_{<i}, σ_{<i})/σ_i²) of a linear class, after each sample.

    Args:
        features: (n, d), or (n,) integers that stand for one-hot features.
        sigmas: (n,), the σ̄ of each sample.
        ridge: λ/(4B²), so that D² = φᵀ(ridge·I + Σ φφᵀ/σ²)⁻¹φ.

    Returns:
        (n,) in float64. The last entry is the dimension of the whole sequence.
    """
    weights = sigmas.double() ** -2
    scores = (
        _table_scores(features, weights, ridge) if features.ndim == 1 else _scores(features, weights, ridge)
    )
    return scores.clamp(0, 1).cumsum(0)


def _scores(features: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """D²/σ² of each sample. In a chunk these are the squared Cholesky pivots of I + X Σ⁻¹ Xᵀ, less 1."""
    rows = features.double() * weights.sqrt()[:, None]
    gram = ridge * torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    scores = []
    for chunk in rows.split(_CHUNK):
        whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), chunk.T, upper=False)
        kernel = whitened.T @ whitened
        kernel.diagonal().add_(1)
        scores.append(torch.linalg.cholesky(kernel).diagonal() ** 2 - 1)
        gram += chunk.T @ chunk
    return torch.cat(scores)


def _table_scores(indices: Tensor, weights: Tensor, ridge: float) -> Tensor:
    totals: dict[int, float] = {}
    scores = []
    for index, weight in zip(indices.tolist(), weights.tolist(), strict=True):
        before = totals.get(index, ridge)
        scores.append(weight / before)
        totals[index] = before + weight
    return weights.new_tensor(scores)
