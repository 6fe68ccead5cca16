"""Small random MDPs of many kinds, whose best and worst returns are known."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from .checks import check_choice, check_integer
from .model import Floats, Model
from .model_env import ModelEnv

_OBSERVATIONS = ("discrete", "one_hot", "vector", "noisy")
_SIGNS = ("gains", "costs", "mixed")
_DIMENSION, _NOISE = 4, 0.03
"""Of the vectors that stand for states."""
_SLIP = 0.1
_LAST_SHARE = 0.1
"""What is left of a fading reward at the last level."""

_Layout = tuple[int, NDArray[np.int64], Floats, NDArray[np.bool_]]
"""The first state, the successors and rewards of two outcomes (S, A, 2), and the terminal states (S,)."""


@dataclass(frozen=True)
class Traits:
    """What a layout seed drew, beside the transitions and rewards themselves."""

    prizes: bool
    """A line with a small reward at its near end and a large one at its far end, and not a random graph."""
    terminates: bool
    """Whether some states are terminal. If none is, every episode is truncated."""
    fades: bool
    """Whether rewards fall with time, which the observation does not show."""
    sign: str
    """Of the rewards: "gains", "costs" or "mixed"."""
    scale: float
    """The largest size of a reward, from 0.01 to 100."""
    observation: str


class RandomMDP(ModelEnv):
    """An MDP with 4 to 8 states, 2 to 4 actions and a horizon of 12 to 20, drawn from `layout_seed`.

    Every action has a usual outcome, and another one time in ten. `traits` says what kind of MDP it is.

    Args:
        layout_seed: Seeds all but the noise of the steps.
        observation: "discrete" for the state's index, "one_hot", "vector" for a fixed real vector, or "noisy"
            for that with a little noise. By default it is drawn too. It does not change the MDP.
    """

    def __init__(self, layout_seed: int = 0, observation: str | None = None) -> None:
        check_choice("observation", observation, (None, *_OBSERVATIONS))
        layout = np.random.default_rng(check_integer("layout_seed", layout_seed, 0))
        prizes, terminates, fades = (layout.random(3) < (0.5, 0.5, 0.3)).tolist()
        sign, shown = str(layout.choice(_SIGNS)), str(layout.choice(_OBSERVATIONS))
        scale = 10 ** layout.uniform(-2, 2)
        self.traits = Traits(prizes, terminates, fades, sign, scale, observation or shown)
        super().__init__(_draw_model(layout, self.traits))

        states, shown = self.model.states, self.traits.observation
        vectors = np.eye(states) if shown == "one_hot" else _distinct_vectors(layout, states)
        self._vectors = vectors.astype(np.float32)
        self.deterministic_observations = shown != "noisy"
        if shown != "discrete":
            bounds = (0.0, 1.0) if shown == "one_hot" else (-2.0, 2.0)
            self.observation_space = spaces.Box(*bounds, vectors.shape[1:], np.float32)

    def best_return(self) -> float:
        """The expected return of the best policy."""
        return self.model.optimal_return()

    def worst_return(self) -> float:
        """The expected return of the worst policy."""
        return -replace(self.model, rewards=-self.model.rewards).optimal_return()

    def observation_of(self, state: int) -> Any:
        state = self._checked_state(state)
        return state if self.traits.observation == "discrete" else self._vectors[state].copy()

    def _observe(self) -> Any:
        observation = self.observation_of(self.state)
        if self.deterministic_observations:
            return observation
        return (observation + self.np_random.normal(0, _NOISE, _DIMENSION)).astype(np.float32)


def _draw_model(layout: np.random.Generator, traits: Traits) -> Model:
    states, actions, horizon = layout.integers((4, 2, 12), (8, 4, 20), endpoint=True).tolist()
    draw = _line if traits.prizes else _graph
    start, successors, rewards, terminal = draw(layout, states, actions, traits.terminates)
    levels = np.linspace(1, _LAST_SHARE, horizon) if traits.fades else np.ones(1)
    rewards = np.multiply.outer(levels, rewards / rewards.max())
    rewards -= {"gains": 0, "costs": 1, "mixed": layout.uniform(0.05, 0.4)}[traits.sign]
    return Model(
        horizon=horizon,
        initial=np.eye(states)[start],
        successors=np.broadcast_to(successors, rewards.shape),
        probabilities=np.broadcast_to([1 - _SLIP, _SLIP], rewards.shape),
        rewards=rewards * traits.scale / np.abs(rewards).max(),
        reward_variances=np.zeros(rewards.shape),
        terminal=terminal,
    )


def _line(layout: np.random.Generator, states: int, actions: int, terminates: bool) -> _Layout:
    """The walk starts next to the smaller reward. Each step that leads to an end earns that end's reward."""
    moves = layout.permuted(np.tile([-1, 1, 0, 0][:actions], (states, 1)), axis=1)
    places = np.arange(states)[:, None, None]
    successors = np.clip(places + moves[..., None] * [1, 0], 0, states - 1)
    prizes = np.zeros(states)
    prizes[[0, -1]] = layout.uniform(0.2, 0.9), 1
    return 1, successors, prizes[successors], (prizes > 0) & terminates


def _graph(layout: np.random.Generator, states: int, actions: int, terminates: bool) -> _Layout:
    """Most rewards are small. The last state is the one that may be terminal."""
    successors = layout.integers(states, size=(states, actions, 2))
    successors[np.arange(states), layout.integers(actions, size=states), 0] = np.roll(np.arange(states), -1)
    rewards = np.broadcast_to(layout.random((states, actions, 1)) ** 3, successors.shape)
    return 0, successors, rewards, (np.arange(states) == states - 1) & terminates


def _distinct_vectors(layout: np.random.Generator, count: int) -> Floats:
    """Near different corners of a cube, so that noise never makes one look like another."""
    corners = layout.choice(2**_DIMENSION, count, replace=False)[:, None] >> np.arange(_DIMENSION) & 1
    return (2 * corners - 1) * layout.uniform(0.2, 1, corners.shape)
