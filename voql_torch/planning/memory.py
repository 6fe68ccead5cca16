"""An early refusal of a run that would not fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.spaces.problem import Problem

_PROCESS = 400e6
_TYPICAL_DEPTH = 130


def estimate_bytes(config: Config, problem: Problem, steps: int) -> float:
    """The peak after this many steps, if no observation recurs unless it must."""
    actions, groups = problem.actions, 1 if problem.pooled else problem.horizon
    states = min(steps, problem.observations * groups)
    pairs = min(steps, states * actions)
    size, blocks = config.fourier_features + config.trunk_features, actions
    if problem.function_class != "neural":
        size, blocks = problem.row_length // actions if problem.function_class == "linear" else 0, 1
    dense = 4 * size if problem.function_class == "neural" else 8 * size * actions
    levels = (
        problem.horizon
        if not problem.pooled
        else min(problem.horizon, config.depth or (_TYPICAL_DEPTH if size else 1000))
    )

    factors = groups * (blocks * size**2 * 44 + 20e3)
    heads = levels * blocks * size * 60
    store = steps * 200 + pairs * 600 + states * 3 * problem.row_length * np.dtype(problem.dtype).itemsize
    plan = states * (4 * dense + 160 * actions) + pairs * (
        36 * size + (40 * levels if problem.pooled else 40)
    )
    index = 0 if problem.pooled or size else groups * min(steps, problem.observations) * actions * 16
    return _PROCESS + factors + heads + store + plan + index


def check_memory(config: Config, problem: Problem, steps: int) -> None:
    limit = _machine_bytes() if config.memory_limit_gb is None else config.memory_limit_gb * 1e9
    if (needed := estimate_bytes(config, problem, steps)) > limit:
        raise VOQLError(
            f"{steps:,} steps with {problem.actions:,} actions and a horizon of {problem.horizon:,} need an "
            f"estimated {needed / 1e9:,.1f} GB, above the limit of {limit / 1e9:,.1f} GB: take fewer steps, "
            "actions or features, or raise memory_limit_gb if most observations recur"
        )


def _machine_bytes() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def buffer_capacity(config: Config, problem: Problem) -> int:
    return config.buffer_steps
