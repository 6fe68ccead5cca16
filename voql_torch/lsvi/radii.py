"""The sizes of the bonuses and of the switch's threshold: the default's, or the paper's."""

import math
from dataclasses import dataclass

from voql_torch.config import Config
from voql_torch.core.constants import PaperConstants
from voql_torch.lsvi.assumptions import Assumptions, hope
from voql_torch.spaces.problem import Problem

EARLY_THRESHOLD, LAST_THRESHOLD = 3.0, 0.65
"""The default's u_t is the first times √(d/t) in d dimensions, which is the form that the paper's has. It is
at least the second times the widest gap that an agent which earns its best return can have."""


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


def dimension(config: Config, problem: Problem) -> int:
    """The function class's number of parameters."""
    if problem.function_class == "linear":
        return problem.row_length // problem.actions
    if problem.function_class == "table":
        return problem.observations * problem.actions
    return (config.fourier_features + config.trunk_features) * problem.actions


def paper_constants(config: Config, problem: Problem) -> PaperConstants:
    t, h = config.episodes, problem.horizon
    size = dimension(config, problem)
    log_n, log_nb = PaperConstants.linear_class_sizes(size, t, h, config.value_bound)
    if problem.function_class == "table":
        log_nb /= size  # Σ is diagonal: d numbers, not d².
    return PaperConstants(
        log_n=log_n if config.log_class_size is None else config.log_class_size,
        log_nb=log_nb if config.log_bonus_class_size is None else config.log_bonus_class_size,
        episodes=t,
        horizon=h,
        value_bound=config.value_bound,
        delta=config.delta or 1 / (t + h**2 + 12),
        lam=config.lam,
        epsilon=config.epsilon,
        scale=1.0 if config.scale is None else config.scale,
    )


def radii(config: Config, problem: Problem, assumptions: Assumptions, episode: int) -> Radii:
    """For episode t, counted from 1."""
    if config.scale is None:
        # The data spans no more dimensions than it has pairs, however many parameters there are.
        size = assumptions.pairs
        if not assumptions.table:
            most = dimension(config, problem)
            size = min(size or most, most) * (1 if problem.pooled else problem.horizon)
        widest = 1 + hope(assumptions.exact)
        threshold = max(EARLY_THRESHOLD * math.sqrt(size / episode), LAST_THRESHOLD * widest)
        # Like the paper's, β_1 grows with log t, so that bad luck is outlived. LSVI-UCB's keeps its size.
        growth = 1 + math.log(max(1, episode / max(1, size))) if config.soft_cap else 1
        # A regression with ridge noise² is one with weights 1/noise² and ridge 1.
        return Radii(
            config.bonus_scale * growth,
            config.outer_bonus_scale,
            config.switch_threshold * threshold,
            1.0,
            config.noise**2,
        )
    c = paper_constants(config, problem)
    threshold = config.switch_threshold * c.threshold(episode, c.eluder_bound(dimension(config, problem)))
    return Radii(
        c.multiplier(c.beta_1(episode)), c.multiplier(c.beta_2(episode)), threshold, c.ridge, c.ridge
    )
