"""A field of places with vector observations, where rewards are far noisier in some places than in others."""

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from . import drawing
from .checks import check_integer, check_real
from .model import Model
from .model_env import ModelEnv

_NEIGHBOURS = 4


class NoisyField(ModelEnv):
    """One rule gives the mean reward everywhere, but half of the places hide it under noise.

    Each place x is a random unit vector, and each action a has a secret unit vector θ_a. The action pays
    ⟨θ_a, x⟩ / H on average. In a loud place Gaussian noise is added, and in a quiet one none. Every action
    leads to one of the place's four random neighbours, which are as loud as it is. An agent that weighs its
    data by variance learns the rule from the quiet episodes, and applies it in the loud ones.

    The observation is x, followed by 1 in a loud place and 0 in a quiet one.

    Args:
        places: How many there are. The odd ones are loud.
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
        """The places row by row, with the loud ones darker."""
        side = int(np.ceil(self.model.states**0.5))
        cells = drawing.blank_cells(side, side)
        rows, columns = np.divmod(np.arange(self.model.states), side)
        cells[rows, columns] = drawing.blend(
            drawing.SHALLOW, drawing.DEEP, self._observations[:, -1].astype(float)
        )
        return drawing.draw_grid(cells, divmod(self.state, side))
