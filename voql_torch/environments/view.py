"""One view of a single environment and of a vector of them."""

import copy
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

from voql_torch.environments import adapters
from voql_torch.environments.parallel import Copies
from voql_torch.environments.registry import make_env
from voql_torch.errors import VOQLError, warn
from voql_torch.seeding import derive
from voql_torch.spaces.actions import Actions
from voql_torch.spaces.observations import unbatch

AnyEnv = gym.Env[Any, Any] | VectorEnv[Any, Any, Any]
Info = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None
"""A vector's is a dict of batches or, under DictInfoToList, a list of dicts."""
_LIMIT_NAMES = ("max_steps", "max_episode_steps", "max_episode_length", "horizon")
_SUCCESS_NAMES = ("is_success", "success")
_PROBES = 16
_RETRIES = 8
"""The other seeds that a failing reset gets, before its error is raised."""


class Environments:
    """Makes the environment if it is given an id, and then owns it.

    Attributes:
        autoreset: "NextStep", "SameStep" or "Disabled" for a vector. For a single environment it is None,
            or "NextStep" under the Autoreset wrapper.
        copies: the vector, if it is the library's own, whose members can wait and are replaced if they crash.
    """

    def __init__(self, env: "str | AnyEnv", owned: bool = False) -> None:
        self.env: Any = make_env(env) if isinstance(env, str) else adapters.adapted(env)
        self._owned = owned or isinstance(env, str)
        self.is_vector = isinstance(self.env, VectorEnv)
        self.copies = self.env if isinstance(self.env, Copies) else None
        self.autoreset: str | None = None
        if isinstance(self.env, VectorEnv):
            # The attribute first: `metadata` can be shared by all vectors of one environment class.
            mode = getattr(self.env.unwrapped, "autoreset_mode", self.env.metadata.get("autoreset_mode"))
            self.autoreset = getattr(mode, "value", mode) or "NextStep"
            self.count: int = self.env.num_envs
            self.observation_space = self.env.single_observation_space
            self.action_space = self.env.single_action_space
        elif isinstance(self.env, gym.Env):
            if any(isinstance(wrapper, gym.wrappers.Autoreset) for wrapper in _wrappers(self.env)):
                self.autoreset = "NextStep"
            self.count = 1
            self.observation_space, self.action_space = self.env.observation_space, self.env.action_space
        else:
            raise VOQLError(
                "env must be an id, a gymnasium Env or VectorEnv, or a Stable-Baselines3 VecEnv, "
                f"not {type(env)}"
            )
        self.action_space = _before_clipping(self.env) or self.action_space
        self._answers: dict[tuple[Any, ...], list[Any]] = {}
        self._masks = self._has("action_masks")
        self._lost_seeds, self._retried, self._takes_seeds = 0, False, True

    def close(self) -> None:
        """Leaves an environment of the user's open."""
        if self._owned:
            self.env.close()

    def example(self, seed: int = 0) -> Any:
        """A real observation. It resets the environment."""
        return copy.deepcopy(self.split(self._reset(seed)[0])[0])

    @property
    def core(self) -> Any:
        """The environment or the vector, without its wrappers."""
        foreign = isinstance(self.env, adapters.ForeignEnv | adapters.BaselinesVector)
        source = self.env.source if foreign else self.env
        return getattr(source, "unwrapped", source)

    def is_same(self, other: "Environments") -> bool:
        """Whether playing in one would disturb the other."""
        return self.core is other.core

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, Info]:
        return self.env.step(action) if self.is_vector else adapters.step(self.env, action)

    def lost(self) -> list[int]:
        """The members that crashed in the last step, and have begun a new episode."""
        return [] if self.copies is None else self.copies.lost

    def _reset(self, seed: int | None) -> tuple[Any, Info]:
        """A reset that fails is tried again: with its own seed, to keep the run exact, then with others."""
        seed = seed if self._takes_seeds else None
        try:
            return self._reset_once(seed)
        except VOQLError:
            raise
        except Exception as error:
            counts = range(self._lost_seeds, self._lost_seeds + _RETRIES)
            others = (None if seed is None else derive(seed, "retry", count) for count in counts)
            for retry in (seed, *others):
                try:
                    result = self._reset_once(retry)
                except Exception:
                    continue
                if not self._retried:
                    self._retried = True
                    warn(f"the environment's reset failed ({error!r}): such resets are tried again")
                return result
            self._lost_seeds += _RETRIES
            if seed is None or not self._refuses(seed):
                raise
            self._takes_seeds = False
            warn(
                f"the environment's reset fails with a seed ({error!r}) and works without: it gets none from "
                "now on, so the run cannot be repeated exactly"
            )
            return self._reset(None)

    def _refuses(self, seed: int) -> bool:
        """Whether it is the seed that makes `reset` fail, as where that is the number of a scenario."""
        worked = []
        for attempt in (None, seed):
            with suppress(Exception):
                self._reset_once(attempt)
                worked.append(attempt)
        return worked == [None]

    def _reset_once(self, seed: int | None) -> tuple[Any, Info]:
        if self.is_vector:
            return self.env.reset(seed=seed)
        return adapters.reset(self.env, seed, self.observation_space)

    def awaits_reset(self, member: int) -> bool:
        """With next-step autoreset, whether it can be seen that the member has ended and not been reset."""
        if not self.is_vector:
            return any(getattr(wrapper, "autoreset", False) for wrapper in _wrappers(self.env))
        for name in ("_autoreset_envs", "prev_done"):
            if (flags := getattr(self.env.unwrapped, name, None)) is not None:
                return bool(flags[member])
        return self._has("_elapsed_steps") and bool(self._attributes("_elapsed_steps")[member])

    def standard(self, info: Info) -> Info:
        """An `info` from the user's own loop, in gymnasium's layout."""
        if isinstance(self.env, adapters.BaselinesVector) and isinstance(info, Sequence):
            return self.env.translated(info)
        return info

    def timed_out(self, info: Info, member: int) -> bool:
        """Whether `info` says that an ending was only the time limit."""
        final = self.entry(info, "final_info", member) or {}
        return bool(final.get(adapters.TIMED_OUT) or self.entry(info, adapters.TIMED_OUT, member))

    def success(self, info: Info, member: int) -> bool | None:
        """What the `info` of an episode's last step says of its success, if anything."""
        final = self.entry(info, "final_info", member) if self.autoreset == "SameStep" else None
        for name in _SUCCESS_NAMES:
            value = self.entry(info, name, member) if final is None else final.get(name)
            with suppress(TypeError, ValueError, RuntimeError):
                flag = np.asarray(value)
                if flag.size == 1 and flag.dtype.kind in "biuf" and np.isfinite(flag).all():
                    return bool(flag.item())
        return None

    def reset(self, seed: int | None, actions: Actions) -> tuple[Any, Info]:
        """Resets every member."""
        # Without shared memory, a worker of AsyncVectorEnv keeps its pending autoreset through `reset`, and
        # would swallow the next action. A step in which nothing ends leaves none pending.
        if self.autoreset == "NextStep" and getattr(self.env.unwrapped, "shared_memory", True) is False:
            observation, info = self.env.reset(seed=seed)
            for _ in range(_PROBES):
                masks = map(actions.mask_at, self.split(observation), self.masks(info))
                allowed = actions.batch([actions.first_allowed(mask) for mask in masks])
                observation, _, terminated, truncated, info = self.env.step(allowed)
                if not (any(terminated) or any(truncated)):
                    break
        return self._reset(seed)

    def reset_finished(self, done: Any, info: Info) -> tuple[Any, Info]:
        """Resets some members of a vector without autoreset. The others keep their masks from `info`."""
        before = self.masks(info)
        observation, fresh = self.env.reset(options={"reset_mask": np.array(done, bool)})
        masks = zip(done, before, self.masks(fresh), strict=True)
        return observation, [{"action_mask": new if reset else old} for reset, old, new in masks]

    def split(self, observation: Any) -> list[Any]:
        if not self.is_vector:
            return [observation]
        try:
            return [unbatch(self.observation_space, observation, i) for i in range(self.count)]
        except (TypeError, ValueError, LookupError) as error:
            raise VOQLError(f"the observation is not a batch of {self.count}: {error!r}") from error

    def numbers(self, name: str, values: Any) -> NDArray[np.float64]:
        """A step's rewards or flags, one for each environment, however they were packed."""
        try:
            return np.asarray(values, float).reshape(self.count)
        except (TypeError, ValueError):
            wanted = f"{self.count} numbers" if self.is_vector else "one number"
            raise VOQLError(f"{name} must be {wanted}, not {' '.join(repr(values).split())}") from None

    def entry(self, info: Info, key: str, member: int) -> Any:
        """One environment's entry of `info`, or None."""
        if info is None:
            return None
        if not isinstance(info, Mapping):
            return info[member].get(key)
        return _member(info, key, member) if self.is_vector else info.get(key)

    def info_of(self, info: Info, member: int) -> Mapping[str, Any]:
        """One environment's `info` for the step that it took."""
        if not isinstance(info, Mapping):
            own = {} if info is None else info[member]
        else:
            own = {key: _member(info, key, member) for key in info} if self.is_vector else info
        return (own.get("final_info") if self.autoreset == "SameStep" else None) or own

    def masks(self, info: Info, ask: bool = True) -> list[Any]:
        """Each environment's action mask or None, from `info["action_mask"]` or else `action_masks()`."""
        masks = [self.entry(info, "action_mask", i) for i in range(self.count)]
        if ask and self._masks and all(mask is None for mask in masks):
            return self._attributes("action_masks")
        return masks

    def time_limit(self) -> int | None:
        """The limit that the spec or a TimeLimit wrapper enforces."""
        if not self.is_vector:
            limits = [
                w._max_episode_steps for w in _wrappers(self.env) if isinstance(w, gym.wrappers.TimeLimit)
            ]
            limits = sorted(limits)[:1]
        else:
            # Not the members' specs, which a worker process may be unable to pickle.
            name = next(filter(self._has, ("_max_episode_steps", "max_episode_steps")), None)
            limits = [] if name is None else self._attributes(name)
        return _largest(limits or [getattr(self.env.spec, "max_episode_steps", None)])

    def varies_limit(self) -> bool:
        """BabyAI says so, which matters once it has been reset and shows one episode's limit."""
        return self._has("fixed_max_steps") and not all(self._attributes("fixed_max_steps"))

    def declared_limit(self, may_reset: bool = True) -> int | None:
        """A limit that the environment keeps itself. One that is set by `reset` is the largest of several."""
        for name in filter(self._has, _LIMIT_NAMES):
            limits = self._attributes(name)
            if may_reset and (self.varies_limit() or not _largest(limits)):
                limits = []
                for seed in range(_PROBES):
                    self._reset(seed * self.count)
                    limits += self._attributes(name)
            if limit := _largest(limits):
                return limit
        if self._has("env_type") and self._has("_env"):
            return _largest([adapters.control_limit(simulation) for simulation in self._attributes("_env")])
        return None

    def ask(self, name: str, *arguments: Any) -> list[Any]:
        """Each member's answer to a vector's `call`. Once its workers have gone, their last one or None."""
        vector, question = self.env.unwrapped, (name, *arguments)
        if adapters.workers_are_gone(vector) or (self.copies and (self.copies.closed or self.copies.failure)):
            return self._answers.get(question, [None] * self.count)
        answers = self._answers[question] = list(vector.call(*question))
        return answers

    def _has(self, name: str) -> bool:
        if not self.is_vector:
            return self.env.has_wrapper_attr(name)
        if not hasattr(self.env.unwrapped, "call"):
            return hasattr(self.env.unwrapped, name)
        # Asking a worker process for an attribute that it lacks would shut it down.
        return all(self.ask("has_wrapper_attr", name))

    def _attributes(self, name: str) -> list[Any]:
        """Each environment's attribute, called if it is a method."""
        if self.is_vector and hasattr(self.env.unwrapped, "call"):
            return self.ask(name)
        value = getattr(self.env.unwrapped, name) if self.is_vector else self.env.get_wrapper_attr(name)
        value = value() if callable(value) else value
        # A vector with no members of its own has a batch, or one value for all.
        return list(value) if self.is_vector and np.iterable(value) else [value] * self.count


def _before_clipping(env: Any) -> Any:
    """The action space that ClipAction keeps to, while it declares one without bounds. Otherwise None."""
    name = "single_action_space" if isinstance(env, VectorEnv) else "action_space"
    space = getattr(env, name)
    if not isinstance(space, gym.spaces.Box) or space.is_bounded():
        return None
    if isinstance(env, gym.wrappers.ClipAction | gym.wrappers.vector.ClipAction):
        return _before_clipping(env.env) or getattr(env.env, name)
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return _before_clipping(env.env)
    if isinstance(env, Copies):
        return env.member_clips_to
    members = getattr(
        env.source.unwrapped if isinstance(env, adapters.BaselinesVector) else env, "envs", None
    )
    return _before_clipping(members[0]) if members else None


def _wrappers(env: Any) -> Iterator[gym.Wrapper[Any, Any, Any, Any]]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _member(info: Mapping[str, Any], key: str, member: int) -> Any:
    """A vector batches nested dicts key by key, with `_key` telling which members gave one."""
    if key not in info or (f"_{key}" in info and not info[f"_{key}"][member]):
        return None
    if not isinstance(batch := info[key], Mapping):
        return batch[member]
    return {name: _member(batch, name, member) for name in batch}


def _largest(limits: list[Any]) -> int | None:
    usable = [limit for limit in limits if isinstance(limit, numbers.Real) and 1 <= float(limit) < np.inf]
    return max(map(int, map(float, usable)), default=None)
