"""A quiet corridor that ends in noisy arms."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from . import drawing
from .checks import check_integer, check_real
from .model import Floats, Model
from .model_env import ModelEnv


class NoisyCorridor(ModelEnv):
    """A deterministic corridor followed by one pull of a Bernoulli bandit.

    In each cell one secret action goes on for reward 0, and the others terminate with `exit_reward`. After
    the last cell, the action pulls an arm and terminates. All the variance is in that last step, so an agent
    that weighs its data by variance can trust the corridor long before it trusts the arms.

    States 0 to `length` - 1 are the cells, `length` is the bandit, and `length` + 1 is terminal. The horizon
    is `length` + 1.

    Args:
        length: The number of cells.
        arms: The arms' probabilities of paying 1. There are as many actions as arms.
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
