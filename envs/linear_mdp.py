"""A random linear MDP that changes with the level."""

import numpy as np

from .checks import check_integer
from .model import Floats, Model
from .model_env import ModelEnv

# Flat Dirichlet draws average out, until every policy is nearly optimal. Peaked ones make actions matter.
_CONCENTRATION = 0.15


class LinearMDP(ModelEnv):
    """P_h(x' | x, a) = ⟨φ_h(x, a), μ_h(x')⟩ and r_h(x, a) = ⟨φ_h(x, a), θ_h⟩, drawn anew for each level h.

    Each φ_h(x, a) is a distribution over d factors, so ‖φ‖₂ ≤ 1, and each factor has a distribution μ_h over
    next states. θ_h is a shuffle of d evenly spaced numbers from 0 to 1 / H, so every return lies in [0, 1].
    Rewards have no noise, and episodes start in state 0.

    Args:
        states: S.
        actions: A.
        dimension: d.
        horizon: H.
        layout_seed: Seeds φ, μ and θ.
        render_mode: None; there is no picture.

    Attributes:
        feature_dimension: The length of `features`, which is d.
    """

    def __init__(
        self,
        states: int = 10,
        actions: int = 4,
        dimension: int = 4,
        horizon: int = 5,
        layout_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        states = check_integer("states", states, 1)
        actions = check_integer("actions", actions, 2)
        self.feature_dimension = dimension = check_integer("dimension", dimension, 2)
        horizon = check_integer("horizon", horizon, 1)
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))

        self._features = layout.dirichlet(np.full(dimension, _CONCENTRATION), (horizon, states, actions))
        measures = layout.dirichlet(np.full(states, _CONCENTRATION), (horizon, dimension))
        reward_weights = layout.permuted(
            np.tile(np.linspace(0, 1 / horizon, dimension), (horizon, 1)), axis=1
        )

        shape = (horizon, states, actions, states)
        rewards = np.einsum("hsad,hd->hsa", self._features, reward_weights)
        model = Model(
            horizon=horizon,
            initial=np.eye(1, states)[0],
            successors=np.broadcast_to(np.arange(states), shape),
            probabilities=np.einsum("hsad,hdk->hsak", self._features, measures),
            rewards=np.broadcast_to(rewards[..., None], shape),
            reward_variances=np.broadcast_to(0.0, shape),
            terminal=np.zeros(states, np.bool_),
        )
        super().__init__(model, render_mode)

    def features(self, observation: int, action: int, level: int) -> Floats:
        """φ_h(x, a) for h = `level` in [0, H): (d,)."""
        state = self._checked_state(observation, "observation")
        return self._features[self._checked_level(level), state, self._checked_action(action)].copy()
