"""Keeps the statistics of running normalisation with the agent, which is of no use in other units."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import cycle
from typing import Any

import numpy as np

from voql_torch.environments.normalisers import (
    KINDS,
    find_normalisers,
    holds,
    is_fresh,
    moments_of,
    observation_wrappers,
    read,
)
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import warn
from voql_torch.spaces.observations import SpaceEncoder

Statistics = dict[str, Any]
"""As a checkpoint holds them: for each kind that is normalised, the moments of each wrapper."""
_EPSILON = 1e-8
_IMMOVABLE = 1e12
"""Statistics with this count no longer change."""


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
    """The statistics that the agent's observations and rewards are normalised with. Empty if there are none.

    For workers that have closed or crashed, they are those of the last call.
    """
    found: Statistics = {}
    for kind in KINDS:
        normalisers = find_normalisers(envs, kind)
        for name in dict.fromkeys(one.name for one in normalisers):
            running = read([one for one in normalisers if one.name == name], name)
            found[kind] = [*found.get(kind, ()), *map(moments_of, running)]
    if isinstance(task.encoder, NormalisingEncoder):
        return task.encoder.statistics | found
    if "observation" in found:
        changes = observation_wrappers(envs)
        wrapper = next((layer for layer in changes if holds(layer, "obs_rms")), None)
        found["epsilon"] = float(getattr(wrapper, "epsilon", _EPSILON))
        found["clip"] = float(getattr(wrapper, "clip_obs", np.inf))
        # The agent can stand in for it only if it comes last, after this many other wrappers.
        last = wrapper is None or wrapper is changes[0]
        found["after"] = len(changes) - (wrapper is not None) if last else None
    return found


def restore(statistics: Statistics, envs: Environments, task: Task) -> None:
    """Puts a checkpoint's statistics into the environment's wrappers."""
    for kind in KINDS:
        for one, moments in zip(find_normalisers(envs, kind), cycle(statistics.get(kind, ())), strict=False):
            one.take(moments)
    if "observation" in statistics and isinstance(task.encoder, SpaceEncoder):
        task.encoder.refuses_fractions = False  # Format 3 kept VecNormalize's space of whole numbers.
    _choose_encoder(statistics, envs, task)
    statistics_of(envs, task)  # So that these are the last known.
    if isinstance(task.encoder, NormalisingEncoder):
        warn(
            "the agent was trained under running normalisation, which this environment lacks: it now "
            "normalises observations itself with the saved statistics, so give it raw ones"
        )
    if "reward" in statistics and not find_normalisers(envs, "reward"):
        warn("the agent was trained on normalised rewards: add that wrapper again before you train it")


def warn_if_fresh(envs: Environments) -> None:
    """For a checkpoint of a format that holds no statistics."""
    if any(is_fresh(one.moments()) for one in find_normalisers(envs, "observation")):
        warn("this checkpoint holds no statistics for the normalising wrapper: restore them yourself")


@contextmanager
def lent(statistics: Statistics, envs: Environments, task: Task) -> Iterator[None]:
    """While it lasts, the agent sees `envs` through these statistics, frozen."""
    with ExitStack() as stack:
        stack.callback(setattr, task, "encoder", task.encoder)
        stack.enter_context(frozen(statistics, envs))
        _choose_encoder(statistics, envs, task)
        yield


@contextmanager
def frozen(statistics: Statistics, envs: Environments) -> Iterator[None]:
    """While it lasts, the wrappers keep to these statistics. Then they have their own again."""
    with ExitStack() as stack:
        for kind in KINDS:
            pairs = zip(find_normalisers(envs, kind), cycle(statistics.get(kind, ())), strict=False)
            for one, moments in pairs:
                stack.callback(one.take, one.moments())
                stack.callback(one.set, one.switch, one.get(one.switch))
                # In a worker, the switch reaches only the outer of two wrappers.
                one.take(moments | {"count": _IMMOVABLE} if one.wrapper is None else moments)
                one.set(one.switch, False)
        yield


def _choose_encoder(statistics: Statistics, envs: Environments, task: Task) -> None:
    plain = task.encoder.plain if isinstance(task.encoder, NormalisingEncoder) else task.encoder
    task.encoder, wrapped = plain, bool(find_normalisers(envs, "observation"))
    if "observation" not in statistics:
        if wrapped:
            warn("this environment normalises its observations, and the agent's own environment did not")
    elif not wrapped and statistics["after"] == len(observation_wrappers(envs)):
        task.encoder = NormalisingEncoder(plain, statistics)
    elif not wrapped:
        warn(
            "the agent was trained under running normalisation, and this environment has other wrappers: "
            "unless they give the same units, wrap it as in training, and it will get the agent's statistics"
        )
