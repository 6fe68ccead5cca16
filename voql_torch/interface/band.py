"""A Q-function's over-pessimistic and over-optimistic values, as a module that needs no data."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.core.heads import Head, Heads
from voql_torch.core.optimism import Optimism
from voql_torch.features.base import Features
from voql_torch.features.table import TableIndex

EDGES = [Head.OVER_PESSIMISTIC, Head.OVER_OPTIMISTIC]
"""The band's two heads, in its order."""
MOST_LEVELS = 32
"""How many levels `thinned` keeps. All of a network's would be larger than the network."""


@dataclass(frozen=True)
class Scale:
    """A head's value is clipped to [`lowest`, `highest`], and then stands for `offset` + value·`span`."""

    lowest: float
    highest: float
    span: float
    offset: float


class Band(nn.Module):
    """f_−2 and f_2 of every action, in the environment's units. It can be saved and exported.

    Args:
        heads: the `EDGES`. Without an `optimism`, their bonuses lie within them.
        index: finds a pair's entry in the heads, if the function class is a table.
        whiteners: for an `optimism`, L⁻¹ of the weighted and the unweighted regression, with their blocks
            stacked: (G, 2, B·d, d). G is 1 for pooled data, and otherwise the number of levels.
        positions: if `heads` holds only some levels, each level's place between them. See `thinned`.
    """

    whiteners: Tensor | None
    positions: Tensor | None

    def __init__(
        self,
        features: Features,
        heads: Heads,
        scale: Scale,
        action_repeat: int,
        index: TableIndex | None = None,
        optimism: Optimism | None = None,
        whiteners: Tensor | None = None,
        positions: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.features, self.heads, self.index = features, heads, index
        self.scale, self.action_repeat, self.optimism = scale, action_repeat, optimism
        self.register_buffer("whiteners", whiteners)
        self.register_buffer("positions", positions)

    def forward(self, rows: Tensor, places: Tensor, steps_left: Tensor, carry: Tensor | None) -> Tensor:
        """(n, 2, P·M).

        Args:
            places: from `index`, if there is one.
            steps_left: how many follow this one before the horizon. It is negative beyond that.
        """
        dense = self.features(rows, carry)
        depth = (self.heads.weight if self.positions is None else self.positions).shape[0]
        levels = torch.where(steps_left < 0, 0, depth - 1 - steps_left // self.action_repeat).clamp(min=0)
        slots = None
        if self.index is not None:
            slots = self.index.slots[levels.clamp(max=self.index.slots.shape[0] - 1), places]
        if self.positions is None:
            values = self.features.by_action(self.heads(dense, 0 if depth == 1 else levels, slots))
        else:
            at = self.positions[levels]
            before, after = (self.heads(dense, place.long()) for place in (at.floor(), at.ceil()))
            values = before + (at - at.floor())[:, None, None] * (after - before)
        if self.optimism is not None:
            gain, added = self.optimism.terms(self._widths(dense, levels))
            values = gain[:, EDGES] * values + added[:, EDGES]
        return values.clamp(self.scale.lowest, self.scale.highest) * self.scale.span + self.scale.offset

    def state(self) -> dict[str, Any]:
        return {
            "tensors": dict(self.state_dict()),
            "scale": asdict(self.scale),
            "action_repeat": self.action_repeat,
            "optimism": self.optimism and asdict(self.optimism),
        }

    @staticmethod
    def restored(state: dict[str, Any], features_of: Callable[[dict[str, Any]], Features]) -> "Band":
        """`features_of` rebuilds the features from the tensors whose names begin with "features."."""
        tensors = state["tensors"]
        return Band(
            features_of(tensors),
            Heads(tensors["heads.weight"], tensors["heads.offset"], tensors["heads.table"]),
            Scale(**state["scale"]),
            state["action_repeat"],
            TableIndex(tensors["index.keys"], tensors["index.slots"]) if "index.keys" in tensors else None,
            state["optimism"] and Optimism(**state["optimism"]),
            tensors.get("whiteners"),
            tensors.get("positions"),
        )

    def _widths(self, dense: Tensor, levels: Tensor) -> Tensor:
        """The elliptical ones, (n, 2, A), from features (n, d) or (n, A, d)."""
        assert self.whiteners is not None
        groups, size = self.whiteners.shape[0], dense.shape[-1]
        if groups == 1:
            whitened = torch.stack([dense @ whitener.T for whitener in self.whiteners[0]], 1)
        else:
            rows = dense.reshape(dense.shape[0], 1, -1, size)
            whitened = rows @ self.whiteners[levels.clamp(max=groups - 1)].mT
        return whitened.flatten(2).unflatten(2, (-1, size)).square().sum(3).sqrt()


def edges_of(heads: Heads) -> Heads:
    """A copy that holds the `EDGES`."""
    return Heads(heads.weight[:, EDGES], heads.offset[EDGES], heads.table[:, EDGES])


def thinned(heads: Heads) -> tuple[Heads, Tensor | None]:
    """Some levels, to interpolate between, and each level's position among them.

    They lie closest near the horizon, where the values of pooled data change most from level to level.
    """
    depth = len(heads.weight)
    if depth <= MOST_LEVELS:
        return heads, None
    kept = np.unique(depth - np.geomspace(1, depth, MOST_LEVELS).round().astype(int))
    positions = heads.weight.new_tensor(np.interp(np.arange(depth), kept, np.arange(len(kept))))
    return Heads(heads.weight[kept], heads.offset, heads.table[kept]), positions
