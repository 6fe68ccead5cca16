"""Wrappers that add an intrinsic reward to an environment's own."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from voql_torch.errors import VOQLError
from voql_torch.spaces.hashing import key_of
from voql_torch.spaces.observations import Row
from voql_torch.wrappers.novelty import Novelty

Info = dict[str, Any]


class _Episodes:
    """The open episodes of some copies of an environment, and the intrinsic reward of their steps.

    That is the squared width, which falls as 1/n. The width itself falls so slowly that it outweighs a reward
    long after that was found.

    An observation earns nothing if its episode has already seen it, so standing still is not rewarded.
    """

    def __init__(
        self, space: gym.Space[Any], copies: int, novelty: Novelty | None, scale: float, seed: int
    ) -> None:
        if not (isinstance(scale, Real) and 0 <= scale < math.inf):
            raise VOQLError(f"scale must be a finite number from 0, not {scale!r}")
        if not (novelty is None or isinstance(novelty, Novelty)):
            raise VOQLError(f"novelty must be a Novelty or None, not {novelty!r}")
        self.novelty: Novelty = Novelty(space, seed=seed) if novelty is None else novelty
        self.novelty._check_space(space)
        self._seen: list[set[int]] = [set() for _ in range(copies)]

    def begin(self, copies: Sequence[int], observations: Sequence[Any]) -> None:
        rows = self.novelty._encode_all(observations)
        for copy, row in zip(copies, rows, strict=True):
            self._seen[copy] = {key_of(row)}
        self.novelty._update(rows)

    def step(self, copies: Sequence[int], observations: Sequence[Any]) -> Row:
        """The intrinsic reward for arriving at each, before scaling."""
        rows = self.novelty._encode_all(observations)
        rewards = self.novelty._width(rows) ** 2
        for place, (copy, row) in enumerate(zip(copies, rows, strict=True)):
            if (key := key_of(row)) in self._seen[copy]:
                rewards[place] = 0
            self._seen[copy].add(key)
        self.novelty._update(rows)
        return rewards


class ExplorationBonus(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `scale` times the squared width at each observation to the reward: 1/(1 + n) after n visits.

    The two parts are in `info["extrinsic_reward"]` and `info["intrinsic_reward"]`.

    Args:
        novelty: give several wrappers the same one to share it. By default it makes its own, with `seed`.
    """

    def __init__(
        self, env: gym.Env[Any, Any], novelty: Novelty | None = None, *, scale: float = 1.0, seed: int = 0
    ) -> None:
        if not isinstance(env, gym.Env):
            raise VOQLError(
                f"env must be a gymnasium.Env, not {env!r}. A vector takes VectorExplorationBonus"
            )
        # An environment that is rebuilt from this one's spec starts with a Novelty of its own.
        gym.utils.RecordConstructorArgs.__init__(self, scale=scale, seed=seed)
        gym.Wrapper.__init__(self, env)
        self._episodes = _Episodes(env.observation_space, 1, novelty, scale, seed)
        self.scale = scale

    @property
    def novelty(self) -> Novelty:
        return self._episodes.novelty

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._episodes.begin([0], [observation])
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        intrinsic = self.scale * float(self._episodes.step([0], [observation])[0])
        info = info | {"extrinsic_reward": float(reward), "intrinsic_reward": intrinsic}
        return observation, float(reward) + intrinsic, terminated, truncated, info


class VectorExplorationBonus(VectorWrapper):
    """`ExplorationBonus` for a vector in any autoreset mode. Its copies share one `Novelty`."""

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        novelty: Novelty | None = None,
        *,
        scale: float = 1.0,
        seed: int = 0,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise VOQLError(f"env must be a gymnasium VectorEnv, not {env!r}. One Env takes ExplorationBonus")
        super().__init__(env)
        self._episodes = _Episodes(env.single_observation_space, env.num_envs, novelty, scale, seed)
        self.scale = scale
        # Gymnasium 1.0 has no modes, and always resets on the next step.
        mode = env.metadata.get("autoreset_mode", "NextStep")
        self._mode = getattr(mode, "value", mode)
        self._restarting = np.zeros(env.num_envs, bool)

    @property
    def novelty(self) -> Novelty:
        return self._episodes.novelty

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        chosen = np.array((options or {}).get("reset_mask", np.ones(self.num_envs)), bool)
        observations, info = self.env.reset(seed=seed, options=options)
        self._begin(chosen, self._split(observations))
        self._restarting &= ~chosen
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended, current = np.logical_or(terminated, truncated), self._split(observations)
        stepped, reached, restarted = ~self._restarting, list(current), self._restarting
        if self._mode == "SameStep":
            restarted = ended
            for copy in np.flatnonzero(ended):
                reached[copy] = info["final_obs"][copy]
        elif self._mode == "NextStep":
            self._restarting = ended
        copies, intrinsic = np.flatnonzero(stepped).tolist(), np.zeros(self.num_envs)
        intrinsic[copies] = self.scale * self._episodes.step(copies, [reached[copy] for copy in copies])
        self._begin(restarted, current)
        info = info | {
            "extrinsic_reward": np.array(rewards, float),
            "_extrinsic_reward": np.ones(self.num_envs, bool),
            "intrinsic_reward": intrinsic,
            "_intrinsic_reward": np.ones(self.num_envs, bool),
        }
        return observations, rewards + intrinsic, terminated, truncated, info

    def _split(self, observations: Any) -> list[Any]:
        return list(iterate(self.observation_space, observations))

    def _begin(self, chosen: Row, observations: list[Any]) -> None:
        copies = np.flatnonzero(chosen).tolist()
        self._episodes.begin(copies, [observations[copy] for copy in copies])
