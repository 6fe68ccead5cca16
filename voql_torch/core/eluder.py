"""The generalised Eluder dimension of a sequence of data."""

import torch
from torch import Tensor

from voql_torch.errors import VOQLError

_CHUNK = 128


def eluder_dimension(features: Tensor, sigmas: Tensor, ridge: float = 1.0) -> Tensor:
    """dim(F, Z, σ) = Σ_i min(1, D²(z_i; z_{<i}, σ_{<i})/σ_i²) of a linear class, after each sample.

    Args:
        features: (n, d), or (n,) integers that stand for one-hot features.
        sigmas: (n,), the σ̄ of each sample.
        ridge: λ/(4B²), so that D² = φᵀ(ridge·I + Σ φφᵀ/σ²)⁻¹φ.

    Returns:
        (n,) in float64. The last entry is the dimension of the whole sequence.
    """
    if sigmas.shape != features.shape[:1]:
        raise VOQLError(f"{len(features)} samples need as many sigmas, not shape {tuple(sigmas.shape)}")
    if not (ridge > 0 and (sigmas > 0).all()):
        raise VOQLError("the ridge and every sigma must be positive")
    weights = sigmas.double() ** -2
    scores = (
        _table_scores(features, weights, ridge) if features.ndim == 1 else _scores(features, weights, ridge)
    )
    return scores.clamp(0, 1).cumsum(0)


def _scores(features: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """D²/σ² of each sample. In a chunk these are the squared Cholesky pivots of I + X Σ⁻¹ Xᵀ, less 1.

    The factors come from QR: with a small ridge and large weights, forming that matrix would lose the I.
    """
    rows = features.double() * weights.sqrt()[:, None]
    identity = torch.eye(max(_CHUNK, rows.shape[1]), dtype=rows.dtype, device=rows.device)
    factor = ridge**0.5 * identity[: rows.shape[1], : rows.shape[1]]
    scores = []
    for chunk in rows.split(max(_CHUNK, rows.shape[1])):
        whitened = torch.linalg.solve_triangular(factor.T, chunk.T, upper=False)
        pivots = _factor(whitened, identity[: len(chunk), : len(chunk)]).diagonal()
        scores.append(pivots**2 - 1)
        factor = _factor(chunk, factor)
    return torch.cat(scores)


def _factor(first: Tensor, second: Tensor) -> Tensor:
    """An upper triangular R with RᵀR = AᵀA + BᵀB."""
    return torch.linalg.qr(torch.cat([first, second]), mode="r").R


def _table_scores(indices: Tensor, weights: Tensor, ridge: float) -> Tensor:
    totals: dict[int, float] = {}
    scores = []
    for index, weight in zip(indices.tolist(), weights.tolist(), strict=True):
        before = totals.get(index, ridge)
        scores.append(weight / before)
        totals[index] = before + weight
    return weights.new_tensor(scores)
