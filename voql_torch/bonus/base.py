"""What the built-in oracles share: checked input, state in float64, tables, and repeatable random draws."""

from collections.abc import Callable
from typing import Literal, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.fitted import Fitted
from voql_torch.errors import VOQLError

Kind = int | Literal["table"]
"""What an oracle's samples are: rows of this many features, or a table's indices."""
_DRAWS_PER_BLOCK = 1024


class NoDataError(VOQLError, RuntimeError):
    """An oracle was asked for a width before it had data."""


class Oracle(Fitted):
    """A module that holds statistics of its samples, and gives the width at any features.

    `.to(device)` moves the statistics. `.to(dtype)` leaves them in float64, since sums of many samples and
    their inverses need it. A width has the dtype of its features, so `.to(dtype)` sets only a table's.
    """

    def __init__(self) -> None:
        super().__init__()
        self._table_dtype = torch.float64

    def width(self, features: Tensor) -> Tensor:
        """(...), from features (..., d) or from a table's indices (...)."""
        return self._at_each(self._width, features)

    def forward(self, features: Tensor) -> Tensor:
        return self.width(features)

    def _kind(self) -> Kind | None:
        """None until there is data."""
        raise NotImplementedError

    def _width(self, features: Tensor) -> Tensor:
        """(n,), from checked features (n, d) or indices (n,)."""
        raise NotImplementedError

    def _at_each(self, function: Callable[[Tensor], Tensor], features: Tensor) -> Tensor:
        """Applies a function of n samples to features with any leading axes."""
        if self._kind() is None:
            raise NoDataError("call fit or update before width; features with no rows give the prior")
        _check_features(features)
        self._check_kind(features)
        if features.is_floating_point():
            leading, dtype = features.shape[:-1], features.dtype
            result = function(features.reshape(leading.numel(), features.shape[-1]))
        else:
            leading, dtype = features.shape, self._table_dtype
            result = function(features.flatten())
        return result.reshape(leading + result.shape[1:]).to(dtype)

    def _check_kind(self, features: Tensor) -> None:
        known, given = self._kind(), kind_of(features)
        if known != given:
            old, new = ("a table's indices" if k == "table" else f"{k} features" for k in (known, given))
            raise VOQLError(
                f"the oracle was fitted on {old}, but got {new}: {tuple(features.shape)} {features.dtype}"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def without_cast(tensor: Tensor) -> Tensor:
            probe = fn(tensor.new_empty(0))
            return fn(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

        self._table_dtype = fn(torch.empty(0, dtype=self._table_dtype)).dtype
        if recurse:
            for child in self.children():
                child._apply(fn)
        super()._apply(without_cast, recurse=False)
        return self


def kind_of(features: Tensor) -> Kind:
    return features.shape[-1] if features.is_floating_point() else "table"


def checked_weights(features: Tensor, weights: Tensor | None, ridge: float = 1.0) -> Tensor:
    """The samples' weights in float64, all 1 if there are none. Refuses what would give a NaN width."""
    _check_features(features)
    if features.ndim != (2 if features.is_floating_point() else 1):
        raise VOQLError(
            f"features must be (n, d) floats or (n,) integers, not {tuple(features.shape)} {features.dtype}"
        )
    if features.ndim == 1 and (features < 0).any():
        raise VOQLError(f"a table's samples must be indices from 0, not {int(features.min())}")
    if not 0 < ridge < torch.inf:
        raise VOQLError(f"ridge must be positive and finite, not {ridge}")
    if weights is None:
        return torch.ones(len(features), dtype=torch.float64, device=features.device)
    weights = one_for_each(features, weights, "weights")
    if (weights < 0).any():
        raise VOQLError(f"weights must not be negative, but one is {float(weights.min()):g}")
    return weights


def one_for_each(features: Tensor, numbers: Tensor, name: str) -> Tensor:
    """`numbers` in float64, if there is a finite one for each sample."""
    if not isinstance(numbers, Tensor):
        raise VOQLError(f"{name} must be a tensor, not {type(numbers).__name__}")
    if numbers.shape != features.shape[:1]:
        raise VOQLError(f"{len(features)} samples need as many {name}, not shape {tuple(numbers.shape)}")
    if not numbers.isfinite().all():
        raise VOQLError(f"{name} must be finite, but hold NaN or infinity")
    return numbers.detach().double()


def _check_features(features: Tensor) -> None:
    if not isinstance(features, Tensor):
        raise VOQLError(f"features must be a tensor, not {type(features).__name__}: use torch.as_tensor")
    if not features.is_floating_point():
        if features.dtype not in (torch.int32, torch.int64):
            raise VOQLError(
                f"features must be floats, or indices from 0 as int32 or int64, not {features.dtype}"
            )
    elif not features.ndim:
        raise VOQLError("features must have a last axis, (..., d), and not be a single number")
    elif not features.isfinite().all():
        raise VOQLError("features must be finite, but hold NaN or infinity")


def totals_by_index(indices: Tensor, values: Tensor, rows: int = 1) -> Tensor:
    """Sums (n, ...) values by index, in at least `rows` rows. The last, of zeros, serves other indices."""
    size = max(rows - 1, int(indices.max()) + 1 if len(indices) else 0)
    totals = values.new_zeros(size, *values.shape[1:]).index_add_(0, indices, values)
    return pad(totals, (0, 0) * (values.ndim - 1) + (0, 1))


def look_up(table: Tensor, indices: Tensor) -> Tensor:
    """Reads a table whose last row stands for every index outside it."""
    return table[indices.clamp(-1, len(table) - 1)]


def lengthened(table: Tensor, rows: int) -> Tensor:
    """Such a table with this many rows, and the same value at every index."""
    return look_up(table, torch.arange(rows, device=table.device))


def draws(sampler: Callable[..., Tensor], seed: int, start: int, count: int, *shape: int) -> Tensor:
    """Entries `start` to `start + count` of an endless sequence of random draws, each of this shape.

    A sample's draw depends only on its position, so it is the same however the samples were split into calls.
    """
    first, offset = divmod(start, _DRAWS_PER_BLOCK)
    blocks = []
    for block in range(first, first + (offset + count) // _DRAWS_PER_BLOCK + 1):
        generator = torch.Generator().manual_seed(derived_seed(seed, block))
        blocks.append(sampler(_DRAWS_PER_BLOCK, *shape, generator=generator))
    return torch.cat(blocks)[offset : offset + count]


def derived_seed(seed: int, number: int) -> int:
    """The seed itself for number 0, and otherwise one that is far from those of nearby seeds and numbers."""
    return (seed + number * 0x9E3779B1) % 2**32
