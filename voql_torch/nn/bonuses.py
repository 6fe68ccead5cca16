"""The bonuses b_1 and b_2 of a network, and the three values that they give.

The paper adds a bonus at each step and backs it up, in three separate regressions. A network learns that sum
once, as the intrinsic value N: the discounted mean of (width / mean width)² over the steps ahead. Each bonus
is then N times a coefficient, so no bonus goes stale within the values.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class BonusSizes:
    """With D the mean width of the data, b_1 = β_1·c_1·σ·D·N and b_2 = β_2·c_2·D·N + the measured error."""

    optimistic: float = 30.0
    """c_1. As in the paper, b_1 is in units of the noise σ."""
    outer: float = 3.0
    """c_2. As in the paper, b_2 is in units of the range of values, which is 1. A larger one outweighs the
    repeat penalty and the first rewards, and large grids then take far longer."""
    widest: float = 0.1
    """D counts as at most this. With less data than that, a bonus would exceed every reward."""
    least_noise: float = 0.015
    """σ counts as at least this."""


BONUS_SIZES = BonusSizes()


class Values(NamedTuple):
    """VOQL's values of each action. All have one shape."""

    optimistic: Tensor
    """f_1, which most episodes follow."""
    over_optimistic: Tensor
    """f_2, which an episode follows once it has switched."""
    over_pessimistic: Tensor
    """f_−2."""
    greedy: Tensor
    """The Q-value with no bonus, for the deployed policy."""


class Bonuses(NamedTuple):
    """b_1 = `optimistic`·N and b_2 = `outer`·N + `error`."""

    optimistic: float
    outer: float
    error: float

    @staticmethod
    def of(noise: float, width: float, error: float, scale: float, outer_scale: float) -> "Bonuses":
        """Both shrink with the data, as the width does.

        Args:
            noise: σ, the root mean square of the TD errors.
            width: D, the mean of the oracle's width over the data.
            error: how far the Q-values may be from the true ones, even where there is data.
            scale, outer_scale: β_1 and β_2.
        """
        sizes = BONUS_SIZES
        noise, width = max(noise, sizes.least_noise), min(width, sizes.widest)
        return Bonuses(scale * sizes.optimistic * noise * width, outer_scale * sizes.outer * width, error)

    def values(
        self, weighted: Tensor, unweighted: Tensor, intrinsic: Tensor, one: Tensor | float = 1.0
    ) -> Values:
        """f_1 = f̂ + b_1, f_2 = f̂ + b_1 + b_2 and f_−2 = f̂ − b_2.

        It is linear, so the arguments may also be the weights of linear heads.

        Args:
            weighted: f̂ as fitted with the weights 1/σ̄², for f_1 and the greedy head.
            unweighted: f̂ as fitted without them, for the outer two.
            intrinsic: N.
            one: the constant 1, in the form of the others.
        """
        b1, b2 = self.optimistic * intrinsic, self.outer * intrinsic + self.error * one
        return Values(weighted + b1, unweighted + b1 + b2, unweighted - b2, weighted)
