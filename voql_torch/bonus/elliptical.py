"""The elliptical width of a linear or last-layer class."""

from typing import Any

import torch
from torch import Tensor

from voql_torch.bonus.protocol import checked_weights, look_up, totals_by_index
from voql_torch.core.fitted import Fitted
from voql_torch.core.regression import gram_factor, whiten, width_dtype


class EllipticalBonus(Fitted):
    """D(z) = ‖φ(z)‖_{Σ⁻¹}, with Σ = ridge·I + Σ_i w_i φ_i φ_iᵀ. Without weights, every w_i is 1.

    The buffer `factor` is L for Σ = L Lᵀ: a matrix, or for a table its diagonal.
    """

    factor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("factor", torch.empty(0))

    @property
    def whitener(self) -> Tensor:
        """L⁻¹."""
        return _inverted(self.factor)

    def fit(self, features: Tensor, weights: Tensor | None = None, ridge: float = 1.0) -> None:
        weights = checked_weights(features, weights, ridge)
        if features.ndim == 1:
            self.factor = (ridge + totals_by_index(features, weights)).sqrt()
        else:
            features = features.detach()
            self.factor = gram_factor(features, weights, ridge).to(width_dtype(features, ridge))

    def width(self, features: Tensor) -> Tensor:
        if not self.factor.numel():
            raise RuntimeError("call fit before width; features with no rows give the prior")
        if features.ndim == 1:
            return 1 / look_up(self.factor, features)
        return torch.linalg.vector_norm(whiten(self.factor, features.T), dim=0).to(features.dtype)

    forward = width

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Version 0.1 saved L⁻¹."""
        if (whitener := state_dict.pop(prefix + "whitener", None)) is not None:
            state_dict[prefix + "factor"] = _inverted(whitener)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _inverted(factor: Tensor) -> Tensor:
    return 1 / factor if factor.ndim == 1 else whiten(factor, torch.eye(len(factor), device=factor.device))
