"""The width of one regression, from its oracles."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.agent.oracles import Oracles
from voql_torch.bonus import BonusOracle
from voql_torch.core.regression import LeastSquares
from voql_torch.errors import VOQLError

Samples = Callable[[], tuple[Tensor, Tensor]]
"""Gives each step's pair and weight, in order of arrival."""
_CHUNK = 2**20


class Width:
    """D(x, a). The oracles measure the dense part, or the table if that is all there is.

    Beside a dense part the table's share is exact: D² = s²·D_dense² + s·v, with the regression's
    `dense_share` s and `entry_variance` v.
    """

    def __init__(
        self, regression: LeastSquares, samples: Samples, oracles: Oracles, name: tuple[object, ...]
    ) -> None:
        design = regression.design
        self.entry_variance = regression.entry_variance
        self._share = pad(regression.dense_share, (0, 1), value=1.0).to(design.dense.dtype)
        self._oracles: list[BonusOracle] = []
        self.whiteners: Tensor | None = None
        if oracles.elliptical:
            # The regression has factorised the same Σ already, and all blocks go in one product.
            self.whiteners = torch.cat(regression.whiteners).to(design.dense.dtype) if design.blocks else None
            return
        pairs, weights = samples()
        self._oracles = [oracles.get(*name, block) for block in range(max(1, len(design.blocks)))]
        if not design.blocks:
            self._oracles[0].fit(pairs, weights, regression.ridge)
        start = 0
        for oracle, rows in zip(self._oracles, design.blocks, strict=False):
            own = (pairs >= start) & (pairs < start + len(rows))
            oracle.fit(
                rows[pairs[own] - start], (weights * regression.dense_share[pairs])[own], regression.ridge
            )
            start += len(rows)

    def __call__(self, dense: Tensor, slots: Tensor) -> Tensor:
        """(n, A), from `dense` and `slots` as in `Design`."""
        if not dense.shape[-1]:
            if self._oracles:
                return _ask(self._oracles[0], slots.flatten()).view(slots.shape).to(dense.dtype)
            return (self.entry_variance * self._share[slots]).sqrt()
        width = self._dense_width(dense.flatten(0, -2)).view(slots.shape).to(dense.dtype)
        if not self.entry_variance:
            return width
        share = self._share[slots]
        return ((share * width).square() + self.entry_variance * share).sqrt()

    def _dense_width(self, rows: Tensor) -> Tensor:
        if self._oracles:
            return torch.stack([_ask(oracle, rows) for oracle in self._oracles], 1)
        assert self.whiteners is not None
        if len(rows) * len(self.whiteners) > _CHUNK and len(rows) > 64:
            return torch.cat([self._dense_width(half) for half in rows.chunk(2)])
        return torch.linalg.vector_norm((rows @ self.whiteners.T).unflatten(1, (-1, rows.shape[1])), dim=2)


def _ask(oracle: BonusOracle, features: Tensor) -> Tensor:
    width = oracle.width(features)
    if width.shape != features.shape[:1] or (len(width) and not 0 <= width.min() <= width.max() < torch.inf):
        raise VOQLError(
            f"{type(oracle).__name__}.width must give one finite number, not negative, for each of "
            f"{len(features)} rows; it gave shape {tuple(width.shape)}"
        )
    return width.detach()
