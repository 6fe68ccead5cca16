"""The width of a regression, from the oracle that the settings name."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.bonus import BonusOracle
from voql_torch.core.regression import LeastSquares
from voql_torch.features.inputs import chunk_rows
from voql_torch.interface.oracles import Oracles, ask

Samples = Callable[[], tuple[Tensor, Tensor]]
"""Gives each step's pair and weight, in order of arrival."""


class Width:
    """D(x, a), from an oracle for each block of weights, or one for a table."""

    def __init__(
        self,
        regression: LeastSquares,
        samples: Samples,
        targets: Tensor,
        oracles: Oracles,
        name: tuple[object, ...],
    ) -> None:
        design = regression.design
        self._oracles: list[BonusOracle] = []
        self.whiteners: Tensor | None = None
        if design.blocks:
            # The regression has factorised the same Σ already, and all blocks go in one product.
            self.whiteners = torch.cat(regression.whiteners).to(design.dense.dtype)
        if oracles.elliptical:
            if not design.blocks:
                self._table = (
                    (pad(regression.weights, (0, 1)) + regression.ridge).rsqrt().to(design.dense.dtype)
                )
            return
        pairs, weights = samples()
        self._oracles = [oracles.get(*name, block) for block in range(max(1, len(design.blocks)))]
        if not design.blocks:
            self._oracles[0].fit(pairs, weights, regression.ridge)
        start = 0
        for oracle, rows in zip(self._oracles, design.blocks, strict=False):
            own = (pairs >= start) & (pairs < start + len(rows))
            oracles.fit(oracle, rows[pairs[own] - start], weights[own], regression.ridge, targets[pairs[own]])
            start += len(rows)

    def __call__(self, dense: Tensor, slots: Tensor) -> Tensor:
        """(n, A), from `dense` and `slots` as in `Design`."""
        if dense.shape[-1]:
            width = self._dense_width(dense.flatten(0, -2))
        else:
            width = ask(self._oracles[0], slots.flatten()) if self._oracles else self._table[slots]
        return width.view(slots.shape).to(dense.dtype)

    def _dense_width(self, rows: Tensor) -> Tensor:
        if self._oracles:
            return torch.stack([ask(oracle, rows) for oracle in self._oracles], 1)
        assert self.whiteners is not None
        if len(rows) > (size := chunk_rows(len(self.whiteners))):
            return torch.cat([self._dense_width(part) for part in rows.split(size)])
        return torch.linalg.vector_norm((rows @ self.whiteners.T).unflatten(1, (-1, rows.shape[1])), dim=2)
