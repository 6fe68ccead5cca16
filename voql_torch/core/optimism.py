"""How the widths turn the fitted heads into upper and lower bounds on the value."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Bounds:
    """For each value head, (4,): what it is shrunk toward, and where it is clipped."""

    prior: Tensor
    lowest: Tensor
    highest: Tensor

    def clip(self, values: Tensor) -> Tensor:
        """Clips (..., 4, n). In the paper f_1 ≤ 1, f_2 ≤ 2 and f_−2 ≥ 0."""
        return values.clamp(self.lowest[:, None], self.highest[:, None])


@dataclass(frozen=True)
class Optimism:
    """f_1 = f̂_1 + b_1 + ε,   f_2 = f̂_2 + 2 b_1 + b_2 + 3ε,   f_−2 = f̂_−2 − b_2 − ε.

    The greedy head adds nothing.
    """

    optimistic: float
    """b_1 is this times the weighted width."""
    outer: float
    """b_2 is this times the unweighted width."""
    epsilon: float = 0.0
    soft_caps: tuple[float, float, float] | None = None
    """The caps of f_1 and f_2, and the floor of f_−2. If given, a bonus is the share of the way from the fit
    to its cap or floor: b_1 for f_1, and 2 b_1 + b_2 for the other two.

    Additive bonuses, summed over many levels, saturate every Q-value at the cap, so the greedy policy cannot
    tell actions apart. In this form only unexplored pairs reach the cap. It also squares the width in b_2,
    which then falls as 1/n: b_1 covers the noise that has been seen, and b_2 an outcome that has not.
    """

    def bonuses(self, widths: Tensor) -> tuple[Tensor, Tensor]:
        """b_1 and b_2, from (n, 2, …) widths."""
        weighted, unweighted = widths.unbind(1)
        return self.optimistic * weighted, self.outer * (
            unweighted.square() if self.soft_caps else unweighted
        )

    def terms(self, widths: Tensor) -> tuple[Tensor, Tensor]:
        """From (n, 2, A) widths: the factor on each value head's fit, and the term added, (n, 4, A) each."""
        b1, b2 = self.bonuses(widths)
        nothing = torch.zeros_like(b1)
        slack = widths.new_tensor([self.epsilon * k for k in (1, 3, -1, 0)])[:, None]
        if self.soft_caps is None:
            added = torch.stack([b1, 2 * b1 + b2, -b2, nothing], 1) + slack
            return torch.ones_like(added), added
        outer = b2.add_(b1, alpha=2)
        share = torch.stack([b1, outer, outer, nothing], 1).clamp_(max=1)
        return 1 - share, torch.addcmul(slack, share, widths.new_tensor([*self.soft_caps, 0])[:, None])
