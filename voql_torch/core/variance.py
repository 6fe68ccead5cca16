"""The variance estimate σ², and σ̄, whose inverse square weights the optimistic regression."""

import math

import torch
from torch import Tensor

from voql_torch.core.constants import PaperConstants


def paper_variance(
    second_moment: Tensor, pessimistic_fit: Tensor, width: Tensor, constants: PaperConstants, episode: int
) -> Tensor:
    """σ² = min(4, ĝ − f̂_−2² + D·(√(β̄² + λ) + 2L·√(β_2² + λ)) + 2(1 + L)ε), and 4 in episode 1.

    `width` is D, of the unweighted data. The estimate can come out negative, and is then 0.
    """
    if episode == 1:
        return torch.full_like(second_moment, 4.0)
    c = constants
    radius = c.multiplier(c.beta_bar(episode)) + 2 * c.value_bound * c.multiplier(c.beta_2(episode))
    slack = width * radius + 2 * (1 + c.value_bound) * c.epsilon
    return (second_moment - pessimistic_fit**2 + slack).clamp(0, 4)


def paper_sigma_bar(
    variance: Tensor, gap: Tensor, weighted_width: Tensor, constants: PaperConstants
) -> Tensor:
    """σ̄ = max(σ, α, √2·ι·√(f_2 − f_−2), 2(√υ + ι)·√D), with D of the weighted data."""
    c = constants
    gap_term = math.sqrt(2) * c.scale * c.iota * gap.clamp(min=0).sqrt()
    width_term = 2 * c.scale * (math.sqrt(c.upsilon) + c.iota) * weighted_width.sqrt()
    return variance.sqrt().maximum(gap_term).maximum(width_term).clamp(min=c.alpha)


def sigma_bar(variance: Tensor, gap: Tensor, width: Tensor, gap_weight: float, alpha: float) -> Tensor:
    """The default's σ̄ = max(σ, c·√(f_2 − f_−2)·D, α), with D of the unweighted data (1/√n in a table).

    Values have a range of 1, so the variance is at most 1/4 and the gap at most 1.
    """
    gap_term = gap_weight * gap.clamp(0, 1).sqrt() * width
    return variance.clamp(0, 0.25).sqrt().maximum(gap_term).clamp(min=alpha)


def borrow_variance(
    variance: Tensor, count: Tensor, state: Tensor, samples: float, table: bool = False
) -> Tensor:
    """Raises each pair's variance toward that of its state's noisiest action. All are (P,).

    One draw has no variance, so a noisy action that began unluckily would look certain and never be
    tried again. The neighbour counts as `samples` further draws. A `table` learns nothing of a state from
    the others, so there the mean over all pairs stands in for a neighbour with a lower variance.
    """
    variance = variance.clamp(min=0)
    if not len(state):
        return variance
    least = variance.new_full((int(state.max()) + 1,), float(variance.mean()) if table else 0.0)
    noisiest = least.scatter_reduce(0, state, variance, "amax")[state]
    return (count * variance + samples * noisiest) / (count + samples)
