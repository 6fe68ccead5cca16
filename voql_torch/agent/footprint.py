"""How many steps the replay buffer can hold, and an early refusal of a run that would not fit in memory."""

import numpy as np

from voql_torch.config import Config
from voql_torch.data.returns import LONGEST_TASK
from voql_torch.deep.novelty import SAMPLE
from voql_torch.errors import VOQLError
from voql_torch.features.history import ACTION, CUE
from voql_torch.features.trunks import HIDDEN
from voql_torch.lsvi.assumptions import EXACT_DEPTH, TIME_CONSTANTS
from voql_torch.spaces.problem import Problem
from voql_torch.system import MACHINE_SHARE, PROCESS_BYTES, machine_bytes


def estimate_bytes(config: Config, problem: Problem, steps: int) -> float:
    """The peak with this many steps in the buffer, if no observation recurs unless it must."""
    neural, actions = problem.function_class == "neural", problem.actions
    components = problem.components.shape[0]
    if not problem.components.joint:
        # There is no backward pass, and a round holds three values for each choice of each sample.
        row = problem.row_length * np.dtype(problem.dtype).itemsize
        step = 350 + 6 * (ACTION + 2 * CUE) + 3 * row + 12 * components
        return PROCESS_BYTES + steps * step + SAMPLE * (40 * actions + 8 * problem.row_length)
    groups = 1 if problem.pooled else problem.horizon
    planned = min(steps, SAMPLE) if neural and problem.pooled else steps
    states = planned if neural else min(planned, problem.observations * groups)
    pairs = min(planned, states * actions)
    size, blocks = config.fourier_features + config.trunk_features, actions
    if not neural:
        size, blocks = problem.row_length // actions if problem.function_class == "linear" else 0, 1
    usual_depth = round(TIME_CONSTANTS * LONGEST_TASK) if neural else EXACT_DEPTH
    levels = min(problem.horizon, config.depth or usual_depth) if problem.pooled else problem.horizon
    row = problem.row_length * np.dtype(problem.dtype).itemsize

    # While it is loaded, the store is held three times.
    history = 2 * (ACTION + 2 * CUE) * (neural and config.history)
    store = steps * (350 + 3 * history) + min(steps, problem.observations) * (3 * row + 150)
    factors = groups * (blocks * size**2 * 44 + 20e3) + levels * blocks * size * 60
    dense = 4 * size if neural else 8 * size * actions
    plan = states * (4 * dense + row + 250 * actions) + pairs * (
        36 * size + 40 * (levels if problem.pooled else 1)
    )
    index = 0 if problem.pooled or size else groups * min(steps, problem.observations) * actions * 16
    # A round's inputs as floats, and the first layer with its copies and Adam's moments.
    inputs = sum(problem.layout.categories) + sum(problem.layout.sizes[1:])
    trunk = neural * inputs * (min(steps, 2500) * 8 + 40 * HIDDEN)
    ensemble = 0
    if config.bonus == "ensemble":
        units = config.ensemble_members * (1 + config.ensemble_hidden * bool(size))
        ensemble = units * (groups * (4 * blocks + 2) * 8 * (size + 1) + 24 * (planned + size))
    return PROCESS_BYTES + store + factors + plan + index + trunk + ensemble


def buffer_capacity(config: Config, problem: Problem) -> int:
    """`buffer_steps`, or as many as fit in memory.

    Raises VOQLError if that is fewer than the most levels that are planned, and so too few to learn from.
    """
    limit = (
        MACHINE_SHARE * machine_bytes() if config.memory_limit_gb is None else config.memory_limit_gb * 1e9
    )
    low, high = min(EXACT_DEPTH, config.buffer_steps), config.buffer_steps
    if (needed := estimate_bytes(config, problem, low)) > limit:
        raise VOQLError(
            f"{problem.actions:,} actions and a horizon of {problem.horizon:,} need an estimated "
            f"{needed / 1e9:,.1f} GB of memory, above the limit of {limit / 1e9:,.1f} GB: "
            "take fewer actions, features or ensemble members, or raise memory_limit_gb"
        )
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if estimate_bytes(config, problem, middle) <= limit else (low, middle - 1)
    return low
