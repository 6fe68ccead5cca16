"""The gymnasium environment that samples from a `Model`."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from .checks import check_choice, check_integer
from .drawing import Picture
from .model import Floats, Model


class ModelEnv(gymnasium.Env[Any, Any]):
    """An environment whose steps are drawn from its exact model, so that the two cannot disagree.

    An episode terminates at a terminal state, and is otherwise truncated after `horizon` steps. A reward is
    Gaussian with its outcome's mean and variance. `reset(seed=...)` seeds this noise and nothing else.

    Observations are state indices. A subclass changes that by setting `observation_space` and overriding
    `observation_of`.

    Attributes:
        model: The MDP.
        state: The index of the current latent state.
        level: The number of steps taken in this episode.
        deterministic_observations: Whether the agent always sees exactly `observation_of(state)`.
    """

    metadata: dict[str, Any] = {"render_modes": []}  # noqa: RUF012 (gymnasium declares it so)
    deterministic_observations: bool = True

    def __init__(self, model: Model, render_mode: str | None = None) -> None:
        check_choice("render_mode", render_mode, (None, *self.metadata["render_modes"]))
        self.model = model
        self.render_mode = render_mode
        self.observation_space = spaces.Discrete(model.states)
        self.action_space = spaces.Discrete(model.actions)
        self.state = int(model.initial.argmax())
        self.level = 0
        self._starts = model.initial.nonzero()[0]
        self._running = False

    @property
    def horizon(self) -> int:
        """H, the most steps that an episode takes."""
        return self.model.horizon

    def observation_of(self, state: int) -> Any:
        """The observation of a latent state, without any observation noise."""
        return self._checked_state(state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = int(self._starts[self._draw(self.model.initial[self._starts])])
        self.level = 0
        self._running = True
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded("No episode is running: call reset() before step()")
        model = self.model
        pair = (model.layer(self.level), self.state, self._checked_action(action))
        outcome = (*pair, self._draw(model.probabilities[pair]))
        reward = float(model.rewards[outcome])
        if (variance := float(model.reward_variances[outcome])) > 0:
            reward += math.sqrt(variance) * self.np_random.standard_normal()
        self.state = int(model.successors[outcome])
        self.level += 1
        terminated = bool(model.terminal[self.state])
        truncated = self.level == self.horizon and not terminated
        self._running = not (terminated or truncated)
        return self._observe(), reward, terminated, truncated, {}

    def render(self) -> Any:
        """A (height, width, 3) uint8 picture if `render_mode` is "rgb_array", and otherwise None."""
        return self._picture() if self.render_mode == "rgb_array" else None

    def _observe(self) -> Any:
        return self.observation_of(self.state)

    def _picture(self) -> Picture:
        raise NotImplementedError

    def _draw(self, probabilities: Floats) -> int:
        """Sample an index. This is several times quicker than `Generator.choice`."""
        if len(probabilities) == 1:
            return 0
        cumulative = probabilities.cumsum()
        return int(cumulative.searchsorted(self.np_random.random() * cumulative[-1], side="right"))

    def _checked_state(self, state: object, name: str = "state") -> int:
        return checked_index(name, state, self.model.states)

    def _checked_action(self, action: object) -> int:
        return checked_index("action", action, self.model.actions)

    def _checked_level(self, level: object) -> int:
        return checked_index("level", level, self.horizon)


def checked_index(name: str, value: object, count: int) -> int:
    """Return `value` as an int if `Discrete(count)` contains it, as it does 0-dimensional arrays."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return check_integer(name, value, 0, count - 1)
