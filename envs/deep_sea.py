"""DeepSea, the needle-in-a-haystack exploration task of bsuite."""

from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from . import drawing
from .checks import check_choice, check_integer
from .model import Model
from .model_env import ModelEnv

_COST_OF_ALL_RIGHT_MOVES = 0.01


class DeepSea(ModelEnv):
    """An N x N grid that the agent descends from the top left, moving left or right at each of N steps.

    Right costs 0.01 / N, and earns 1 in the last column, which only N - 1 right moves in a row can reach. So
    the optimal return is 0.99, and a uniform policy earns it with probability 2^-N. The state is
    row * N + column, and N^2 is the terminal state.

    Args:
        size: N.
        stochastic: If True, a move right leaves the column unchanged with probability 1 / N, and rewards in
            the two bottom corners have N(0, 1) noise.
        shuffle_actions: If True, which action goes right is drawn for each cell. Otherwise it is action 1.
        observation: "discrete" for the state, or "one_hot" for an (N, N) float32 grid, all zero at the end.
        layout_seed: Seeds the shuffle.
        render_mode: None or "rgb_array".

    Attributes:
        right_actions: (N, N) the action that goes right in each cell.
    """

    metadata = drawing.RENDER_METADATA

    def __init__(
        self,
        size: int = 10,
        stochastic: bool = False,
        shuffle_actions: bool = True,
        observation: Literal["discrete", "one_hot"] = "discrete",
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        self.size = size = check_integer("size", size, 2)
        check_choice("stochastic", stochastic, (False, True))
        check_choice("shuffle_actions", shuffle_actions, (False, True))
        check_choice("observation", observation, ("discrete", "one_hot"))
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))
        self.right_actions = (
            layout.integers(2, size=(size, size)) if shuffle_actions else np.ones((size, size), np.int64)
        )
        super().__init__(_model(self.right_actions, stochastic), render_mode)
        self._one_hot = observation == "one_hot"
        if self._one_hot:
            self.observation_space = spaces.Box(0.0, 1.0, (size, size), np.float32)

    def observation_of(self, state: int) -> Any:
        state = self._checked_state(state)
        if not self._one_hot:
            return state
        grid = np.zeros((self.size, self.size), np.float32)
        if state < grid.size:
            grid.flat[state] = 1.0
        return grid

    def _picture(self) -> drawing.Picture:
        cells = drawing.blank_cells(self.size, self.size)
        rows, columns = np.tril_indices(self.size)
        cells[rows, columns] = drawing.blend(drawing.SHALLOW, drawing.DEEP, rows / (self.size - 1))
        cells[-1, -1] = drawing.GOAL
        ended = self.model.terminal[self.state]
        return drawing.draw_grid(cells, None if ended else divmod(self.state, self.size))


def _model(right_actions: NDArray[np.int64], stochastic: bool) -> Model:
    """Outcome 0 is the intended move. Outcome 1, if stochastic, is a move right that fails."""
    size = len(right_actions)
    end = size * size
    states = np.arange(end + 1)
    row, column = np.divmod(states[:, None], size)
    right = np.append(right_actions, 0)[:, None] == np.arange(2)

    moved = np.clip(np.where(right, column + 1, column - 1), 0, size - 1)
    next_column = np.stack([moved, np.broadcast_to(column, moved.shape)], axis=-1)
    successors = np.minimum((row[..., None] + 1) * size + next_column, end)
    failure = right / size if stochastic else np.zeros(right.shape)
    probabilities = np.stack([1 - failure, failure], axis=-1)
    rewards = np.where(right & (row < size), (column == size - 1) - _COST_OF_ALL_RIGHT_MOVES / size, 0.0)
    noisy = np.isin(states, (end - size, end - 1) if stochastic else ())

    outcomes = 2 if stochastic else 1
    shape = (1, end + 1, 2, outcomes)
    return Model(
        horizon=size,
        initial=(states == 0).astype(np.float64),
        successors=successors[None, ..., :outcomes].copy(),
        probabilities=probabilities[None, ..., :outcomes].copy(),
        rewards=np.broadcast_to(rewards[..., None], shape),
        reward_variances=np.broadcast_to(noisy[:, None, None].astype(np.float64), shape),
        terminal=states == end,
    )
