"""The linear class, whose rows are a user's features."""

from torch import Tensor

from voql_torch.features.base import Features


class PairFeatures(Features):
    """Reads rows that hold φ(x, a) for every action: (n, A·d) -> (n, A, d)."""

    def __init__(self, actions: int) -> None:
        super().__init__()
        self.actions = actions

    def encode(self, inputs: Tensor, carry: Tensor | None) -> Tensor:
        return inputs.unflatten(1, (self.actions, -1)).double()
