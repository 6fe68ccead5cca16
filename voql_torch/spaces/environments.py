"""One view of a single environment and of a vector of them."""

import copy
import numbers
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from voql_torch.errors import VOQLError
from voql_torch.spaces.observations import unbatch
from voql_torch.spaces.registry import make_env

AnyEnv = gym.Env[Any, Any] | VectorEnv[Any, Any, Any]
_LIMIT_NAMES = ("max_steps", "max_episode_steps", "horizon")
_PROBES = 16


class Environments:
    """Attributes:
    autoreset: None for a single environment, and otherwise "NextStep", "SameStep" or "Disabled".
    """

    def __init__(self, env: "str | AnyEnv") -> None:
        self.env: Any = make_env(env) if isinstance(env, str) else env
        self.autoreset: str | None = None
        if isinstance(self.env, VectorEnv):
            # The attribute first: `metadata` can be shared by all vectors of one environment class.
            mode = getattr(self.env.unwrapped, "autoreset_mode", None) or self.env.metadata.get(
                "autoreset_mode"
            )
            self.autoreset = getattr(mode, "value", mode) or "NextStep"
            self.count = self.env.num_envs
            self.observation_space, self.action_space = (
                self.env.single_observation_space,
                self.env.single_action_space,
            )
        elif isinstance(self.env, gym.Env):
            self.count = 1
            self.observation_space, self.action_space = self.env.observation_space, self.env.action_space
        else:
            raise VOQLError(
                f"env must be an id, a gymnasium Env or a gymnasium VectorEnv, not {type(env).__name__}"
            )
        self._masks = self._has("action_masks")

    @property
    def is_vector(self) -> bool:
        return self.autoreset is not None

    def split(self, observation: Any) -> list[Any]:
        if not self.is_vector:
            return [observation]
        return [unbatch(self.observation_space, observation, i) for i in range(self.count)]

    def example(self) -> Any:
        """A real observation. It resets the environment."""
        return copy.deepcopy(self.split(self.env.reset(seed=0)[0])[0])

    def masks(self, info: Mapping[str, Any] | None) -> list[Any]:
        """Each environment's action mask or None, from `info["action_mask"]` or else `action_masks()`."""
        if info is not None and "action_mask" in info:
            return self.masks_in(info)
        if not self._masks:
            return [None] * self.count
        return self._attributes("action_masks")

    def masks_in(self, info: Mapping[str, Any]) -> list[Any]:
        if not self.is_vector or "action_mask" not in info:
            return [info.get("action_mask")] * self.count
        given = info.get("_action_mask", np.ones(self.count, bool))
        return [mask if present else None for mask, present in zip(info["action_mask"], given, strict=True)]

    def reset_finished(self, done: Any, info: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Resets some members of a vector without autoreset. The others keep their masks from `info`."""
        observation, fresh = self.env.reset(options={"reset_mask": np.array(done)})
        masks = [
            new if reset else old
            for reset, old, new in zip(done, self.masks(info), self.masks(fresh), strict=True)
        ]
        return observation, {"action_mask": masks}

    def time_limit(self) -> int | None:
        """The limit that the spec or a TimeLimit wrapper enforces."""
        specs = self._attributes("spec") if self._has("spec") else [self.env.spec]
        limits = [getattr(spec, "max_episode_steps", None) for spec in specs]
        if not any(limits) and self._has("_max_episode_steps"):
            limits = self._attributes("_max_episode_steps")
        return _largest(limits)

    def declared_limit(self) -> int | None:
        """A limit that the environment keeps itself. One that is set by `reset` is the largest of several."""
        for name in filter(self._has, _LIMIT_NAMES):
            limits = self._attributes(name)
            # BabyAI says so, which matters once it has been reset and shows one episode's limit.
            varies = self._has("fixed_max_steps") and not all(self._attributes("fixed_max_steps"))
            if varies or not _largest(limits):
                limits = []
                for seed in range(_PROBES):
                    self.env.reset(seed=seed * self.count)
                    limits += self._attributes(name)
            if limit := _largest(limits):
                return limit
        return None

    def _has(self, name: str) -> bool:
        if not self.is_vector:
            return _has_attribute(self.env, name)
        # Asking a worker process for an attribute that it lacks would shut it down.
        if hasattr(self.env.unwrapped, "envs"):
            return all(_has_attribute(env, name) for env in self.env.unwrapped.envs)
        return hasattr(self.env.unwrapped, "call") and all(self.env.unwrapped.call("has_wrapper_attr", name))

    def _attributes(self, name: str) -> list[Any]:
        """Each environment's attribute, called if it is a method."""
        if self.is_vector:
            return list(self.env.unwrapped.call(name))
        value = self.env.get_wrapper_attr(name)
        return [value() if callable(value) else value]


def _has_attribute(env: gym.Env[Any, Any], name: str) -> bool:
    try:
        env.get_wrapper_attr(name)
    except AttributeError:
        return False
    return True


def _largest(limits: list[Any]) -> int | None:
    return max(
        (int(limit) for limit in limits if isinstance(limit, numbers.Real) and 0 < float(limit) < np.inf),
        default=None,
    )
