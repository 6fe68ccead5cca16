"""λ-returns for LSVI on a network, against approximation error. They are not in the paper."""

from torch import Tensor

from voql_torch.core.heads import Head
from voql_torch.core.regression import Design


class Traces:
    """Backs up λ-returns, so that errors pile up over fewer backups.

    The greedy head follows the episode wherever it took the best action, as in Watkins's Q(λ).
    """

    def __init__(self, design: Design, trace: float) -> None:
        self.design, self.trace = design, trace

    def __call__(self, action_values: Tensor, targets: Tensor) -> Tensor:
        values, state = action_values.amax(1), self.design.state
        best = values[Head.GREEDY].index_select(0, state)
        (taken,) = (self.design.at_pairs(action_values[Head.GREEDY :])[0] == best).nonzero(as_tuple=True)
        followed = best.lerp_(targets[Head.GREEDY], self.trace).index_select(0, taken)
        values[Head.GREEDY].scatter_reduce_(
            0, state.index_select(0, taken), followed, "amax", include_self=False
        )
        return values
