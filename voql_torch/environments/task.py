"""An environment's spaces and horizon, as the learner sees them."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from voql_torch.config import MAX_HORIZON, Config
from voql_torch.environments.action_choice import find_actions, needs_list
from voql_torch.environments.goal_spaces import GoalSpaces, has_goals
from voql_torch.environments.goals import Goals
from voql_torch.environments.reward_source import Compute, find_reward
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.bounds import Bounds, bounds_of, with_bounds
from voql_torch.spaces.frozen import Frozen
from voql_torch.spaces.leaves import LARGEST_PICTURE, picture_sides
from voql_torch.spaces.linear import LinearFeatures
from voql_torch.spaces.observations import (
    Encoder,
    FeatureEncoder,
    SpaceEncoder,
    find_grids,
    leaves,
    needs_example,
)
from voql_torch.spaces.own_encoders import FrozenEncoder, OwnEncoder
from voql_torch.spaces.problem import Problem

DEFAULT_HORIZON = 200
OVERRUN = 10
"""An environment that ends its own episodes is cut at this many horizons, in case it does not."""


@dataclass(frozen=True)
class Findings:
    """What was found by looking at the environment. A checkpoint keeps it."""

    horizon: int
    cut: int
    """Training and evaluation end an episode after this many steps."""
    grids: list[int]
    """See `SpaceEncoder`."""
    listed: bool = True
    """Whether every joint action gets a value, however many there are."""
    goals: bool = False
    """Whether goals are replayed in hindsight."""
    nested_goals: bool = False
    """Whether that goes for goals that are a Dict, a Tuple or a grid too. Formats 1 to 3 had none."""


class Task:
    """`findings` come from a checkpoint. Without them the environment is looked at, and may be reset.

    Attributes:
        goal_obstacle: why there is no hindsight, if the user would expect it and has yet to hear.
        frozen: the user's frozen encoder, which `encoder` calls.
    """

    def __init__(
        self,
        envs: Environments,
        config: Config,
        features: LinearFeatures | None,
        own_trunk: bool,
        findings: Findings | None = None,
        own_encoder: OwnEncoder | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.observation_space = envs.observation_space
        self.goal_obstacle: str | None = None
        if features is not None and (own_trunk or config.function_class != "auto"):
            raise VOQLError("features make the class linear: give no trunk and no function_class with them")
        if own_encoder is not None and (features is not None or config.function_class == "table"):
            raise VOQLError("an encoder feeds a network: give no features and no function_class='table'")
        if own_trunk and config.function_class == "table":
            raise VOQLError("a table has no trunk: drop the trunk or function_class='table'")
        if findings is None:
            probe = features is None and needs_example(envs.observation_space)
            grids = find_grids(envs.observation_space, envs.example()) if probe else []
            listed = needs_list(envs, config, features is not None)
            compute_reward = self._find_reward(envs, listed) if config.hindsight_goals else None
            goals = compute_reward is not None
            findings = Findings(*_find_horizon(envs, config), grids, listed, goals, nested_goals=goals)
        else:
            compute_reward = self._find_reward(envs, listed=False) if findings.goals else None
        self.actions = find_actions(envs, config.action_bins, findings.listed)
        self.findings = findings

        self.encoder: Encoder
        function_class: Any
        self.frozen: Frozen | None = None
        self.goals: Goals | None = None
        places: dict[str, Any] = {}
        small = False
        if features is None:
            self.encoder = self._space_encoder(own_encoder, own_trunk, device or torch.device("cpu"))
            places = self._take_goals(self.encoder, compute_reward) if findings.goals else {}
            small = self.actions.components.joint and not (own_trunk or places) and config.heads
            automatic = "table" if self.encoder.tabular and small else "neural"
            function_class = automatic if config.function_class == "auto" else config.function_class
            self.encoder.refuses_fractions = function_class == "table"
        else:
            actions = [self.actions[i] for i in range(self.actions.count)]
            self.encoder = FeatureEncoder(features, actions, findings.horizon, envs.example())
            function_class = "linear"
        self.spaces = _describe_both(envs)
        self.bounds = {
            "observation": bounds_of(envs.observation_space),
            "action": bounds_of(envs.action_space),
        }
        layout = replace(self.encoder.layout, **places)
        automatic_table = small and config.function_class == "auto"
        pooled = config.pool_levels and not (features is not None and features.level_dependent)
        self.problem = Problem(
            layout=layout,
            dtype=self.encoder.dtype,
            components=self.actions.components,
            meanings=self.actions.meanings(),
            horizon=findings.horizon,
            function_class=function_class,
            may_be_one_hot=automatic_table
            and function_class == "neural"
            and not (layout.categories or layout.pictures),
            may_need_memory=automatic_table
            and config.history
            and pooled
            and config.trust is None
            and config.scale is None,
            pooled=pooled,
            observations=int(min(1e9, self.encoder.values)),
        )

    def lengthen(self, horizon: int, cut: int) -> bool:
        """Sets the step at which episodes are cut. Returns whether the horizon could be raised too."""
        if possible := self.problem.pooled and horizon <= MAX_HORIZON:
            self.problem = replace(self.problem, horizon=horizon)
        self.findings = replace(self.findings, horizon=self.problem.horizon, cut=cut)
        return possible

    def _space_encoder(self, own: OwnEncoder | None, own_trunk: bool, device: torch.device) -> SpaceEncoder:
        space, grids = self.observation_space, self.findings.grids
        if isinstance(own, FrozenEncoder):
            self.frozen = Frozen(own, space, grids, device)
            return SpaceEncoder(space, grids, covered=self.frozen.covered(), stand_ins=self.frozen.leaves())
        if own is None and own_trunk:
            _warn_of_shrinking(space, grids)
        return SpaceEncoder(space, grids, None if own is None else own.sides)

    def _find_reward(self, envs: Environments, listed: bool) -> Compute | None:
        if not has_goals(envs.observation_space):
            return None
        if listed:
            self.goal_obstacle = (
                "they do not work with a table, linear features, LSVI or a list of all the joint actions"
            )
            return None
        if (compute_reward := find_reward(envs)) is None:
            self.goal_obstacle = "the observation has goals, but the environment has no compute_reward"
        return compute_reward

    def _take_goals(self, encoder: SpaceEncoder, compute_reward: Compute | None) -> dict[str, Any]:
        """Sets up hindsight if it can work, and returns the goals' places in a row."""
        goal_spaces = GoalSpaces(self.observation_space, encoder)
        self.goal_obstacle = self.goal_obstacle or goal_spaces.obstacle()
        if not (self.findings.nested_goals or goal_spaces.is_flat()):
            self.goal_obstacle = self.goal_obstacle or "this agent predates nested goals: train a new one"
            return {}
        if compute_reward is not None and self.goal_obstacle is None:
            self.goals = Goals(compute_reward, goal_spaces)
        return goal_spaces.places()


def _warn_of_shrinking(space: spaces.Space[Any], grids: list[int]) -> None:
    for i, (_, leaf) in enumerate(leaves(space)):
        if (sides := picture_sides(leaf, i in grids)) and max(sides) > LARGEST_PICTURE:
            height, width = (min(side, LARGEST_PICTURE) for side in sides)
            warn(
                f"a picture of {sides[0]} × {sides[1]} reaches the trunk shrunk to {height} × {width}: to "
                "choose its size, pass encoder=TrainedEncoder(module) or FrozenEncoder(module) instead"
            )


def match_spaces(
    expected: dict[str, str], bounds: dict[str, Bounds], envs: Environments, owner: str, normalised: bool
) -> None:
    """Gives `envs` the spaces of a task, from its `spaces` and `bounds`, if only their bounds differ.

    Args:
        normalised: whether the task's observations were. Then raw ones may be whole numbers.
    """
    if _describe_both(envs) == expected:
        return
    seen = "normalised" if normalised else "observation"
    envs.observation_space = with_bounds(envs.observation_space, bounds.get("observation", []), seen)
    envs.action_space = with_bounds(envs.action_space, bounds.get("action", []), "action")
    for kind, found in _describe_both(envs).items():
        if found != expected[kind]:
            raise VOQLError(
                f"{owner} is for the {kind} space {expected[kind]}, but this environment has {found}"
            )


def _describe_both(envs: Environments) -> dict[str, str]:
    return {"observation": describe(envs.observation_space), "action": describe(envs.action_space)}


def describe(space: spaces.Space[Any]) -> str:
    """Equal for spaces that encode alike, whatever gymnasium's version."""
    return ", ".join(".".join([*map(str, path), _describe_leaf(leaf)]) for path, leaf in leaves(space))


def _describe_leaf(space: spaces.Space[Any]) -> str:
    if isinstance(space, spaces.Discrete):
        return f"Discrete({space.n}, start={space.start})"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete({_values(space.nvec)}, start={_values(space.start)}, shape={space.shape})"
    if isinstance(space, spaces.Box):
        return f"Box({_values(space.low)}, {_values(space.high)}, {space.shape}, {space.dtype})"
    if isinstance(space, spaces.OneOf):
        return f"OneOf({'; '.join(map(describe, space.spaces))})"
    return f"{type(space).__name__}{space.shape or ''}"


def _values(array: Any) -> str:
    values = np.ravel(array).astype("<f8")
    if len(values) <= 6 or (values == values[0]).all():
        return " ".join(f"{value:.7g}" for value in (values if len(values) <= 6 else values[:1]))
    return "#" + hashlib.sha256(values.tobytes()).hexdigest()[:8]


def _find_horizon(envs: Environments, config: Config) -> tuple[int, int]:
    """The horizon, and the step at which episodes are cut."""
    if config.horizon is not None:
        return config.horizon, config.horizon
    enforced = envs.time_limit()
    horizon = enforced or envs.declared_limit()
    if horizon is None:
        warn(
            f"the environment has no time limit, so episodes are cut at {DEFAULT_HORIZON} steps; "
            "set horizon, or give it a limit such as max_episode_steps=1000"
        )
        return DEFAULT_HORIZON, DEFAULT_HORIZON
    if horizon > MAX_HORIZON:
        raise VOQLError(
            f"the time limit of {horizon:,} steps is above the limit of {MAX_HORIZON:,}: set a lower horizon"
        )
    return horizon, enforced or overrun_cut(horizon)


def overrun_cut(declared: int) -> int:
    return max(OVERRUN * declared, DEFAULT_HORIZON)


def longer_limit(findings: Findings, envs: Environments, played: int = 0) -> tuple[int, int] | None:
    """A new horizon and cut, if the environment's limit or an episode of `played` steps is beyond the old."""
    enforced = envs.time_limit()
    limit = enforced or (None if envs.varies_limit() else envs.declared_limit(may_reset=False))
    if limit is not None and limit > findings.horizon and limit >= played:
        return limit, enforced or overrun_cut(limit)
    return (played, max(findings.cut, played)) if played > findings.horizon else None
