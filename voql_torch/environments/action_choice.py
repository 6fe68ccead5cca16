"""Whether an environment's actions get a value each, or a value for each component."""

from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.config import Config
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.actions import FEW_ACTIONS, GRID_BINS, MASK_KEYS, MOST_JOINT, Actions
from voql_torch.spaces.observations import leaves

_STAND_IN_BOUND = 1e6
"""Real actions from minus this to this, or wider, are likely to have bounds that stand for none."""


def needs_list(envs: Environments, config: Config, linear: bool) -> bool:
    """Whether the joint actions must be listed: for LSVI, or for a mask with a flag for each."""
    backward = (
        config.scale is not None
        or not config.pool_levels
        or (config.trust is not None and config.trust < 0.5)
    )
    if linear or backward or config.function_class == "table":
        return True
    parts = Actions(envs.action_space, config.action_bins)
    whole = Actions(envs.action_space, config.action_bins or GRID_BINS, MOST_JOINT)
    if parts.components.joint or not whole.components.joint:
        return False
    observation, info = envs.reset(0, parts)
    mask, first = envs.masks(info)[0], envs.split(observation)[0]
    if mask is None and isinstance(envs.observation_space, spaces.Dict):
        mask = next((first[key] for key in MASK_KEYS if key in first), None)
    return not _takes(parts, mask) and _takes(whole, mask)


def find_actions(envs: Environments, bins: int | None, listed: bool) -> Actions:
    """Where a listed grid is too large, the bounds alone may do, as for the Ant's eight joints."""
    actions = _find_actions(envs.action_space, bins, listed)
    for _, leaf in leaves(envs.action_space):
        if isinstance(leaf, spaces.Box) and leaf.dtype.kind == "f":
            widths = leaf.high.astype(float) - leaf.low
            if (widths >= 2 * _STAND_IN_BOUND).any():
                warn(
                    f"an action's bounds are {np.max(widths):.3g} apart, and the agent explores that "
                    "whole range: if they only stand for infinity, give the range that matters with "
                    "gymnasium.wrappers.TransformAction"
                )
    return actions


def _find_actions(space: spaces.Space[Any], bins: int | None, listed: bool) -> Actions:
    if not listed:
        return Actions(space, bins, FEW_ACTIONS)
    if (actions := Actions(space, bins or GRID_BINS, MOST_JOINT)).components.joint:
        return actions
    if bins in (None, GRID_BINS) and (actions := Actions(space, 2, MOST_JOINT)).components.joint:
        warn(
            f"action_bins={GRID_BINS} would give too many joint actions, "
            "so each component takes only its two bounds"
        )
        return actions
    raise VOQLError(
        "these actions have too many combinations for a table, linear features or LSVI, whose "
        f"limit is {MOST_JOINT:,}: use the default network, with a value for each component, or offer fewer"
    )


def _takes(actions: Actions, mask: object) -> bool:
    try:
        actions.mask(mask)
    except VOQLError:
        return False
    return True
