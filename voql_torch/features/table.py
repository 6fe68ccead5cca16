"""Exact one-hot features: each distinct observation is found by a 64-bit hash of its row."""

from functools import cache

import torch
from torch import Tensor, nn

from voql_torch.core.fitted import Fitted


@cache
def multipliers(length: int) -> Tensor:
    """The hash's odd multipliers, from SplitMix64. Checkpoints depend on them."""
    words, mask = [], 2**64 - 1
    for i in range(1, length + 1):
        z = i * 0x9E3779B97F4A7C15 & mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        words.append((z ^ z >> 31 | 1) - 2**63)
    return torch.tensor(words, device="cpu")


class NoFeatures(nn.Module):
    """A pure table has no dense features: (n, ·) -> (n, 0)."""

    def forward(self, rows: Tensor) -> Tensor:
        return rows[:, :0].float()


class TableIndex(Fitted):
    """Finds each pair's place in the heads' table.

    Buffers:
        keys: (E,), the sorted hashes of the observations in the data.
        slots: (G, E + 1, A), −1 for a pair that is not in the data. G is 1 for pooled data, and otherwise the
            number of levels. The last row serves every other observation.
    """

    keys: Tensor
    slots: Tensor
    multipliers: Tensor

    def __init__(self, row_length: int, keys: Tensor, slots: Tensor) -> None:
        super().__init__()
        self.register_buffer("keys", keys)
        self.register_buffer("slots", slots)
        self.register_buffer("multipliers", multipliers(row_length).to(keys.device), persistent=False)

    def forward(self, rows: Tensor) -> Tensor:
        """Each row's place among `keys`, or E if it is not there: (n, ·) -> (n,)."""
        size = self.keys.shape[0]
        if size == 0:
            return rows.new_zeros(rows.shape[0], dtype=torch.long)
        bits = (rows.view(torch.int32) if rows.is_floating_point() else rows).long()
        hashes = ((bits ^ (bits >> 16)) * self.multipliers).sum(1)
        places = torch.searchsorted(self.keys, hashes).clamp(max=size - 1)
        return torch.where(self.keys[places] == hashes, places, size)
