"""What the agent asks of a bonus oracle."""

from typing import Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class BonusOracle(Protocol):
    """Estimates the paper's D: how far two functions that agree on the data can differ at a point.

    A bonus is a radius times this width. `features` is an (n, d) matrix or, for a table, n integers that
    stand for one-hot rows; an integer that `fit` did not see, −1 among them, is a pair with no data.

    The agent copies the oracle for each regression and fits every copy anew at each update. The result of
    `fit` must depend on its arguments alone, since a checkpoint stores the data and not the oracle.
    """

    def fit(self, features: Tensor, weights: Tensor, ridge: float) -> None:
        """Replaces the data by these samples, in order of arrival, with weights 1/σ̄², (n,)."""

    def width(self, features: Tensor) -> Tensor:
        """(m,), not negative: near σ̄/√n after n visits, and near ‖φ‖/√ridge far from the data."""
