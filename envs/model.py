"""A finite-horizon MDP, and the dynamic programming that gives its exact values."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .checks import check_integer

Floats = NDArray[np.float64]

# Loose enough for probabilities that were computed in float32.
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An MDP with horizon H, S states and A actions, stored as K outcomes for each state and action.

    Lists of outcomes keep a sparse MDP small: DeepSea-100 has 10,001 states, but K = 1. Two outcomes may
    share a successor, which is how a Bernoulli reward is written. L is 1 if every level is alike, and H
    otherwise. Levels count from 0.

    Attributes:
        horizon: H, the most steps that an episode takes.
        initial: (S,) the distribution of the first state.
        successors: (L, S, A, K) the next state of each outcome.
        probabilities: (L, S, A, K) the probability of each outcome.
        rewards: (L, S, A, K) the mean reward given the outcome.
        reward_variances: (L, S, A, K) the variance of the reward given the outcome.
        terminal: (S,) the states at which the episode terminates. Their value is 0, whatever their outcomes.
    """

    horizon: int
    initial: Floats
    successors: NDArray[np.int64]
    probabilities: Floats
    rewards: Floats
    reward_variances: Floats
    terminal: NDArray[np.bool_]

    def __post_init__(self) -> None:
        check_integer("horizon", self.horizon, 1)
        if not np.issubdtype(np.asarray(self.successors).dtype, np.integer):
            raise ValueError("successors must hold integers in [0, S)")
        floats = dict.fromkeys(("initial", "probabilities", "rewards", "reward_variances"), np.float64)
        for name, dtype in {**floats, "successors": np.int64, "terminal": np.bool_}.items():
            # Read-only, because the values cached below would not follow an edit.
            array: NDArray[np.generic] = np.asarray(getattr(self, name), dtype=dtype).view()
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        self._check_shapes()
        self._check_values()

    def __repr__(self) -> str:
        return f"Model(horizon={self.horizon}, states={self.states}, actions={self.actions})"

    @property
    def states(self) -> int:
        """S, terminal states included."""
        return int(self.successors.shape[1])

    @property
    def actions(self) -> int:
        """A."""
        return int(self.successors.shape[2])

    def layer(self, level: int) -> int:
        """Where `level` is stored along the L axis."""
        if not 0 <= level < self.horizon:
            raise ValueError(f"level must be an integer in [0, {self.horizon - 1}], got {level!r}")
        return level if len(self.successors) > 1 else 0

    def backup(self, level: int, next_values: ArrayLike) -> Floats:
        """The Bellman backup (T_h V)(x, a) = E[r + V(x') | x, a]: (S,) -> (S, A).

        V counts as 0 at terminal states, and their rows of the result are 0.
        """
        layer = self.layer(level)
        return self._expectation(layer, self._targets(layer, next_values))

    def variance(self, level: int, next_values: ArrayLike) -> Floats:
        """Var[r + V(x') | x, a]: (S,) -> (S, A), with terminal states treated as in `backup`."""
        layer = self.layer(level)
        targets = self._targets(layer, next_values)
        deviations = targets - self._expectation(layer, targets)[..., None]
        return self._expectation(layer, deviations**2 + self.reward_variances[layer])

    def optimal_q(self) -> Floats:
        """Q*_h = T_h max_a Q*_{h+1} with Q*_H = 0: (H, S, A), cached and read-only."""
        return self._optimal_q

    def optimal_return(self) -> float:
        """E[max_a Q*_0(x_0, a)]."""
        return self._optimal_return

    def reachable(self) -> Iterator[NDArray[np.int64]]:
        """For each level, the states in which some policy may act there, in ascending order."""
        states = self.initial.nonzero()[0]
        for level in range(self.horizon):
            yield states
            layer = self.layer(level)
            arrivals = np.unique(self.successors[layer][states][self.probabilities[layer][states] > 0])
            states = arrivals[self._running[arrivals]]

    def policy_return(
        self,
        policy: ArrayLike,
        switched_policy: ArrayLike | None = None,
        switches: ArrayLike | None = None,
    ) -> float:
        """The exact expected return of a policy that may switch, once, to another.

        The distribution of (has switched, state) is pushed forward level by level. Only the states that the
        agent can reach are read, so the other rows of the policies may hold anything.

        Args:
            policy: (H, S, A) the action probabilities before the switch.
            switched_policy: (H, S, A) the action probabilities from the switch to the episode's end.
            switches: (H, S) True where the agent switches. It plays `switched_policy` at that very step.
        """
        if (switched_policy is None) != (switches is None):
            raise ValueError("switched_policy and switches must be given together or not at all")
        shape = (self.horizon, self.states, self.actions)
        first = _shaped("policy", policy, shape)
        second = first if switched_policy is None else _shaped("switched_policy", switched_policy, shape)
        switch_at = None if switches is None else _shaped("switches", switches, shape[:2])
        return self.levelwise_return(
            (first[level], second[level], None if switch_at is None else switch_at[level])
            for level in range(self.horizon)
        )

    def levelwise_return(self, levels: Iterable[tuple[Floats, Floats, ArrayLike | None]]) -> float:
        """`policy_return`, given one level of its three arguments at a time, so that none is held whole."""
        before, after = self.initial, np.zeros(self.states)
        total = 0.0
        for level, (first, second, switch_at) in zip(range(self.horizon), levels, strict=True):
            if switch_at is not None:
                switching = np.where(switch_at, before, 0.0)
                before, after = before - switching, after + switching
            reward_before, before = self._advance(level, before, "policy", first)
            reward_after, after = self._advance(level, after, "switched_policy", second)
            total += reward_before + reward_after
        return total

    def _advance(self, level: int, mass: Floats, name: str, policy: Floats) -> tuple[float, Floats]:
        """The reward that `mass` (S,) earns in a step of `policy` (S, A), and the mass after that step."""
        states = ((mass > 0) & self._running).nonzero()[0]
        if not len(states):
            return 0.0, mass
        choices = policy[states]
        if not _are_distributions(choices):
            raise ValueError(f"{name} must hold probabilities that sum to 1, and does not at level {level}")
        layer = self.layer(level)
        flow = ((mass[states, None] * choices)[..., None] * self.probabilities[layer][states]).ravel()
        arrivals = np.bincount(self.successors[layer][states].ravel(), flow, minlength=self.states)
        return float(flow @ self.rewards[layer][states].ravel()), np.asarray(arrivals, dtype=np.float64)

    @cached_property
    def _running(self) -> NDArray[np.bool_]:
        return ~self.terminal

    @cached_property
    def _optimal_return(self) -> float:
        values = np.zeros(self.states)
        for level in reversed(range(self.horizon)):
            values = self.backup(level, values).max(axis=1)
        return float(self.initial @ values)

    @cached_property
    def _optimal_q(self) -> Floats:
        q = np.empty((self.horizon, self.states, self.actions))
        values = np.zeros(self.states)
        for level in reversed(range(self.horizon)):
            q[level] = self.backup(level, values)
            values = q[level].max(axis=1)
        q.flags.writeable = False
        return q

    def _targets(self, layer: int, next_values: ArrayLike) -> Floats:
        """The mean of r + V(x') for each outcome: (S, A, K)."""
        values = np.where(self.terminal, 0.0, _shaped("next_values", next_values, (self.states,)))
        return self.rewards[layer] + values[self.successors[layer]]

    def _expectation(self, layer: int, outcomes: Floats) -> Floats:
        """(S, A, K) -> (S, A), with 0 at terminal states."""
        means = np.einsum("sak,sak->sa", self.probabilities[layer], outcomes)
        means[self.terminal] = 0.0
        return means

    def _check_shapes(self) -> None:
        shape = self.successors.shape
        if len(shape) != 4 or 0 in shape or shape[0] not in (1, self.horizon):
            raise ValueError(f"successors must have shape (1 or {self.horizon}, S, A, K), got {shape}")
        for name in ("probabilities", "rewards", "reward_variances"):
            _shaped(name, getattr(self, name), shape)
        for name in ("initial", "terminal"):
            _shaped(name, getattr(self, name), (self.states,))

    def _check_values(self) -> None:
        if self.successors.min() < 0 or self.successors.max() >= self.states:
            raise ValueError(f"successors must hold integers in [0, {self.states - 1}]")
        if not _are_distributions(self.initial) or self.initial[self.terminal].any():
            raise ValueError("initial must hold probabilities that sum to 1, and be 0 at terminal states")
        if not all(_are_distributions(layer[self._running]) for layer in self.probabilities):
            raise ValueError("probabilities must be >= 0 and sum to 1 for each state and action")
        if not np.isfinite(self.rewards).all():
            raise ValueError("rewards must be finite")
        if not np.isfinite(self.reward_variances).all() or self.reward_variances.min() < 0:
            raise ValueError("reward_variances must be finite and >= 0")


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(value)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def _are_distributions(rows: Floats) -> bool:
    return bool(rows.min() >= 0 and np.abs(rows.sum(axis=-1) - 1.0).max() <= _TOLERANCE)
