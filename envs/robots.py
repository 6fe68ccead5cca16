"""Two tasks with real actions: an arm with a new goal in each episode, and one stroke."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from .checks import check_integer, check_vector

Observation = dict[str, NDArray[np.float32]]

_REACH = 0.07
_CURL = 2.0
"""The sum of the joints' angles at the start, in radians."""
_SPEED = 0.35
"""The most by which that sum changes in a step."""
_SPREAD = 2.0
"""A goal's pose differs from the first by up to this / √joints at each joint."""
_GREEN, _HOLE = 0.6, 0.1


class Arm(gymnasium.Env[Any, Any]):
    """An arm of length 1 must bring its tip within 0.07 of a goal, and keep it there.

    It follows gymnasium-robotics' `GoalEnv`. An action in [-1, 1] turns each joint, and is clipped to that
    range. The reward is 0 at the goal and -1 elsewhere, and `info["is_success"]` says which. Every goal is
    the tip of some pose. The task never terminates, and `voql/Arm-v0` is truncated after 50 steps.

    The observation has the cosines and then the sines of the links' directions, the tip and the goal.

    Args:
        joints: How many there are, each with a link of the same length.
    """

    def __init__(self, joints: int = 7) -> None:
        self.joints = check_integer("joints", joints, 1)
        sizes = {"observation": 2 * self.joints, "achieved_goal": 2, "desired_goal": 2}
        self.observation_space = spaces.Dict(
            {key: spaces.Box(-np.inf, np.inf, (size,), np.float32) for key, size in sizes.items()}
        )
        self.action_space = spaces.Box(-1.0, 1.0, (self.joints,), np.float32)
        self._angles = np.zeros(self.joints)
        self._goal: NDArray[np.float32] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._angles = np.full(self.joints, _CURL / self.joints)
        bends = self.np_random.uniform(-_SPREAD, _SPREAD, self.joints) / np.sqrt(self.joints)
        self._goal = _links(self._angles + bends).mean(axis=1).astype(np.float32)
        return self._observe(self._goal), {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self._goal is None:
            raise ResetNeeded("No episode is running: call reset() before step()")
        turns = check_vector("action", action, self.joints).clip(-1, 1)
        self._angles = self._angles + turns * _SPEED / self.joints
        observation = self._observe(self._goal)
        reward = float(self.compute_reward(observation["achieved_goal"], self._goal, {}))
        return observation, reward, False, False, {"is_success": reward == 0}

    def compute_reward(self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: Any) -> Any:
        """For one pair of goals or a batch: (..., 2) -> (...)."""
        distance = np.linalg.norm(np.subtract(achieved_goal, desired_goal), axis=-1)
        return (distance <= _REACH).astype(np.float32) - 1

    def compute_terminated(self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: Any) -> bool:
        return False

    def compute_truncated(self, achieved_goal: ArrayLike, desired_goal: ArrayLike, info: Any) -> bool:
        return False

    def _observe(self, goal: NDArray[np.float32]) -> Observation:
        links = _links(self._angles)
        return {
            "observation": links.ravel().astype(np.float32),
            "achieved_goal": links.mean(axis=1).astype(np.float32),
            "desired_goal": goal.copy(),
        }


def _links(angles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each link's direction as a unit vector: (joints,) -> (2, joints). Their mean is the tip."""
    directions = np.cumsum(angles)
    return np.stack([np.cos(directions), np.sin(directions)])


class Putt(gymnasium.Env[NDArray[np.float32], Any]):
    """The observation is a hole in [-0.6, 0.6]², and the action is where the ball comes to rest.

    The stroke ends the episode. It earns 1 if the ball is within 0.1 of the hole on both axes, and
    `info["is_success"]` says so. A random stroke holes one ball in a hundred, and the best of the actions
    -1, 0 and 1 one in 36.
    """

    def __init__(self) -> None:
        self.observation_space = spaces.Box(-1.0, 1.0, (2,), np.float32)
        self.action_space = spaces.Box(-1.0, 1.0, (2,), np.float32)
        self._hole: NDArray[np.float32] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)
        self._hole = self.np_random.uniform(-_GREEN, _GREEN, 2).astype(np.float32)
        return self._hole.copy(), {}

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if self._hole is None:
            raise ResetNeeded("No episode is running: call reset() before step()")
        ball = check_vector("action", action, 2)
        hole, self._hole = self._hole, None
        holed = bool(np.all(np.abs(ball - hole) < _HOLE))
        return hole, float(holed), True, False, {"is_success": holed}
