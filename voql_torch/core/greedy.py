"""What guards the greedy head, which is not in the paper, against the errors of approximation."""

from dataclasses import dataclass

from torch import Tensor

from voql_torch.core.regression import LeastSquares


@dataclass(frozen=True)
class Greedy:
    regression: LeastSquares
    caution: float = 0.0
    """Taken off a pair that is not in the table, or the maximum would feed on untried actions' errors."""
    trace: float = 0.0
    """λ of Watkins's Q(λ). Errors then pile up over fewer backups."""

    def follow(self, values: Tensor, fitted: Tensor, targets: Tensor) -> None:
        """In place: where the best action is in the data, moves its state's value toward that pair's target.

        Args:
            values: (S,), the maxima of `fitted`.
            fitted: (A, S).
            targets: (P,).
        """
        design = self.regression.design
        own = design.at_pairs(fitted[None])[0]
        (best,) = (own == values.index_select(0, design.state)).nonzero(as_tuple=True)
        moved = own.lerp(targets, self.trace).index_select(0, best)
        values.scatter_reduce_(0, design.state.index_select(0, best), moved, "amax", include_self=False)


def outlier_weights(widths: Tensor) -> Tensor:
    """min(1, median/D)⁴ for each state: (S, A) -> (S,). D is the state's width, D⁻² = Σ_a D_a⁻².

    Exploration leaves far-flung states whose values the class cannot fit. At full weight their errors spoil
    the fit along the way that the policy takes.
    """
    width = widths.pow(-2).sum(1).rsqrt()
    return (width.nanmedian() / width).nan_to_num(1.0).clamp(max=1) ** 4
