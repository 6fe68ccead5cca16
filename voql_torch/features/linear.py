"""The linear class, whose rows are a user's features."""

from torch import Tensor, nn


class PairFeatures(nn.Module):
    """Reads rows that hold φ(x, a) for every action: (n, A·d) -> (n, A, d)."""

    def __init__(self, actions: int) -> None:
        super().__init__()
        self.actions = actions

    def forward(self, rows: Tensor, history: Tensor | None = None) -> Tensor:
        return rows.unflatten(1, (self.actions, -1)).double()
