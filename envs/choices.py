"""What the tasks with a finite choice and no model share: checks, masks and drawing."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from .checks import check_choice, check_integer
from .drawing import RENDER_METADATA, Picture

Mask = NDArray[np.bool_]


class Outcome(NamedTuple):
    reward: float
    terminated: bool
    info: dict[str, Any]


class ChoiceEnv(gymnasium.Env[Any, Any], ABC):
    """A subclass says how an episode begins, what an action does, and what is seen and drawn."""

    metadata = RENDER_METADATA

    def __init__(self, actions: int, render_mode: str | None) -> None:
        check_choice("render_mode", render_mode, (None, "rgb_array"))
        self.render_mode = render_mode
        self.action_space = spaces.Discrete(actions)
        self._actions, self._running = actions, False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._begin()
        self._running = True
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded("No episode is running: call reset() before step()")
        number = action[()] if isinstance(action, np.ndarray) else action
        outcome = self._take(check_integer("action", number, 0, self._actions - 1))
        self._running = not outcome.terminated
        return self._observe(), outcome.reward, outcome.terminated, False, outcome.info

    def render(self) -> Any:
        return None if self.render_mode is None else self._draw()

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _take(self, action: int) -> Outcome: ...

    @abstractmethod
    def _observe(self) -> Any: ...

    @abstractmethod
    def _draw(self) -> Picture: ...


def allowed_or_first(action: int, mask: Mask) -> int:
    """A masked action counts as the first allowed one, so that a player without masks can still finish."""
    return action if mask[action] else int(mask.argmax())
