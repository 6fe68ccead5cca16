"""A plan: the heads and bonuses of one backward pass, read at any observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from voql_torch.core.backward import VALUE_HEADS
from voql_torch.core.heads import Heads
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.experience.store import Array
from voql_torch.features.inputs import chunk_rows
from voql_torch.features.neural import Features
from voql_torch.features.table import TableIndex
from voql_torch.features.trunks import Output
from voql_torch.planning.radii import Radii
from voql_torch.planning.recipe import Recipe
from voql_torch.planning.width import Width


class Reading(NamedTuple):
    """What a plan needs of n observations, whatever their level within one group."""

    features: Features
    slots: Tensor
    """(n, A)."""
    widths: Tensor | None
    """(n, 2, A): weighted and unweighted."""
    terms: tuple[Tensor, Tensor] | None
    """What `Optimism.terms` makes of the widths."""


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
    observations: Array
    """Those of the states that the backward pass read. For an exact class they are in ascending order."""
    known: Reading
    """Those states' reading."""


@dataclass(frozen=True)
class Plan:
    """A value is the heads' output, plus `trust` times the trunk's Q-value, plus the bonuses."""

    features: nn.Module
    index: TableIndex
    heads: Heads
    groups: Sequence[Group]
    recipe: Recipe
    radii: Radii
    optimism: Optimism
    bounds: Bounds
    horizon: int
    losses: Tensor
    """(5,): each head's mean squared error at the first level, over the distinct pairs."""
    sigma: Array
    """(P,): each pair's σ̄."""

    def head_of(self, level: int) -> int:
        """Early levels share the first head fitted, and so do the steps of an episode that overruns."""
        return head_of(level, self.horizon, self.recipe.hold, self.heads.weight.shape[0])

    def group_of(self, level: int) -> int:
        return min(self.head_of(level), len(self.groups) - 1)

    def read(
        self,
        rows: Tensor,
        group: int,
        history: Tensor | None = None,
        bonuses: bool = True,
        hashes: Tensor | None = None,
    ) -> Reading:
        """Give the rows' `hashes` if they are known, since long rows take time to hash."""
        places = self.index(rows) if hashes is None else self.index.find(hashes)
        features, slots = in_chunks(self.features, rows, history), self.index.slots[group, places]
        if not bonuses or self.recipe.trust == 1:
            return Reading(features, slots, None, None)
        widths = torch.stack([width(features.dense, slots) for width in self.groups[group].widths], 1)
        return Reading(features, slots, widths, self.optimism.terms(widths))

    def estimate(self, reading: Reading, level: int, rows: slice | Tensor = slice(None)) -> Estimate:
        """At these rows of the reading."""
        dense, estimates = reading.features
        table = reading.slots[rows] if self.recipe.table else None
        fit = self.heads(dense[rows], self.head_of(level), table)
        values = fit[:, :VALUE_HEADS]
        trusted = estimates[rows] if estimates is not None and self.recipe.trust else None
        if trusted is not None:
            values.add_(trusted[:, Output.VALUE, None], alpha=self.recipe.trust)
        if reading.terms is not None:
            values = torch.addcmul(reading.terms[1][rows], reading.terms[0][rows], values)
        if trusted is not None:
            values = torch.addcmul(values, self.curiosity, trusted[:, Output.NOVELTY, None].clamp(min=0))
        return Estimate(fit, values)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """`bounds`' lowest and highest values, (4, 1) each, for acting."""
        return self.bounds.lowest[:, None].cpu().numpy(), self.bounds.highest[:, None].cpu().numpy()

    @cached_property
    def curiosity(self) -> Tensor:
        """What each value head adds for a unit of the trunk's novelty value, (4, 1)."""
        near, far = self.radii.curiosity
        return self.heads.offset.new_tensor([[near], [near + far], [-far], [0]]) * self.recipe.trust


def head_of(level: int, horizon: int, hold: int, depth: int) -> int:
    """The heads fitted are those of the last `depth` decisions."""
    return max(0, depth - 1 - (horizon - 1 - level) // hold) if level < horizon else 0


@torch.no_grad()
def in_chunks(features: nn.Module, rows: Tensor, history: Tensor | None) -> Features:
    """Keeps the inputs and activations of many observations from filling the memory."""
    size = chunk_rows(rows.shape[1])
    if len(rows) <= size:
        return features(rows, history)
    starts = range(0, len(rows), size)
    chunks = [
        features(rows[i : i + size], None if history is None else history[i : i + size]) for i in starts
    ]
    dense, estimates = zip(*chunks, strict=True)
    return Features(torch.cat(dense), None if estimates[0] is None else torch.cat(estimates))
