"""The sizes of the bonuses and of the switch's threshold: the default's, or the paper's."""

import math
from dataclasses import dataclass

from voql_torch.config import Config
from voql_torch.interface.constants import dimension, paper_constants
from voql_torch.interface.data import Assumptions
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Threshold:
    """The default's u_t = max(c·√(d/t), a floor), in d dimensions. The first term has the paper's form."""

    early: float = 3.0
    """c."""
    table_floor: float = 1.3
    """For a table: about 2/3 of the widest gap that is left at the best return."""
    linear_floor: float = 1.7
    """For a linear class. Its fit generalises to untried pairs, so it needs fewer switches."""
    network_floor: float = 0.845
    """The same for a network, whose highest value lies closer to the best return."""


THRESHOLD = Threshold()


@dataclass(frozen=True)
class Radii:
    optimistic: float
    """b_1 is this times the weighted width."""
    outer: float
    """b_2 is this times the unweighted width."""
    threshold: float
    """u_t."""
    ridge: float
    unweighted_ridge: float


def radii(config: Config, problem: Problem, assumptions: Assumptions, episode: int) -> Radii:
    """For episode t, counted from 1."""
    if config.scale is None:
        # The data spans no more dimensions than it has pairs, however many parameters there are.
        size = assumptions.pairs
        if not assumptions.table:
            most = dimension(config, problem)
            size = min(size or most, most) * (1 if problem.pooled else problem.horizon)
        floor = THRESHOLD.network_floor
        if assumptions.exact:
            floor = THRESHOLD.table_floor if assumptions.table else THRESHOLD.linear_floor
        threshold = max(THRESHOLD.early * math.sqrt(size / episode), floor)
        # Like the paper's, β_1 grows with log t, so an unlucky action is tried again. LSVI-UCB's is fixed.
        growth = 1 + math.log(max(1, episode / max(1, size))) if config.soft_cap else 1
        # A regression with ridge noise² is one with weights 1/noise² and ridge 1.
        return Radii(
            optimistic=config.bonus_scale * growth,
            outer=config.outer_bonus_scale,
            threshold=config.switch_threshold * threshold,
            ridge=1.0,
            unweighted_ridge=config.noise**2,
        )
    c = paper_constants(config, problem)
    threshold = config.switch_threshold * c.threshold(episode, c.eluder_bound(dimension(config, problem)))
    return Radii(
        c.multiplier(c.beta_1(episode)), c.multiplier(c.beta_2(episode)), threshold, c.ridge, c.ridge
    )
