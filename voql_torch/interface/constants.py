"""The paper's constants for a run's settings and function class."""

from voql_torch.config import Config
from voql_torch.core.constants import PaperConstants
from voql_torch.spaces.problem import Problem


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
