"""RiverSwim, a chain with a current."""

import numpy as np

from . import drawing
from .checks import check_integer
from .model import Model
from .model_env import ModelEnv

LEFT, RIGHT = 0, 1
_DECOY_REWARD = 0.005


class RiverSwim(ModelEnv):
    """A chain of S states. The agent starts on the left, and the current pushes it that way.

    Action 0 swims left, always succeeds, and earns 0.005 / H in the first state. Action 1 swims right, and
    earns 1 / H in the last state, so every return lies in [0, 1]. It moves with these probabilities:

        from      left  stay  right
        first           0.40  0.60
        middle    0.05  0.60  0.35
        last      0.40  0.60

    Args:
        states: S.
        horizon: H.
        render_mode: None or "rgb_array".
    """

    metadata = drawing.RENDER_METADATA

    def __init__(self, states: int = 6, horizon: int = 20, render_mode: str | None = None) -> None:
        model = _model(check_integer("states", states, 2), check_integer("horizon", horizon, 1))
        super().__init__(model, render_mode)

    def _picture(self) -> drawing.Picture:
        cells = drawing.blend(drawing.SHALLOW, drawing.DEEP, np.linspace(0, 1, self.model.states)[None])
        cells[0, 0], cells[0, -1] = drawing.DECOY, drawing.GOAL
        return drawing.draw_grid(cells, (0, self.state))


def _model(states: int, horizon: int) -> Model:
    """The three outcomes are left, stay and right."""
    shape = (1, states, 2, 3)
    neighbours = np.clip(np.arange(states)[:, None, None] + np.array([-1, 0, 1]), 0, states - 1)
    probabilities = np.zeros(shape)
    probabilities[0, :, LEFT] = (1.0, 0.0, 0.0)
    probabilities[0, :, RIGHT] = (0.05, 0.6, 0.35)
    probabilities[0, 0, RIGHT] = (0.0, 0.4, 0.6)
    probabilities[0, -1, RIGHT] = (0.4, 0.6, 0.0)
    rewards = np.zeros(shape)
    rewards[0, 0, LEFT] = _DECOY_REWARD / horizon
    rewards[0, -1, RIGHT] = 1 / horizon
    return Model(
        horizon=horizon,
        initial=np.eye(1, states)[0],
        successors=np.broadcast_to(neighbours, shape),
        probabilities=probabilities,
        rewards=rewards,
        reward_variances=np.zeros(shape),
        terminal=np.zeros(states, np.bool_),
    )
