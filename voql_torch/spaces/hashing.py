"""A 64-bit hash of encoded observations. The same operations serve numpy arrays and tensors."""

from functools import cache
from typing import Any

import numpy as np

MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
STRIDE = 0x9E3779B97F4A7C15 - 2**64


def row_hash(bits: Any, positions: Any) -> Any:
    """Scrambles each entry together with its position, as SplitMix64 does, and sums: (…, m) -> (…).

    Checkpoints depend on it.

    Args:
        bits: int64. For floats, their bit patterns.
        positions: (m,) int64, 1 to m.
    """
    mixed = bits + positions * STRIDE
    for multiplier in MULTIPLIERS:
        mixed = mixed * multiplier
        # The mask makes the shift a logical one. An arithmetic one would give x and ~x the same result.
        mixed = mixed ^ (mixed >> 32 & 0xFFFFFFFF)
    return mixed.sum(-1)


def key_of(row: Any) -> int:
    """The hash of one row, a numpy array."""
    bits = (row.view(np.int32) if row.dtype == np.float32 else row).astype(np.int64)
    return int(row_hash(bits, _positions(len(row))))


def partial_keys(entries: Any, places: Any) -> Any:
    """What the entries at these places of numpy rows add to the rows' hashes: (n, c), (c,) -> (n,)."""
    bits = entries.view(np.int32) if entries.dtype == np.float32 else entries
    return row_hash(bits.astype(np.int64), places + 1)


@cache
def _positions(length: int) -> Any:
    return np.arange(1, length + 1, dtype=np.int64)
