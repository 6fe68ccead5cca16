"""Copies of an environment to evaluate on, as far as its simulator allows them."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from voql_torch.environments.view import AnyEnv, Environments, Info
from voql_torch.spaces.actions import MASK_KEYS

_PROBE_STEPS = 32


def copies_of(make: Callable[[], gym.Env[Any, Any]], count: int, stack: ExitStack) -> AnyEnv | None:
    """A vector of copies, one alone if they may disturb each other, or None if there can be no other.

    Args:
        stack: closes them. That must wait until training ends, since it may end a shared simulation.
    """
    made: list[gym.Env[Any, Any]] = []
    try:
        for _ in range(count):
            made.append(make())
            Environments(made[-1]).example()
    except Exception:
        # A simulator refuses another instance in whichever way it likes.
        _close(made)
        return None
    stack.callback(_close, made)
    if count == 1 or not _independent(*made[:2]):
        return made[0]
    return gym.vector.SyncVectorEnv([partial(made.__getitem__, index) for index in range(count)])


def _independent(first: gym.Env[Any, Any], second: gym.Env[Any, Any]) -> bool:
    """Whether the first plays the same episode while the second plays another. In doubt, it does not."""
    try:
        alone = list(_play(first, 0))
        other = itertools.chain.from_iterable(_play(second, seed) for seed in itertools.count(1))
        beside = [result for result, _ in zip(_play(first, 0), other, strict=False)]
        return data_equivalence(alone, beside, exact=True)
    except Exception:
        return False


def _play(env: gym.Env[Any, Any], seed: int) -> Iterator[Any]:
    """What a few random actions lead to, a step at a time."""
    envs, space = Environments(env), copy.deepcopy(env.action_space)
    space.seed(seed)
    info: Info
    observation, info = env.reset(seed=seed)
    yield copy.deepcopy(observation)
    for _ in range(_PROBE_STEPS):
        mask = envs.masks(info)[0]
        if mask is None and isinstance(observation, Mapping):
            mask = next((observation[key] for key in MASK_KEYS if key in observation), None)
        action = space.sample(None if mask is None else np.asarray(mask, np.int8))
        observation, reward, terminated, truncated, info = envs.step(action)
        yield copy.deepcopy((observation, reward, terminated, truncated))
        if terminated or truncated:
            return


def _close(envs: list[gym.Env[Any, Any]]) -> None:
    for env in envs:
        with suppress(Exception):
            env.close()
