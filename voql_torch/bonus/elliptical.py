"""The elliptical width of a linear or last-layer class."""

from typing import Any

import torch
from torch import Tensor

from voql_torch.bonus.base import Kind, Oracle, checked_weights, lengthened, look_up, totals_by_index
from voql_torch.bonus.factor import with_samples
from voql_torch.core.regression import gram_factor, whiten

_FLOAT32_SPREAD = 1e3
"""Widths of float32 features are solved for in float32, which is twice as fast, while the factor's largest
entry is below this times its smallest pivot."""


class EllipticalBonus(Oracle):
    """D(z) = ‖φ(z)‖_{Σ⁻¹}, with Σ = ridge·I + Σ_i w_i φ_i φ_iᵀ. Without weights, every w_i is 1.

    The buffer `factor` is L for Σ = L Lᵀ: a matrix, or for a table its diagonal.
    """

    factor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("factor", torch.empty(0, dtype=torch.float64))

    @property
    def whitener(self) -> Tensor:
        """L⁻¹."""
        return _inverted(self.factor)

    def fit(self, features: Tensor, weights: Tensor | None = None, ridge: float = 1.0) -> None:
        """Replaces the data by these samples: features (n, d) or a table's indices (n,)."""
        weights = checked_weights(features, weights, ridge)
        if features.ndim == 1:
            self.factor = (ridge + totals_by_index(features, weights)).sqrt()
        else:
            self.factor = gram_factor(features.detach(), weights, ridge)

    def update(self, features: Tensor, weights: Tensor | None = None) -> None:
        """Adds samples, with the result of a fit on all of them. Before any fit, the ridge is 1."""
        if self._kind() is None:
            self.fit(features, weights)
            return
        weights = checked_weights(features, weights)
        self._check_kind(features)
        if features.ndim == 1:
            totals = totals_by_index(features, weights, len(self.factor))
            self.factor = (lengthened(self.factor, len(totals)).square() + totals).sqrt()
        else:
            self.factor = with_samples(self.factor, features, weights)

    def _kind(self) -> Kind | None:
        if not self.factor.numel():
            return None
        return "table" if self.factor.ndim == 1 else len(self.factor)

    def _width(self, features: Tensor) -> Tensor:
        factor = self.factor
        if features.ndim == 1:
            return 1 / look_up(factor, features)
        if features.dtype == torch.float32 and factor.abs().max() < _FLOAT32_SPREAD * factor.diagonal().min():
            factor = factor.float()
        return torch.linalg.vector_norm(whiten(factor, features.T), dim=0)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Version 0.1 saved L⁻¹, and 0.2 could save L in float32."""
        if (whitener := state_dict.pop(prefix + "whitener", None)) is not None:
            state_dict[prefix + "factor"] = _inverted(whitener)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self.factor = self.factor.double()


def _inverted(factor: Tensor) -> Tensor:
    return 1 / factor if factor.ndim == 1 else whiten(factor, torch.eye(len(factor), device=factor.device))
