"""The deployed policy."""

import torch
from torch import Tensor, nn

from voql_torch.core.fitted import Fitted
from voql_torch.core.heads import Heads
from voql_torch.features.table import TableIndex


class Policy(Fitted):
    """The greedy head with its features: a frozen copy, which `torch.export` accepts.

    Buffers:
        span: what turns the head's values into the environment's units.
        penalty: (E + 1, A), by `index`: what `predict` subtracts for each repeat within an episode.
    """

    span: Tensor
    penalty: Tensor

    def __init__(
        self, features: nn.Module, index: TableIndex, head: Heads, horizon: int, span: float, penalty: Tensor
    ) -> None:
        super().__init__()
        self.features, self.index, self.head, self.horizon = features, index, head, horizon
        self.register_buffer("span", head.weight.new_tensor(span))
        self.register_buffer("penalty", penalty)

    def forward(self, rows: Tensor, levels: Tensor) -> Tensor:
        """The value of each action in the environment's units: (n, row length), (n,) -> (n, A)."""
        return self.values_and_penalties(rows, levels)[0]

    def values_and_penalties(self, rows: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        places = self.index(rows)
        first = self.horizon - self.head.weight.shape[0]
        heads = torch.where(levels < self.horizon, levels - first, 0).clamp(min=0)
        slots = self.index.slots[heads.clamp(max=self.index.slots.shape[0] - 1), places]
        return self.head(self.features(rows), heads, slots)[:, 0] * self.span, self.penalty[
            places
        ] * self.span
