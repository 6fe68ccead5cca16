"""The deep learner's σ̄, whose inverse square weights a sample."""

from dataclasses import replace

import torch
from torch import Tensor

from voql_torch.config import Config
from voql_torch.data.replay import Replay
from voql_torch.nn.bonuses import Bonuses
from voql_torch.nn.weighting import VARIANCE

CAP_GROWTH = 15.0
"""σ̄'s cap is raised by this times the share of unusual rewards, once that is more than 1. Where rewards
often vary, large errors can be noise."""


def deep_sigma(config: Config, replay: Replay, estimates: Tensor, bonuses: Bonuses) -> Tensor:
    """σ̄ of n samples, from the trunk's estimates, (n, 3)."""
    if config.weights == "constant":
        return torch.full_like(estimates[:, 0], config.noise)
    floor = max(VARIANCE.floor, config.min_sigma)
    variance = replace(
        VARIANCE,
        floor=floor,
        gap_weight=VARIANCE.gap_weight if config.gap_weight is None else config.gap_weight,
        cap=VARIANCE.cap * floor / VARIANCE.floor * max(1, CAP_GROWTH * replay.unusual_share),
    )
    return variance.sigma(estimates, bonuses)
