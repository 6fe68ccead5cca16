"""The hard instance behind the regret lower bound of Zhou, Gu and Szepesvári."""

import math
import warnings

import numpy as np

from .checks import check_integer
from .model import Floats, Model
from .model_env import ModelEnv

# The 2^(d - 1) actions are all stored.
_LARGEST_DIMENSION = 16


class LowerBound(ModelEnv):
    """A chain with a linear bandit at each level, whose arms may jump to an absorbing, rewarded state.

    An action is a sign vector a in {±1}^(d-1), and level h hides μ_h in {±Δ}^(d-1). From the chain, the agent
    jumps with probability δ + ⟨μ_h, a⟩ to a state that earns 1 / H a step, and otherwise moves along the
    chain for reward 0. Here δ = 1 / H and Δ = √(δ / T) / (4 √2), and (d - 1) Δ ≤ δ is required.

    Their Theorem 5.6 assumes T ≥ (d - 1)² H / 2, which is (d - 1) Δ ≤ δ / 4. With fewer episodes the MDP is
    valid but not known to be hard, and a warning says so. The theorem also takes d ≥ 4 and H ≥ 3.

    States 0 to H - 1 are the chain, H is where it leads after the last step, and H + 1 is absorbing. At level
    h every chain state leads to state h + 1. Only state h can be reached there, so this changes no episode,
    and it makes the model linear in `features` at all states.

    Args:
        dimension: d.
        horizon: H.
        episodes: T, the number of episodes over which the instance is hard.
        layout_seed: Seeds the signs of μ.
        render_mode: None; there is no picture.

    Attributes:
        signs: (2^(d-1), d - 1) the vector that each action stands for: entry i is +1 if bit i is set.
        hidden: (H, d - 1) μ.
        base_probability: δ.
        gap: Δ.
        feature_dimension: The length of `features`, which is d + 1.
    """

    def __init__(
        self,
        dimension: int = 4,
        horizon: int = 5,
        episodes: int = 1000,
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        dimension = check_integer("dimension", dimension, 2, _LARGEST_DIMENSION)
        horizon = check_integer("horizon", horizon, 2)
        episodes = check_integer("episodes", episodes, 1)
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))
        # (d - 1) Δ ≤ δ, squared and solved for T so that rounding cannot refuse the boundary.
        fewest = math.ceil((dimension - 1) ** 2 * horizon / 32)
        if episodes < fewest:
            raise ValueError(
                f"episodes must be >= {fewest} with dimension={dimension} and horizon={horizon}, "
                f"so that (d - 1) * Delta <= delta, got {episodes}"
            )
        if episodes < (hard := math.ceil((dimension - 1) ** 2 * horizon / 2)):
            warnings.warn(
                f"the lower bound is proved for episodes >= (d - 1)^2 H / 2, which is {hard} with "
                f"dimension={dimension} and horizon={horizon}, got {episodes}",
                stacklevel=2,
            )

        self.feature_dimension = dimension + 1
        self.base_probability = 1 / horizon
        self.gap = math.sqrt(self.base_probability / episodes) / (4 * math.sqrt(2))
        bits = (np.arange(2 ** (dimension - 1))[:, None] >> np.arange(dimension - 1)) & 1
        self.signs: Floats = 2.0 * bits - 1.0
        self.hidden: Floats = self.gap * layout.choice((-1.0, 1.0), (horizon, dimension - 1))
        # The clip removes only rounding error, when (d - 1) Δ = δ.
        jumps = np.clip(self.base_probability + self.hidden @ self.signs.T, 0.0, 1.0)
        super().__init__(_model(jumps), render_mode)

    def features(self, observation: int, action: int, level: int) -> Floats:
        """φ(x, a) = (1, a, 0) / √d on the chain and (0, ..., 0, 1) at the absorbing state: (d + 1,).

        It has norm 1 and is the same at each level. The chain takes d coordinates. The absorbing state needs
        one more, because the reward is 0 on all that those span.
        """
        state = self._checked_state(observation, "observation")
        signs = self.signs[self._checked_action(action)]
        self._checked_level(level)
        features = np.zeros(self.feature_dimension)
        if state == self.horizon + 1:
            features[-1] = 1.0
        else:
            features[0], features[1:-1] = 1.0, signs
            features /= math.sqrt(self.feature_dimension - 1)
        return features


def _model(jumps: Floats) -> Model:
    """`jumps` is (H, A). The two outcomes are to move along the chain and to be absorbed."""
    horizon, actions = jumps.shape
    states = np.arange(horizon + 2)
    absorbing = horizon + 1
    shape = (horizon, len(states), actions, 2)
    successors = np.stack([np.arange(horizon) + 1, np.full(horizon, absorbing)], axis=-1)
    probabilities = np.broadcast_to(np.stack([1 - jumps, jumps], axis=-1)[:, None], shape).copy()
    probabilities[:, absorbing] = (0.0, 1.0)
    return Model(
        horizon=horizon,
        initial=(states == 0).astype(np.float64),
        successors=np.broadcast_to(successors[:, None, None], shape),
        probabilities=probabilities,
        rewards=np.broadcast_to(np.where(states == absorbing, 1 / horizon, 0.0)[:, None, None], shape),
        reward_variances=np.broadcast_to(0.0, shape),
        terminal=np.zeros(len(states), np.bool_),
    )
