"""Wrappers that clutter an observation as real sensors do, and leave the task itself as it is."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from .checks import check_integer, check_real

Env = gymnasium.Env[Any, Any]

_WIDEST_RANGE = 1e30
"""Bounds further apart than this only stand for infinity."""


class _Clutter(gymnasium.ObservationWrapper[Any, Any, Any]):
    """Draws from a generator of its own, so that a seed gives the same episode with and without it."""

    def __init__(self, env: Env) -> None:
        super().__init__(env)
        if not isinstance(env.observation_space, spaces.Box | spaces.Dict):
            raise ValueError(f"env must be one that observes a Box or a Dict, got {env.observation_space}")
        self._rng = np.random.default_rng()
        # Stacked wrappers must not draw the same numbers.
        self._stream: int = env.get_wrapper_attr("_stream") + 1 if env.has_wrapper_attr("_stream") else 1

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self._rng = np.random.default_rng([seed, self._stream])
        self._begin()
        return super().reset(seed=seed, options=options)

    def _begin(self) -> None:
        """Called before an episode's first observation."""


class _ExtraNumbers(_Clutter):
    """They extend a vector of real numbers, or join a Dict under `key`. Any other Box becomes a Dict."""

    def __init__(self, env: Env, key: str, size: int) -> None:
        super().__init__(env)
        inner: Any = env.observation_space
        self._key, self._is_dict = key, isinstance(inner, spaces.Dict)
        self._is_vector = _is_real(inner) and len(inner.shape) == 1
        if self._is_vector:
            unbounded = np.full(size, np.inf, inner.dtype)
            low, high = np.append(inner.low, -unbounded), np.append(inner.high, unbounded)
            self.observation_space = spaces.Box(low, high, dtype=inner.dtype)
            return
        parts = inner.spaces if self._is_dict else {"observation": inner}
        if key in parts:
            raise ValueError(f"env must be one without {key!r} in its observation")
        self.observation_space = spaces.Dict({**parts, key: spaces.Box(-np.inf, np.inf, (size,), np.float32)})

    def _extended(self, observation: Any, numbers: NDArray[Any]) -> Any:
        if self._is_vector:
            return np.concatenate([observation, numbers], dtype=self.observation_space.dtype)
        parts = observation if self._is_dict else {"observation": observation}
        return {**parts, self._key: numbers.astype(np.float32)}


class AddNoise(_ExtraNumbers, RecordConstructorArgs):
    """Adds `size` standard normal numbers, drawn anew at each step. Their key in a Dict is "noise"."""

    def __init__(self, env: Env, size: int = 16) -> None:
        self.size = check_integer("size", size, 1)
        RecordConstructorArgs.__init__(self, size=size)
        super().__init__(env, "noise", self.size)

    def observation(self, observation: Any) -> Any:
        return self._extended(observation, self._rng.standard_normal(self.size))


class AddClock(_ExtraNumbers, RecordConstructorArgs):
    """Adds the episode's step count, and a number that drifts. Their key in a Dict is "clock".

    The number is standard normal at an episode's start, and `drift` is the standard deviation of its steps.
    """

    def __init__(self, env: Env, drift: float = 0.1) -> None:
        self.drift = check_real("drift", drift, 0)
        RecordConstructorArgs.__init__(self, drift=drift)
        super().__init__(env, "clock", 2)

    def _begin(self) -> None:
        self._reading = np.array([0, self._rng.standard_normal()])

    def observation(self, observation: Any) -> Any:
        shown = self._extended(observation, self._reading)
        self._reading = self._reading + np.array([1, self._rng.normal(0, self.drift)])
        return shown


class SensorNoise(_Clutter, RecordConstructorArgs):
    """Adds normal noise to every real number, within its bounds. Codes and pictures stay as they are.

    Args:
        scale: The standard deviation, as a share of the number's range, or in its units if it has none.
    """

    def __init__(self, env: Env, scale: float = 0.01) -> None:
        self.scale = check_real("scale", scale, 0)
        RecordConstructorArgs.__init__(self, scale=scale)
        super().__init__(env)
        if not _has_real(env.observation_space):
            raise ValueError(f"env must be one that observes real numbers, got {env.observation_space}")

    def observation(self, observation: Any) -> Any:
        return self._disturbed(self.observation_space, observation)

    def _disturbed(self, space: Any, value: Any) -> Any:
        if isinstance(space, spaces.Dict):
            return {key: self._disturbed(part, value[key]) for key, part in space.items()}
        if not _is_real(space):
            return value
        width = space.high.astype(np.float64) - space.low
        noise = self._rng.normal(0, self.scale, space.shape) * np.where(width < _WIDEST_RANGE, width, 1)
        return np.asarray(np.clip(value + noise, space.low, space.high), space.dtype)


def _is_real(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def _has_real(space: spaces.Space[Any]) -> bool:
    return any(map(_has_real, space.values())) if isinstance(space, spaces.Dict) else _is_real(space)
