"""The linear heads of every level. A level is a step's number within its episode, from 0."""

from enum import IntEnum

import torch
from torch import Tensor

from voql_torch.core.fitted import Fitted


class Head(IntEnum):
    """The order of the heads along their axis."""

    OPTIMISTIC = 0
    """f̂_1, fitted with the weights 1/σ̄²."""
    OVER_OPTIMISTIC = 1
    """f̂_2."""
    OVER_PESSIMISTIC = 2
    """f̂_−2."""
    GREEDY = 3
    """Fitted Q-iteration with no bonus. It is not in the paper, and gives the deployed policy."""
    SECOND_MOMENT = 4
    """ĝ."""


class Heads(Fitted):
    """K linear heads for each of L levels: offset + ⟨weight, φ(x, a)⟩ + table[x, a].

    Buffers:
        offset: (K,), what each head predicts where there is no data.
        weight: (L, K, B, d). With features of the state alone, (n, d), each action has its own block and
            B = A. With features of the pair, (n, A, d), B = 1. A pure table has d = 0.
        table: (L, K, P + 1), one entry for each pair in the data, and a last one for all others.
    """

    offset: Tensor
    weight: Tensor
    table: Tensor

    def __init__(self, weight: Tensor, offset: Tensor | None = None, table: Tensor | None = None) -> None:
        super().__init__()
        levels, heads = weight.shape[:2]
        self.register_buffer("weight", weight)
        self.register_buffer("offset", weight.new_zeros(heads) if offset is None else offset)
        self.register_buffer("table", weight.new_zeros(levels, heads, 1) if table is None else table)

    def forward(self, features: Tensor, level: int | Tensor, slots: Tensor | None = None) -> Tensor:
        """Every head's value of every action, (n, K, A).

        Args:
            features: (n, d) or (n, A, d).
            level: one level for all, or (n,) levels.
            slots: (n, A), each pair's place in `table`, or None to leave the table out.
        """
        weight = self.weight[level]
        if isinstance(level, int) and features.ndim == 2:
            values = (features @ weight.flatten(0, 1).T).unflatten(1, weight.shape[:2])
        elif features.ndim == 2:
            values = (weight @ features[:, None, :, None]).squeeze(-1)
        else:
            values = weight.squeeze(-2) @ features.mT
        values = values + self.offset[:, None]
        if slots is None:
            return values
        if isinstance(level, int):
            return values + self.table[level][:, slots].transpose(0, 1)
        heads = torch.arange(len(self.offset), device=slots.device)
        return values + self.table[level[:, None, None], heads[:, None], slots[:, None]]

    def at_pairs(self, features: Tensor, levels: Tensor, actions: Tensor, slots: Tensor) -> Tensor:
        """Every head's value of one action for each row, (n, K). `levels`, `actions` and `slots` are (n,)."""
        if features.ndim == 3:
            features, actions = features[torch.arange(len(actions)), actions], torch.zeros_like(actions)
        dense = (self.weight[levels, :, actions] * features[:, None]).sum(2)
        return dense + self.offset + self.table[levels, :, slots]

    def only(self, head: int) -> "Heads":
        """A copy that holds one head."""
        keep = slice(head, head + 1)
        return Heads(self.weight[:, keep].clone(), self.offset[keep].clone(), self.table[:, keep].clone())
