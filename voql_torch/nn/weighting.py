"""The variance-weighted regression: σ̄, the second moment's target, and each output's loss."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from voql_torch.core.variance import sigma_bar
from voql_torch.nn.bonuses import Bonuses
from voql_torch.nn.heads import Output


@dataclass(frozen=True)
class Variance:
    """σ̄ = max(σ, c·√(f_2 − f_−2)·D, α), up to a cap. A sample's weight is 1/σ̄²."""

    floor: float = 0.015
    """α, the lower bound on σ̄."""
    gap_weight: float = 0.03
    """c, the weight of the band's width in σ̄."""
    cap: float = 0.03
    """The upper bound on σ̄. Where rewards are rare, a large TD error is usually something still to learn."""

    def sigma(self, estimates: Tensor, bonuses: Bonuses) -> Tensor:
        """σ̄ of n samples, from their outputs, (n, 3). The intrinsic value stands for D²."""
        value, intrinsic, deviation = estimates.clamp(min=0).unbind(1)
        values = bonuses.values(value, value, intrinsic)
        gap, width = values.over_optimistic - values.over_pessimistic, intrinsic.clamp(max=1).sqrt()
        return sigma_bar(deviation.square(), gap, width, self.gap_weight, self.floor).clamp(max=self.cap)


@dataclass(frozen=True)
class Balance:
    """The outputs share an encoder, so no loss may dominate the others."""

    least_value_error: float = 0.015
    """The Q-value's loss is multiplied by the ratio of the intrinsic value's errors to its own, if that is
    above 1. Its own count as at least this."""
    least_deviation: float = 0.05
    """In the second moment's target, the deviation counts as at least this,"""
    deviation_factor: float = 2.0
    """and as at least this times the root mean square of the batch's TD errors."""


VARIANCE, BALANCE = Variance(), Balance()


class Regression(NamedTuple):
    """What n samples are fitted to, (n, 3) each, in the order of `Output`."""

    targets: Tensor
    weights: Tensor


def with_deviation_target(estimates: Tensor, value: Tensor, intrinsic: Tensor) -> Tensor:
    """All three targets, (n, 3), from the Q-value's and the intrinsic value's.

    The third is a step of Newton's method for s² = δ², with s the deviation and δ the TD error. Its mean is s
    just where s² is δ's second moment. The step is damped where s is small.
    """
    error, deviation = value - estimates[:, Output.VALUE], estimates[:, Output.DEVIATION]
    least = max(BALANCE.least_deviation, BALANCE.deviation_factor * float(error.square().mean().sqrt()))
    step = (error.square() - deviation * deviation.abs()) / (2 * deviation.abs().clamp(min=least))
    return torch.stack([value, intrinsic, deviation + step], 1)


def loss_weights(errors: Tensor, sigma: Tensor, intrinsic_weight: float = 1.0) -> Tensor:
    """Each output's weight, (n, 3), from its error. The Q-value's are VOQL's 1/σ̄², with a mean of 1."""
    # If the errors of high-variance samples mostly share a sign, they are bias and not noise, so the weights
    # are moved toward uniform.
    scaled = sigma * errors[:, Output.VALUE]
    bias = scaled.sum() / (scaled.abs().sum() + 1e-30)
    precision = sigma ** (-2 * (1 - bias**2))
    value_error, intrinsic_error, _ = errors.square().mean(0).sqrt().tolist()
    balance = max(1, intrinsic_error / max(value_error, BALANCE.least_value_error))
    ones = torch.ones_like(sigma)
    return torch.stack([balance * precision / precision.mean(), intrinsic_weight * ones, ones], 1)


def weighted_losses(estimates: Tensor, regression: Regression) -> dict[str, Tensor]:
    """Each output's weighted squared error, by name. Their sum is the mean over outputs and samples."""
    squared = (estimates - regression.targets).square() * regression.weights
    value, intrinsic, second_moment = squared.sum(0) / squared.numel()
    return {"value": value, "intrinsic": intrinsic, "second_moment": second_moment}
