"""Keeps the statistics of running normalisation with the agent, which is of no use in other units.

It knows gymnasium's NormalizeObservation and NormalizeReward, on one environment, on a vector or on its
members, and Stable-Baselines3's VecNormalize.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import cycle, pairwise
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper, VectorWrapper

from voql_torch.environments.adapters import BaselinesVector
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import warn

Statistics = dict[str, Any]
"""As a checkpoint holds them: for each kind that is normalised, the moments of each wrapper."""
_NAMES = {"observation": ("obs_rms",), "reward": ("return_rms", "ret_rms")}
_EPSILON = 1e-8


class NormalisingEncoder:
    """Stands in for a wrapper that the environment lacks, with its statistics frozen."""

    def __init__(self, encoder: Any, statistics: Statistics) -> None:
        self.plain, self.statistics = encoder, statistics

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "plain":
            raise AttributeError(name)
        return getattr(self.plain, name)

    def __call__(self, observation: Any, level: int = 0) -> Any:
        moments = self.statistics["observation"][0]
        try:
            if "keys" in moments:
                parts = {key: self._scaled(observation[key], own) for key, own in moments["keys"].items()}
                observation = {**observation, **parts}
            else:
                observation = self._scaled(observation, moments)
        except (TypeError, LookupError) as error:
            raise ValueError(f"it does not fit the observation space ({error!r})") from error
        return self.plain(observation, level)

    def _scaled(self, value: Any, moments: Mapping[str, Any]) -> Any:
        mean, clip = moments["mean"], self.statistics["clip"]
        centred = np.reshape(np.asarray(value), mean.shape) - mean
        scaled = centred / np.sqrt(moments["var"] + self.statistics["epsilon"])
        return np.where(np.isfinite(scaled), np.clip(scaled, -clip, clip), scaled).astype(np.float32)


def statistics_of(envs: Environments, task: Task) -> Statistics:
    """Those that the agent's observations and rewards have been normalised with. Empty if there are none."""
    found: Statistics = {}
    for kind in _NAMES:
        if sites := _sites(envs, kind):
            found[kind] = [_moments(site.get(site.name)) for site in sites]
    if isinstance(task.encoder, NormalisingEncoder):
        return task.encoder.statistics | found
    if "observation" in found:
        changes = _changes(envs)
        wrapper = next((layer for layer in changes if _holds(layer, "obs_rms")), None)
        found["epsilon"] = float(getattr(wrapper, "epsilon", _EPSILON))
        found["clip"] = float(getattr(wrapper, "clip_obs", np.inf))
        # The agent can stand in for it only if it comes last, after this many other wrappers.
        last = wrapper is None or wrapper is changes[0]
        found["after"] = len(changes) - (wrapper is not None) if last else None
    return found


def restore(statistics: Statistics, envs: Environments, task: Task) -> None:
    """Puts a checkpoint's statistics into the environment's wrappers."""
    for kind in _NAMES:
        for site, moments in zip(_sites(envs, kind), cycle(statistics.get(kind, ())), strict=False):
            site.take(moments)
    _choose_encoder(statistics, envs, task)
    if isinstance(task.encoder, NormalisingEncoder):
        warn(
            "the agent was trained under running normalisation, which this environment lacks: it now "
            "normalises observations itself with the saved statistics, so give it raw ones"
        )
    if "reward" in statistics and not _sites(envs, "reward"):
        warn("the agent was trained on normalised rewards: add that wrapper again before it learns on")


def warn_if_fresh(envs: Environments) -> None:
    """For a checkpoint from before they were saved."""
    for site in _sites(envs, "observation"):
        moments = _moments(site.get(site.name))
        if all(own["count"] < 1 for own in moments.get("keys", {"": moments}).values()):
            warn("this checkpoint holds no statistics for the normalising wrapper: restore them yourself")
            return


@contextmanager
def lent(statistics: Statistics, envs: Environments, task: Task) -> Iterator[None]:
    """While it lasts, the agent sees `envs` through these statistics, frozen."""
    with ExitStack() as stack:
        stack.callback(setattr, task, "encoder", task.encoder)
        for kind in _NAMES:
            for site, moments in zip(_sites(envs, kind), cycle(statistics.get(kind, ())), strict=False):
                stack.callback(site.take, _moments(site.get(site.name)))
                stack.callback(site.set, site.switch, site.get(site.switch))
                site.take(moments)
                site.set(site.switch, False)
        _choose_encoder(statistics, envs, task)
        yield


def _choose_encoder(statistics: Statistics, envs: Environments, task: Task) -> None:
    plain = task.encoder.plain if isinstance(task.encoder, NormalisingEncoder) else task.encoder
    task.encoder, wrapped = plain, bool(_sites(envs, "observation"))
    if "observation" not in statistics:
        if wrapped:
            warn("this environment normalises its observations, and the agent's own environment did not")
    elif not wrapped and statistics["after"] == len(_changes(envs)):
        task.encoder = NormalisingEncoder(plain, statistics)
    elif not wrapped:
        warn(
            "the agent was trained under running normalisation, and this environment has other wrappers: "
            "unless they give the same units, wrap it as in training, and it will get the agent's statistics"
        )


class _Site:
    """A wrapper that keeps statistics under `name`, or the member of a vector that has one."""

    def __init__(self, owner: Any, name: str, member: int | None = None) -> None:
        self.owner, self.name, self.member = owner, name, member
        self.switch = "training" if hasattr(owner, "venv") else "_update_running_mean"

    def get(self, name: str) -> Any:
        return getattr(self.owner, name) if self.member is None else self.owner.call(name)[self.member]

    def set(self, name: str, value: Any) -> None:
        if self.member is None:
            setattr(self.owner, name, value)
        elif isinstance(self.owner, BaselinesVector):
            self.owner.source.env_method("set_wrapper_attr", name, value, indices=self.member)
        else:
            values = list(self.owner.call(name))
            values[self.member] = value
            self.owner.set_attr(name, values)

    def take(self, moments: Mapping[str, Any]) -> None:
        """In place, since the user may share the object between wrappers."""
        running = self.get(self.name)
        parts = running if isinstance(running, Mapping) else {"": running}
        for key, own in moments.get("keys", {"": moments}).items():
            if key in parts and np.shape(parts[key].mean) == own["mean"].shape:
                parts[key].mean, parts[key].var = own["mean"].copy(), own["var"].copy()
                parts[key].count = own["count"]
        self.set(self.name, running)


def _sites(envs: Environments, kind: str) -> list[_Site]:
    sites = []
    for name in _NAMES[kind]:
        members = list(getattr(_base(envs), "envs", ())) if envs.is_vector else []
        layers = [layer for env in (envs.env, *members) for layer in _layers(env)]
        sites += [_Site(layer, name) for layer in layers if _holds(layer, name)]
        vector = envs.env.unwrapped
        # Members in other processes.
        remote = envs.is_vector and not members and hasattr(vector, "call")
        if remote and all(vector.call("has_wrapper_attr", name)):
            sites += [_Site(vector, name, member) for member in range(envs.count)]
    return sites


def _holds(layer: Any, name: str) -> bool:
    """VecNormalize has both kinds of statistics, whether or not it uses them."""
    own = getattr(layer, "__dict__", {})
    used = own.get("norm_obs" if name == "obs_rms" else "norm_reward", True)
    known = "_update_running_mean" in own or {"venv", "training"} <= own.keys()
    return known and used and name in own


def _moments(running: Any) -> dict[str, Any]:
    if isinstance(running, Mapping):
        return {"keys": {key: _moments(own) for key, own in running.items()}}
    return {"mean": np.array(running.mean), "var": np.array(running.var), "count": float(running.count)}


def _layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the environment or the vector inside."""
    while env is not None:
        yield env
        if isinstance(env, gym.Wrapper | VectorWrapper):
            env = env.env
        else:
            env = env.source if isinstance(env, BaselinesVector) else getattr(env, "venv", None)


def _base(envs: Environments) -> Any:
    return list(_layers(envs.env))[-1]


def _changes(envs: Environments) -> list[Any]:
    """The wrappers that are seen to change the observation, outermost first."""
    members = list(getattr(_base(envs), "envs", ()))[:1] if envs.is_vector else []
    found = []
    for env in (envs.env, *members):
        layers = [layer for layer in _layers(env) if not isinstance(layer, BaselinesVector)]
        for layer, inner in pairwise(layers):
            declared = isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper)
            if declared or _holds(layer, "obs_rms") or layer.observation_space != inner.observation_space:
                found.append(layer)
    return found
