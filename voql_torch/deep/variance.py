"""The deep learner's σ̄, whose inverse square weights a sample."""

from dataclasses import dataclass

import numpy as np
import torch

from voql_torch.config import Config
from voql_torch.core.variance import sigma_bar
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array


@dataclass(frozen=True)
class Variance:
    floor: float = 0.015
    """α, the least σ̄, unless `Config.min_sigma` is higher."""
    gap_weight: float = 0.015
    """The default of `Config.gap_weight`."""
    cap: float = 30.0
    """σ̄ is at most α times this times the share of unusual rewards. Where those are rare, a large error is no
    noise, but a reward or a cue that has yet to be learnt."""


VARIANCE = Variance()


def deep_sigma(config: Config, replay: Replay, estimates: Array) -> Array:
    """σ̄ of n samples, from the trunk's estimates (n, 3).

    Its error output is the second-moment head. Its intrinsic value is the squared width that lies ahead, and
    sets the gap f_2 − f_−2.
    """
    if config.weights == "constant":
        return np.full(len(estimates), config.noise)
    _, intrinsic, error = torch.as_tensor(estimates).clamp(min=0).T
    gap_weight = VARIANCE.gap_weight if config.gap_weight is None else config.gap_weight
    gap, alpha = config.outer_bonus_scale * intrinsic, max(VARIANCE.floor, config.min_sigma)
    sigma = sigma_bar(error.square(), gap, intrinsic.clamp(max=1).sqrt(), gap_weight, alpha)
    return sigma.clamp(max=alpha * max(1, VARIANCE.cap * replay.unusual_share)).numpy()
