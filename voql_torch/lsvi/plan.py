"""A plan: every level's heads and bonuses, read at any observation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from voql_torch.core.backward import VALUE_HEADS
from voql_torch.core.heads import Heads
from voql_torch.core.optimism import Bounds, Optimism
from voql_torch.data.repeats import Penalties
from voql_torch.data.store import Array
from voql_torch.features.neural import by_action, in_chunks
from voql_torch.features.table import TableIndex
from voql_torch.lsvi.assumptions import Assumptions
from voql_torch.lsvi.radii import Radii
from voql_torch.lsvi.width import Width


class Reading(NamedTuple):
    """What a plan needs of n observations, whatever their level within one group."""

    features: Tensor
    """φ: (n, d), or (n, A, d) if it depends on the action."""
    slots: Tensor
    """(n, A)."""
    widths: Tensor | None
    """(n, 2, A): weighted and unweighted."""
    terms: tuple[Tensor, Tensor] | None
    """What `Optimism.terms` makes of the widths."""


class Estimate(NamedTuple):
    """In the units of the plan's `value_range`. With a value for each component, A is P·M."""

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


@dataclass(frozen=True, eq=False)
class Plan:
    """On the trunk it has no groups, since its bonuses are linear in the last layer and lie in its heads."""

    features: nn.Module
    index: TableIndex
    heads: Heads
    groups: Sequence[Group]
    assumptions: Assumptions
    radii: Radii
    optimism: Optimism
    bounds: Bounds
    horizon: int
    losses: Tensor
    """(5,): each head's mean squared error at the first level, over the distinct pairs."""
    sigma: Array
    """(P,): the σ̄ of each pair of a backward pass."""
    penalties: Penalties = field(default_factory=Penalties)
    tail: float = 0.0
    """How much of a first state's value lies beyond the time limit, in the environment's units."""

    def head_of(self, level: int) -> int:
        return head_of(level, self.horizon, self.assumptions.hold, self.heads.weight.shape[0])

    def group_of(self, level: int) -> int:
        return max(0, min(self.head_of(level), len(self.groups) - 1))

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
        if not (bonuses and self.groups):
            return Reading(features, slots, None, None)
        widths = torch.stack([width(features, slots) for width in self.groups[group].widths], 1)
        return Reading(features, slots, widths, self.optimism.terms(widths))

    def estimate(self, reading: Reading, level: int, rows: slice | Tensor = slice(None)) -> Estimate:
        """At these rows of the reading."""
        table = reading.slots[rows] if self.assumptions.table else None
        fit = by_action(self.features, self.heads(reading.features[rows], self.head_of(level), table))
        values = fit[:, :VALUE_HEADS]
        if reading.terms is not None:
            values = torch.addcmul(reading.terms[1][rows], reading.terms[0][rows], values)
        return Estimate(fit, values)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """`bounds`' lowest and highest values, (4,) each, for acting."""
        return self.bounds.lowest.cpu().numpy(), self.bounds.highest.cpu().numpy()


def head_of(level: int, horizon: int, hold: int, depth: int) -> int:
    """The heads fitted are those of the last `depth` decisions.

    Early levels share the first of them, and so do the steps of an episode that overruns.
    """
    return max(0, depth - 1 - (horizon - 1 - level) // hold) if level < horizon else 0
