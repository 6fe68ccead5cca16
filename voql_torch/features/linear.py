"""The linear class, whose rows are a user's features."""

from torch import Tensor, nn

from voql_torch.features.neural import Features


class PairFeatures(nn.Module):
    """Reads rows that hold φ(x, a) for every action: (n, A·d) -> (n, A, d)."""

    def __init__(self, actions: int) -> None:
        super().__init__()
        self.actions = actions

    def forward(self, rows: Tensor, history: Tensor | None = None) -> Features:
        return Features(rows.unflatten(1, (self.actions, -1)).double())
