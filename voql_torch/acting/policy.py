"""The deployed policy."""

import torch
from torch import Tensor, nn

from voql_torch.core.fitted import Fitted
from voql_torch.core.heads import Heads
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.table import TableIndex
from voql_torch.features.trunks import Output


class Policy(Fitted):
    """The greedy head with its features: a frozen copy, which `torch.export` accepts.

    Buffers:
        span: what turns the head's values into the environment's units.
        penalty: (E + 1, A), by `index`: what `predict` subtracts for each repeat within an episode.
        hold: how many levels share a head.
    """

    span: Tensor
    penalty: Tensor
    hold: Tensor

    def __init__(
        self,
        features: nn.Module,
        index: TableIndex,
        head: Heads,
        horizon: int,
        hold: int,
        span: float,
        penalty: Tensor,
    ) -> None:
        super().__init__()
        self.features, self.index, self.head, self.horizon = features, index, head, horizon
        self.register_buffer("span", head.weight.new_tensor(span, dtype=torch.float64))
        self.register_buffer("penalty", penalty)
        self.register_buffer("hold", head.weight.new_tensor(hold, dtype=torch.long))

    @property
    def history_size(self) -> int:
        """The length of a history. It is 0 if the policy has no memory."""
        return self.features.history.size if isinstance(self.features, NeuralFeatures) else 0

    def forward(self, rows: Tensor, levels: Tensor, history: Tensor | None = None) -> Tensor:
        """The value of each action in the environment's units: (n, row length), (n,) -> (n, A).

        Args:
            history: (n, `history_size`), from `remember`. None, or zeros, stand for no past.
        """
        return self.values_and_penalties(rows, levels, history)[0] * self.span

    def remember(self, history: Tensor, rows: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        """The history after a step.

        Args:
            history: zeros at an episode's start, (n, `history_size`).
            rows: the observations that were acted on.
            actions: (n,), the indices of the actions taken.
            new: (n,) flags, true where this is the observation's first occurrence in its episode.
        """
        if not isinstance(self.features, NeuralFeatures):
            return history
        return self.features.remember(history, rows, actions, new)

    def values_and_penalties(
        self, rows: Tensor, levels: Tensor, history: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """As shares of `span`."""
        places, (dense, estimates) = self.index(rows), self.features(rows, history)
        ahead = (self.horizon - 1 - levels) // self.hold
        heads = torch.where(levels < self.horizon, self.head.weight.shape[0] - 1 - ahead, 0).clamp(min=0)
        slots = self.index.slots[heads.clamp(max=self.index.slots.shape[0] - 1), places]
        values = self.head(dense, heads, slots)[:, 0]
        if isinstance(self.features, NeuralFeatures):
            values = values + self.features.trust * estimates[:, Output.VALUE]
        return values, self.penalty[places]
