"""Finds the wrappers that normalise by running statistics, wherever they are.

It knows gymnasium's NormalizeObservation and NormalizeReward, on one environment, on a vector or on its
members, and Stable-Baselines3's VecNormalize.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper, VectorWrapper

from voql_torch.environments.adapters import BaselinesVector
from voql_torch.environments.view import Environments

_NAMES = {"observation": ("obs_rms",), "reward": ("return_rms", "ret_rms")}
KINDS = tuple(_NAMES)
Moments = dict[str, Any]
"""`mean`, `var` and `count` or, for a Dict observation, those of each entry under `keys`."""


class Normaliser:
    """A wrapper that keeps its statistics in the attribute `name`.

    Attributes:
        wrapper: None if it is in another process.
        member: the one member of a vector that it wraps. None is all of them.
        switch: the attribute that says whether its statistics are updated.
    """

    def __init__(self, envs: Environments, wrapper: Any, name: str, member: int | None) -> None:
        self.envs, self.wrapper, self.name, self.member = envs, wrapper, name, member
        self.is_baselines = hasattr(wrapper, "venv")
        self.switch = "training" if self.is_baselines else "_update_running_mean"

    def get(self, name: str) -> Any:
        return read([self], name)[0]

    def set(self, name: str, value: Any) -> None:
        vector = self.envs.env.unwrapped
        if self.wrapper is not None:
            setattr(self.wrapper, name, value)
        elif isinstance(vector, BaselinesVector):
            vector.source.env_method("set_wrapper_attr", name, value, indices=self.member)
        else:
            values = [value if i == self.member else old for i, old in enumerate(vector.call(name))]
            vector.set_attr(name, values)

    def moments(self) -> Moments:
        return moments_of(self.get(self.name))

    def take(self, moments: Moments) -> None:
        """In place, since the user may share the object between wrappers."""
        running = self.get(self.name)
        parts = running if isinstance(running, Mapping) else {"": running}
        for key, own in by_key(moments).items():
            if key in parts and np.shape(parts[key].mean) == own["mean"].shape:
                parts[key].mean, parts[key].var = own["mean"].copy(), own["var"].copy()
                parts[key].count = own["count"]
        self.set(self.name, running)

    def absorb(self, samples: Mapping[str, Any]) -> None:
        """Counts in the samples behind a RunningMeanStd for each key, unless the wrapper is frozen."""
        if not self.get(self.switch):
            return
        running = self.get(self.name)
        parts = running if isinstance(running, Mapping) else {"": running}
        for key, own in samples.items():
            parts[key].update_from_moments(own.mean, own.var, own.count)
        self.set(self.name, running)


def find_normalisers(envs: Environments, kind: str) -> list[Normaliser]:
    """The normalisers of observations or of rewards, in the order in which a checkpoint lists them."""
    found, members = [], members_of(envs)
    for name in _NAMES[kind]:
        for member, env in [(None, envs.env), *enumerate(members)]:
            found += [Normaliser(envs, layer, name, member) for layer in layers(env) if holds(layer, name)]
        remote = envs.is_vector and not members and hasattr(envs.env.unwrapped, "call")
        if remote and all(envs.ask("has_wrapper_attr", name)):
            found += [Normaliser(envs, None, name, member) for member in range(envs.count)]
    return found


def read(normalisers: Sequence[Normaliser], name: str) -> list[Any]:
    """An attribute of each. Those in other processes are asked together."""
    remote = [one for one in normalisers if one.wrapper is None]
    answers = dict(enumerate(remote[0].envs.ask(name))) if remote else {}
    return [
        answers[one.member or 0] if one.wrapper is None else getattr(one.wrapper, name) for one in normalisers
    ]


def moments_of(running: Any) -> Moments:
    if isinstance(running, Mapping):
        return {"keys": {key: moments_of(own) for key, own in running.items()}}
    return {"mean": np.array(running.mean), "var": np.array(running.var), "count": float(running.count)}


def by_key(moments: Moments) -> dict[str, Moments]:
    """Those of a whole observation go under the empty key."""
    return moments.get("keys", {"": moments})


def is_fresh(moments: Moments) -> bool:
    """Whether the wrapper has seen nothing yet."""
    return all(own["count"] < 1 for own in by_key(moments).values())


def holds(layer: Any, name: str) -> bool:
    """VecNormalize has both kinds of statistics, whether or not it uses them."""
    own = getattr(layer, "__dict__", {})
    used = own.get("norm_obs" if name == "obs_rms" else "norm_reward", True)
    known = "_update_running_mean" in own or {"venv", "training"} <= own.keys()
    return known and used and name in own


def layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the environment or the vector inside."""
    while env is not None:
        yield env
        if isinstance(env, gym.Wrapper | VectorWrapper):
            env = env.env
        else:
            env = env.source if isinstance(env, BaselinesVector) else getattr(env, "venv", None)


def members_of(envs: Environments) -> list[Any]:
    """A vector's members, if they are in this process."""
    return list(getattr(list(layers(envs.env))[-1], "envs", ())) if envs.is_vector else []


def observation_wrappers(envs: Environments) -> list[Any]:
    """The wrappers that are seen to change the observation, outermost first."""
    found = []
    for env in (envs.env, *members_of(envs)[:1]):
        own = [layer for layer in layers(env) if not isinstance(layer, BaselinesVector)]
        for layer, inner in pairwise(own):
            declared = isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper)
            if declared or holds(layer, "obs_rms") or layer.observation_space != inner.observation_space:
                found.append(layer)
    return found
