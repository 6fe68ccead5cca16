"""The elliptical width of a linear or last-layer class."""

import torch
from torch import Tensor

from voql_torch.bonus.protocol import checked_weights, look_up, totals_by_index
from voql_torch.core.fitted import Fitted
from voql_torch.core.regression import whitener


class EllipticalBonus(Fitted):
    """D(z) = ‖φ(z)‖_{Σ⁻¹}, with Σ = ridge·I + Σ_i w_i φ_i φ_iᵀ. Without weights, every w_i is 1.

    The buffer `whitener` is L⁻¹ for Σ = L Lᵀ: a matrix, or for a table its diagonal.
    """

    whitener: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("whitener", torch.empty(0))

    def fit(self, features: Tensor, weights: Tensor | None = None, ridge: float = 1.0) -> None:
        weights = checked_weights(features, weights, ridge)
        if features.ndim == 1:
            self.whitener = (ridge + totals_by_index(features, weights)).rsqrt()
        else:
            self.whitener = whitener(features.detach(), weights, ridge).to(features.dtype)

    def width(self, features: Tensor) -> Tensor:
        if not self.whitener.numel():
            raise RuntimeError("call fit before width; features with no rows give the prior")
        if features.ndim == 1:
            return look_up(self.whitener, features)
        return torch.linalg.vector_norm(features @ self.whitener.T, dim=1)

    forward = width
