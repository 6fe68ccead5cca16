"""Finds `compute_reward` under wrappers and in vectors, also where the members run in other processes."""

import copy
import inspect
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorWrapper

from voql_torch.environments.adapters import BaselinesVector
from voql_torch.environments.view import Environments

Compute = Callable[[Any, Any, Any], Any]
NAME = "compute_reward"


def find_reward(envs: Environments) -> Compute | None:
    """The outermost `compute_reward`. In a vector, its wrappers come before its first member."""
    if not envs.is_vector:
        return _of_member(envs.env)
    layers = list(_vector_layers(envs.env))
    for layer in layers:
        # Statically, since Stable-Baselines3's wrappers pass on what they lack.
        if inspect.getattr_static(layer, NAME, None) is not None:
            return getattr(layer, NAME)
    base, vector = layers[-1], envs.env.unwrapped
    if members := getattr(base, "envs", None):
        return _of_member(members[0])
    # Asking a worker process for an attribute that it lacks, or an error in it, would shut it down.
    if not (hasattr(vector, "call") and all(envs.ask("has_wrapper_attr", NAME))):
        return None
    if hasattr(base, "env_fns"):
        return SpareMember(base.env_fns[0])
    if hasattr(base, "remotes"):
        return _InWorker(base)
    return lambda *arguments: vector.call(NAME, *arguments)[0]


def frozen(compute: Compute) -> Compute | None:
    """The method of a shallow copy of its environment, whose plain attributes stay as they are now.

    FrankaKitchen's strikes each task off a list once it is done, and then rewards it under no goal.
    The copy shares the simulator, and so needs no closing.
    """
    if not (inspect.ismethod(compute) and isinstance(compute.__self__, gym.Env)):
        return None
    return getattr(_twin(compute.__self__), NAME, None)


class SpareMember:
    """Asks a copy of a member in this process. The copy is closed at once, since goals need no simulator."""

    def __init__(self, make: Callable[[], gym.Env[Any, Any]]) -> None:
        self._make, env = make, make()
        self._compute = env.get_wrapper_attr(NAME)
        self._closer: Any = None
        env.close()

    def __call__(self, achieved: Any, desired: Any, info: Any) -> Any:
        return self._compute(achieved, desired, info)

    def open(self) -> bool:
        """For a function that fails without its simulator. Says whether a copy has now been opened."""
        if self._closer is not None and self._closer.alive:
            return False
        env = self._make()
        self._compute, self._closer = env.get_wrapper_attr(NAME), weakref.finalize(self, env.close)
        env.reset(seed=0)
        return True

    def close(self) -> None:
        if self._closer is not None:
            self._closer()


class _InWorker:
    """Asks the first worker of a SubprocVecEnv, which cannot make a copy of a member."""

    _GUARD = "compute_reward_or_error"

    def __init__(self, vector: Any) -> None:
        self._vector = vector
        vector.set_attr(self._GUARD, _reward_or_error, indices=0)

    def __call__(self, achieved: Any, desired: Any, info: Any) -> Any:
        (answer,) = self._vector.env_method(self._GUARD, achieved, desired, info, indices=0)
        if isinstance(answer, Exception):
            raise answer
        return answer


def _reward_or_error(*arguments: Any) -> Any:
    """Runs in the worker, which an error would shut down. Only the worker's loop holds the environment."""
    try:
        frame: Any = inspect.currentframe()
        env = next(value for value in frame.f_back.f_locals.values() if isinstance(value, gym.Env))
        return np.asarray(env.get_wrapper_attr(NAME)(*arguments), float)
    except Exception as error:
        return RuntimeError(repr(error))


def _of_member(env: Any) -> Compute | None:
    if hasattr(env, "has_wrapper_attr") and env.has_wrapper_attr(NAME):
        return env.get_wrapper_attr(NAME)
    return getattr(env.unwrapped, NAME, None)


def _vector_layers(env: Any) -> Iterator[Any]:
    while env is not None:
        yield env
        if isinstance(env, VectorWrapper):
            env = env.env
        else:
            env = env.source if isinstance(env, BaselinesVector) else getattr(env, "venv", None)


def _twin(env: Any) -> Any:
    if hasattr(type(env), "__del__"):
        return env  # Dropping a twin could close the simulator.
    twin = object.__new__(type(env))
    for name, value in vars(env).items():
        if name == "env" and isinstance(env, gym.Wrapper):
            value = _twin(value)
        elif isinstance(value, set | list | dict | np.ndarray):
            with suppress(Exception):
                value = copy.copy(value)
        vars(twin)[name] = value
    return twin
