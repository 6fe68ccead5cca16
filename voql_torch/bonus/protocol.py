"""What a bonus oracle is, and what the built-in ones share."""

from typing import Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.errors import VOQLError


@runtime_checkable
class BonusOracle(Protocol):
    """Estimates the paper's D: how far two functions that agree on the data can differ at a point.

    A bonus is a radius times this width. `features` is an (n, d) matrix or, for a table, n integers that
    stand for one-hot rows; an integer that `fit` did not see, −1 among them, is a pair with no data.

    The agent copies the oracle for each regression and fits every copy anew at each plan. The result of
    `fit` must depend on its arguments alone, since a checkpoint stores the data and not the oracle.
    """

    def fit(self, features: Tensor, weights: Tensor, ridge: float) -> None:
        """Replaces the data by these samples, in order of arrival, with weights 1/σ̄², (n,)."""

    def width(self, features: Tensor) -> Tensor:
        """(m,), not negative: near σ̄/√n after n visits, and near ‖φ‖/√ridge far from the data."""


def checked_weights(features: Tensor, weights: Tensor | None, ridge: float) -> Tensor:
    """The weights in float64, all 1 if there are none. Refuses what would give a NaN width."""
    if weights is None:
        weights = torch.ones(len(features), device=features.device)
    if features.ndim != (2 if features.is_floating_point() else 1):
        raise VOQLError(
            f"features must be (n, d) floats or (n,) integers, not {tuple(features.shape)} {features.dtype}"
        )
    if features.ndim == 1 and (features.dtype not in (torch.int32, torch.int64) or (features < 0).any()):
        raise VOQLError("a table's samples must be indices from 0, as int32 or int64")
    if weights.shape != features.shape[:1]:
        raise VOQLError(f"{len(features)} samples need as many weights, not shape {tuple(weights.shape)}")
    if not ridge > 0:
        raise VOQLError(f"ridge must be positive, not {ridge}")
    if not (features.isfinite().all() and weights.isfinite().all() and (weights >= 0).all()):
        raise VOQLError("features and weights must be finite, and weights must not be negative")
    return weights.double()


def totals_by_index(indices: Tensor, values: Tensor) -> Tensor:
    """Sums (n, ...) values by index. One more row, of zeros, serves every index that did not occur."""
    size = int(indices.max()) + 1 if len(indices) else 0
    totals = values.new_zeros(size, *values.shape[1:]).index_add_(0, indices, values)
    return pad(totals, (0, 0) * (values.ndim - 1) + (0, 1))


def look_up(table: Tensor, indices: Tensor) -> Tensor:
    """Reads a table whose last row stands for every index outside it."""
    return table[indices.clamp(-1, len(table) - 1)]
