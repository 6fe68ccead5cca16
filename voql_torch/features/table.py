"""Exact one-hot features: each distinct observation is found by a 64-bit hash of its row."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from voql_torch.core.fitted import Fitted
from voql_torch.data.store import Array
from voql_torch.features.base import Features
from voql_torch.spaces.hashing import MULTIPLIERS, STRIDE, row_hash


class NoFeatures(Features):
    """A pure table has no dense features: (n, ·) -> (n, 0)."""

    def encode(self, inputs: Tensor, carry: Tensor | None) -> Tensor:
        return inputs[:, :0].float()


class TableIndex(Fitted):
    """Finds each pair's place in the heads' table.

    Buffers:
        keys: (E,), the sorted hashes of the observations in the data.
        slots: (G, E + 1, A), −1 for a pair that is not in the data. G is 1 for pooled data, and otherwise the
            number of levels. The last row serves every other observation.
    """

    keys: Tensor
    slots: Tensor

    def __init__(self, keys: Tensor, slots: Tensor) -> None:
        super().__init__()
        self.register_buffer("keys", keys)
        self.register_buffer("slots", slots)

    @staticmethod
    def empty(groups: int, actions: int, device: torch.device) -> "TableIndex":
        slots = torch.full((groups, 1, actions), -1, device=device)
        return TableIndex(slots.new_zeros(0), slots)

    def forward(self, rows: Tensor) -> Tensor:
        """Each row's place among `keys`, or E if it is not there: (n, ·) -> (n,)."""
        if self.keys.shape[0] == 0:
            return rows.new_zeros(rows.shape[0], dtype=torch.long)
        if torch.onnx.is_in_onnx_export() and not rows.is_floating_point():
            found = _hash_by_arithmetic(rows.long())[:, None] == self.keys
            return torch.cat([found, ~found.any(1, keepdim=True)], 1).float().argmax(1)
        return self.find(self.hashes((rows.view(torch.int32) if rows.is_floating_point() else rows).long()))

    def find(self, hashes: Tensor) -> Tensor:
        """The same, from the rows' hashes."""
        size = self.keys.shape[0]
        if size == 0:
            return torch.zeros_like(hashes)
        places = torch.searchsorted(self.keys, hashes).clamp(max=size - 1)
        return torch.where(self.keys[places] == hashes, places, size)

    def find_known(self, rows: Array, keys: Sequence[int]) -> Array:
        """The same in numpy, for rows whose `State.key`s are at hand."""
        known = self.keys.cpu().numpy()
        if not len(known):
            return np.zeros(len(keys), np.int64)
        places = known.searchsorted(keys)
        return np.where(known.take(places, mode="clip") == keys, places, len(known))

    def hashes(self, bits: Tensor) -> Tensor:
        return row_hash(bits, torch.arange(1, bits.shape[1] + 1, device=bits.device))


def _hash_by_arithmetic(bits: Tensor) -> Tensor:
    """`row_hash` for a user's own `torch.onnx.export`, which has no XOR of integers, and no bisection."""
    half, powers = 2**32, 2 ** torch.arange(32, device=bits.device)

    def halves(numbers: Tensor) -> Tensor:
        low = numbers % half
        return torch.stack([torch.div(numbers - low, half, rounding_mode="trunc") % half, low])

    mixed = bits + torch.arange(1, bits.shape[1] + 1, device=bits.device) * STRIDE
    for multiplier in MULTIPLIERS:
        mixed = mixed * multiplier
        high, low = (halves(mixed)[..., None] % (2 * powers) >= powers).long()
        mixed = mixed + (high * (1 - 2 * low) * powers).sum(2)
    # A runtime may sum integers as floats, so neither sum may be large.
    high, low = halves(mixed).sum(2)
    return high * half + low
