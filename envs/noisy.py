"""Tasks whose rewards are far noisier in some places than in others."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from . import drawing
from .checks import check_integer, check_real
from .model import Floats, Model
from .model_env import ModelEnv, checked_index

_NEIGHBOURS = 4
_MOVES = 0.1 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
_WOBBLE, _START, _GATE = 0.01, 0.2, 0.85


class NoisyCorridor(ModelEnv):
    """A deterministic corridor followed by one pull of a Bernoulli bandit.

    In each cell one secret action goes on for reward 0, and the others terminate with `exit_reward`. After
    the last cell, the action pulls an arm and terminates. All the variance is in that last step, so an agent
    that weighs its data by variance can trust the corridor long before it trusts the arms.

    States 0 to `length` - 1 are the cells, `length` is the bandit, and `length` + 1 is terminal. The horizon
    is `length` + 1.

    Args:
        length: The number of cells.
        arms: The arms' probabilities of a reward of 1. There are as many actions as arms.
        exit_reward: The reward for leaving the corridor.
        layout_seed: Seeds the secret actions and the order of the arms.
        render_mode: None or "rgb_array".

    Attributes:
        secret_actions: (length,) the action that goes on from each cell.
        arm_means: (A,) the mean reward of each action at the bandit.
        best_arm: The action with the highest mean.
    """

    metadata = drawing.RENDER_METADATA

    def __init__(
        self,
        length: int = 20,
        arms: Sequence[float] = (0.3, 0.4, 0.5, 0.7),
        exit_reward: float = 0.2,
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        self.length = check_integer("length", length, 0)
        means = _checked_arms(arms)
        exit_reward = check_real("exit_reward", exit_reward, 0, 1)
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))
        self.arm_means: Floats = layout.permutation(means)
        self.best_arm = int(self.arm_means.argmax())
        self.secret_actions = layout.integers(len(means), size=self.length)
        super().__init__(_model(self.secret_actions, self.arm_means, exit_reward), render_mode)

    def _picture(self) -> drawing.Picture:
        """The corridor, then a column of arms: the more golden, the better."""
        middle = (self.model.actions - 1) // 2
        cells = drawing.blank_cells(self.model.actions, self.length + 2)
        cells[middle, :-1] = drawing.blend(drawing.SHALLOW, drawing.DEEP, np.linspace(0, 1, self.length + 1))
        cells[:, -1] = drawing.blend(drawing.DEAD, drawing.GOAL, self.arm_means / (self.arm_means.max() or 1))
        return drawing.draw_grid(cells, None if self.model.terminal[self.state] else (middle, self.state))


def _checked_arms(arms: object) -> Floats:
    means = list(arms) if isinstance(arms, Iterable) and not isinstance(arms, str) else []
    if len(means) < 2:
        raise ValueError(f"arms must be a sequence of at least 2 probabilities in [0, 1], got {arms!r}")
    return np.array([check_real(f"arms[{index}]", mean, 0, 1) for index, mean in enumerate(means)])


def _model(secret_actions: NDArray[np.int64], arm_means: Floats, exit_reward: float) -> Model:
    """The two outcomes are an arm's win and its loss. The corridor uses only the first."""
    length = len(secret_actions)
    cells, states = np.arange(length), np.arange(length + 2)
    bandit, end = length, length + 1
    shape = (1, len(states), len(arm_means), 2)

    successors = np.full(shape, end)
    successors[0, cells, secret_actions] = cells[:, None] + 1
    probabilities = np.broadcast_to((1.0, 0.0), shape).copy()
    probabilities[0, bandit] = np.stack([arm_means, 1 - arm_means], axis=-1)
    rewards = np.zeros(shape)
    rewards[0, cells] = exit_reward
    rewards[0, cells, secret_actions] = 0.0
    rewards[0, bandit] = (1.0, 0.0)
    return Model(
        horizon=length + 1,
        initial=(states == 0).astype(np.float64),
        successors=successors,
        probabilities=probabilities,
        rewards=rewards,
        reward_variances=np.zeros(shape),
        terminal=states == end,
    )


class NoisyField(ModelEnv):
    """One rule gives the mean reward everywhere, but half of the places hide it under noise.

    Each place x is a random unit vector, and each action a has a secret unit vector θ_a. The mean reward is
    ⟨θ_a, x⟩ / H. In a noisy place Gaussian noise is added, and in a quiet one none. Every action leads to one
    of the place's four random neighbours, which are as noisy as it is. An agent that weighs its data by
    variance learns the rule from the quiet episodes, and applies it in the noisy ones.

    The observation is x, followed by 1 in a noisy place and 0 in a quiet one.

    Args:
        places: How many there are. The odd ones are noisy.
        dimension: The length of x.
        actions: A.
        horizon: H.
        noise: The noise's standard deviation, as a multiple of the largest mean reward 1 / H.
        layout_seed: Seeds the places, their neighbours and the secret vectors.
        render_mode: None or "rgb_array".
    """

    metadata = drawing.RENDER_METADATA

    def __init__(
        self,
        places: int = 400,
        dimension: int = 4,
        actions: int = 4,
        horizon: int = 4,
        noise: float = 4.0,
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        places, dimension = check_integer("places", places, 2), check_integer("dimension", dimension, 1)
        actions, horizon = check_integer("actions", actions, 2), check_integer("horizon", horizon, 1)
        noise = check_real("noise", noise, 0)
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))
        vectors = layout.normal(size=(places + actions, dimension))
        positions, secrets = np.split(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), [places])
        loud = np.arange(places) % 2
        neighbours = 2 * layout.integers(places // 2, size=(places, 1, _NEIGHBOURS)) + loud[:, None, None]
        shape = (1, places, actions, _NEIGHBOURS)
        model = Model(
            horizon=horizon,
            initial=np.full(places, 1 / places),
            successors=np.broadcast_to(neighbours, shape),
            probabilities=np.full(shape, 1 / _NEIGHBOURS),
            rewards=np.broadcast_to((positions @ secrets.T)[..., None] / horizon, shape),
            reward_variances=np.broadcast_to(loud[:, None, None] * (noise / horizon) ** 2, shape),
            terminal=np.zeros(places, np.bool_),
        )
        super().__init__(model, render_mode)
        self._observations = np.column_stack([positions, loud]).astype(np.float32)
        self.observation_space = spaces.Box(-1.0, 1.0, (dimension + 1,), np.float32)

    def observation_of(self, state: int) -> NDArray[np.float32]:
        return self._observations[self._checked_state(state)].copy()

    def _picture(self) -> drawing.Picture:
        """The places row by row, with the noisy ones darker."""
        side = int(np.ceil(self.model.states**0.5))
        cells = drawing.blank_cells(side, side)
        rows, columns = np.divmod(np.arange(self.model.states), side)
        cells[rows, columns] = drawing.blend(
            drawing.SHALLOW, drawing.DEEP, self._observations[:, -1].astype(float)
        )
        return drawing.draw_grid(cells, divmod(self.state, side))


class LoudYard(gymnasium.Env[NDArray[np.float32], Any]):
    """Cross a unit square to its far corner, past a quarter whose rewards are pure noise with a mean of 0.

    The observation is the position (x, y), which starts in [0, 0.2]². The four actions move it by about 0.1.
    Reaching x, y > 0.85 earns 1 and terminates, and `info["is_success"]` says so. A step that ends at
    x < 0.5 < y has a Gaussian reward, so a lucky walk there earns more than the goal, though no walk does on
    average. `voql/LoudYard-v0` is truncated after 50 steps.

    Args:
        noise: The noise's standard deviation.
    """

    def __init__(self, noise: float = 0.3) -> None:
        self.noise = check_real("noise", noise, 0)
        self.observation_space = spaces.Box(0.0, 1.0, (2,), np.float32)
        self.action_space = spaces.Discrete(len(_MOVES))
        self._position: Floats | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)
        self._position = self.np_random.uniform(0, _START, 2)
        return self._position.astype(np.float32), {}

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if self._position is None:
            raise ResetNeeded("No episode is running: call reset() before step()")
        move = _MOVES[checked_index("action", action, len(_MOVES))]
        position = np.clip(self._position + move + self.np_random.normal(0, _WOBBLE, 2), 0, 1)
        arrived, loud = bool(position.min() > _GATE), position[0] < 0.5 < position[1]
        reward = self.np_random.normal(0, self.noise) if loud else arrived
        self._position = None if arrived else position
        return position.astype(np.float32), float(reward), arrived, False, {"is_success": arrived}
