"""A plan: the heads and bonuses of one backward pass, read at any observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from voql_torch.agent.radii import Radii
from voql_torch.agent.returns import ValueRange
from voql_torch.agent.store import Array
from voql_torch.agent.width import Width
from voql_torch.core.backward import UPPER, VALUE_HEADS, Bounds, Optimism
from voql_torch.core.heads import Heads
from voql_torch.features.table import TableIndex

_CHUNK = 2048


class Reading(NamedTuple):
    """What a plan needs of n observations, whatever their level within one group."""

    dense: Tensor
    """(n, d) or (n, A, d)."""
    slots: Tensor
    """(n, A)."""
    widths: Tensor
    """(n, 2, A): weighted and unweighted."""


class Estimate(NamedTuple):
    """In the plan's units: times `value_range.span` they are the environment's."""

    fit: Tensor
    """(n, 5, A): f̂_1, f̂_2, f̂_−2, the greedy head and ĝ."""
    values: Tensor
    """(n, 4, A): the first four with their bonuses. `bounds.clip` makes them f_1, f_2 and f_−2."""


@dataclass(frozen=True)
class Group:
    """A level or, with pooled data, all of them."""

    widths: tuple[Width, Width]
    """Weighted and unweighted."""
    states: Array
    """The store's states that the backward pass read, in ascending order."""
    known: Reading
    """Their reading, which acting reuses."""


@dataclass(frozen=True)
class Plan:
    features: nn.Module
    index: TableIndex
    heads: Heads
    groups: Sequence[Group]
    radii: Radii
    optimism: Optimism
    bounds: Bounds
    value_range: ValueRange
    horizon: int
    losses: Tensor
    """(5,): each head's mean squared error at the first level, over the distinct pairs."""
    sigma: Array
    """(P,): each pair's σ̄, in the order of the store's pairs."""

    def head_of(self, level: int) -> int:
        """Early levels share the first head fitted, and so do the steps of an episode that overruns."""
        return max(0, level - self.horizon + self.heads.weight.shape[0]) if level < self.horizon else 0

    def group_of(self, level: int) -> int:
        return min(self.head_of(level), len(self.groups) - 1)

    def read(self, rows: Tensor, group: int, widths: int = 2) -> Reading:
        """Computes only the first `widths` of the two widths. The rest count as 0."""
        dense, slots = in_chunks(self.features, rows), self.index.slots[group, self.index(rows)]
        found = dense.new_zeros(len(slots), 2, slots.shape[1])
        for i in range(widths):
            found[:, i] = self.groups[group].widths[i](dense, slots)
        return Reading(dense, slots, found)

    def estimate(self, reading: Reading, level: int) -> Estimate:
        fit = self.heads(reading.dense, self.head_of(level), reading.slots)
        gain, bonus = self.optimism.terms(reading.widths)
        values = fit[:, :VALUE_HEADS] + bonus
        if gain is not None:
            values[:, UPPER] += (gain - 1) * fit[:, UPPER]
        return Estimate(fit, values)


@torch.no_grad()
def in_chunks(features: nn.Module, rows: Tensor) -> Tensor:
    """Keeps the one-hot inputs and activations of a large store from filling the memory."""
    size = max(64, min(_CHUNK, 2**18 // rows.shape[1]))
    return features(rows) if len(rows) <= size else torch.cat([features(part) for part in rows.split(size)])
