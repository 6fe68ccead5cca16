"""The diabolical combination lock: three latent states a level, behind rich and noisy observations."""

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from . import drawing
from .checks import check_integer, check_real
from .model import Floats, Model
from .model_env import ModelEnv

_LATENTS = 3
_DEAD = 2
_DECOY_REWARD = 0.1


class CombinationLock(ModelEnv):
    """A lock that opens only after H secret actions in a row.

    Each level has two good latent states, 0 and 1, and a dead one, 2. Episodes start in a good state. Its
    secret action leads to either good state of the next level with probability 1/2, and earns 1 at the last
    level. Any other action falls to the dead state, and earns a decoy of 0.1 with probability 1/2. The dead
    stay dead and earn nothing. The optimal return is 1, and a uniform policy earns it with probability A^-H.

    The state is 3 * level + latent, and the three states of level H are terminal. The observation is

        W pad([one_hot(latent, 3), one_hot(level, H + 1)] + ε),    ε ~ N(0, noise² I), fresh at each step,

    where zeros pad the H + 4 entries to a power of two and W is an orthonormal Hadamard matrix.

    Args:
        horizon: H.
        actions: A.
        noise: The standard deviation of ε.
        layout_seed: Seeds the secret actions.
        render_mode: None or "rgb_array".

    Attributes:
        secret_actions: (H, 2) the action that keeps each good state alive.
    """

    metadata = drawing.RENDER_METADATA
    deterministic_observations = False

    def __init__(
        self,
        horizon: int = 6,
        actions: int = 4,
        noise: float = 0.1,
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        horizon = check_integer("horizon", horizon, 1)
        actions = check_integer("actions", actions, 2)
        self.noise = check_real("noise", noise, 0)
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))
        self.secret_actions = layout.integers(actions, size=(horizon, 2))
        super().__init__(_model(self.secret_actions, actions), render_mode)
        self._mixing = _hadamard_columns(_LATENTS + horizon + 1)
        self.observation_space = spaces.Box(-np.inf, np.inf, (len(self._mixing),), np.float32)

    def observation_of(self, state: int) -> NDArray[np.float32]:
        """The mean observation of a state, which is the one with ε = 0."""
        level, latent = divmod(self._checked_state(state), _LATENTS)
        return (self._mixing[:, latent] + self._mixing[:, _LATENTS + level]).astype(np.float32)

    def _observe(self) -> NDArray[np.float32]:
        noise = self._mixing @ self.np_random.normal(0.0, self.noise, self._mixing.shape[1])
        return self.observation_of(self.state) + noise.astype(np.float32)

    def _picture(self) -> drawing.Picture:
        cells = drawing.blank_cells(_LATENTS, self.horizon + 1)
        cells[:_DEAD] = drawing.blend(drawing.SHALLOW, drawing.DEEP, np.linspace(0, 1, self.horizon + 1))
        cells[:_DEAD, -1] = drawing.GOAL
        cells[_DEAD, 1:] = drawing.DEAD
        level, latent = divmod(self.state, _LATENTS)
        return drawing.draw_grid(cells, (latent, level))


def _hadamard_columns(count: int) -> Floats:
    """The first `count` columns of the smallest orthonormal Sylvester-Hadamard matrix that has so many."""
    matrix = np.ones((1, 1))
    while len(matrix) < count:
        matrix = np.block([[matrix, matrix], [matrix, -matrix]])
    return matrix[:, :count] / np.sqrt(len(matrix))


def _model(secret_actions: NDArray[np.int64], actions: int) -> Model:
    """Every action has two equally likely outcomes: the next good state, or whether the decoy is earned."""
    horizon = len(secret_actions)
    states = np.arange(_LATENTS * (horizon + 1))
    shape = (1, len(states), actions, 2)
    successors = np.broadcast_to(states[:, None, None], shape).copy()
    rewards = np.zeros(shape)
    for level, secrets in enumerate(secret_actions):
        here, ahead = _LATENTS * level, _LATENTS * (level + 1)
        successors[0, here:ahead] = ahead + _DEAD
        for latent, secret in enumerate(secrets):
            successors[0, here + latent, secret] = (ahead, ahead + 1)
            rewards[0, here + latent] = (_DECOY_REWARD, 0.0)
            rewards[0, here + latent, secret] = float(level == horizon - 1)
    return Model(
        horizon=horizon,
        initial=np.where(states < _DEAD, 0.5, 0.0),
        successors=successors,
        probabilities=np.full(shape, 0.5),
        rewards=rewards,
        reward_variances=np.zeros(shape),
        terminal=states >= _LATENTS * horizon,
    )
