"""The decisions that LSVI is fitted on, as the tensors that its regressions need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from voql_torch.core.regression import Design
from voql_torch.core.targets import Targets
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.features.table import TableIndex
from voql_torch.interface.data import Data


@dataclass(frozen=True)
class Sample:
    most_decisions: int = 4096
    """On a network with pooled levels, LSVI is fitted on a weighted sample of at most this many decisions."""


SAMPLE = Sample()


class Dataset:
    """Finds the distinct states, pairs and transitions among some rows of a replay.

    Pairs are in order of group and action, and so is every (P,) array in this folder. A group is a level
    or, with pooled data, all of them.

    Args:
        rows: in ascending order, with their `weights`.
    """

    def __init__(
        self,
        replay: Replay,
        rows: Array,
        weights: Array,
        groups: int | None,
        device: torch.device,
    ) -> None:
        self.replay, self.store, self.device = replay, replay.store, device
        self.chosen, self.weights, self.pooled = rows, weights, groups is None
        self.actions, self.level = self.store.masks["allowed"].shape[1], replay.level[rows]
        observations = np.concatenate([replay.observation[rows], replay.next_observation[rows]]).astype(int)
        masks = np.concatenate([replay.mask[rows], replay.next_mask[rows]])
        names = observations * len(self.store.masks) + masks
        _, first, states = np.unique(names, return_index=True, return_inverse=True)
        self.state_observation, self._state_mask = observations[first], masks[first]
        start, end = np.split(states, 2)

        group = np.minimum(self.level, (groups or 1) - 1).astype(int)
        where = observations[: len(rows)]
        names = (group * self.actions + replay.action[rows]) * (where.max(initial=0) + 1) + where
        _, first, self.step_pair = np.unique(names, return_index=True, return_inverse=True)
        self.group, self.state, self.action = (
            group[first],
            start[first],
            replay.action[rows[first]].astype(int),
        )
        self.observation, self.count = (
            self.state_observation[self.state],
            np.bincount(self.step_pair, weights),
        )
        self.starts = np.searchsorted(self.group, np.arange((groups or 1) + 1))

        names = (self.step_pair * len(self.state_observation) + end) * 2 + replay.terminated[rows]
        _, first, self._step_transition = np.unique(names, return_index=True, return_inverse=True)
        self._offsets = np.searchsorted(self.step_pair[first], np.arange(len(self.state) + 1))
        self._successor, self._goes_on = end[first], ~replay.terminated[rows[first]]
        self.states = self._states_by_group()

    @staticmethod
    def of(data: Data, device: torch.device) -> "Dataset":
        """All the data for an exact class, and a sample of it for a network."""
        replay, problem = data.replay, data.problem
        most = SAMPLE.most_decisions if problem.pooled and not data.assumptions.exact else len(replay)
        rows, weights = replay.sample(most, data.new_steps, data.rng("heads"))
        return Dataset(replay, rows, weights, None if problem.pooled else problem.horizon, device)

    def tensor(self, array: Array, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(array, dtype=dtype, device=self.device)

    def pairs_of(self, group: int) -> slice:
        return slice(self.starts[group], self.starts[group + 1])

    def total(self, step_values: Array) -> Array:
        """Sums over each pair's rows, (P,)."""
        return np.bincount(self.step_pair, step_values, len(self.state)).astype(float)

    def rows(self, states: Array) -> Tensor:
        """The states' encoded observations."""
        return self.tensor(self.store.observations["row"][self.state_observation[states]])

    def hashes(self, states: Array) -> Tensor:
        return self.tensor(self.store.observations["key"][self.state_observation[states]])

    def allowed(self, states: Array) -> Tensor:
        return self.tensor(self.store.masks["allowed"][self._state_mask[states]])

    @cached_property
    def _slots(self) -> Array:
        """(G, E + 1, A): each pair's place within its group, by observation, or −1."""
        shape = len(self.starts) - 1, self.state_observation.max(initial=-1) + 2, self.actions
        slots = np.full(shape, -1)
        slots[self.group, self.observation, self.action] = (
            np.arange(len(self.group)) - self.starts[self.group]
        )
        return slots

    def index(self, table: bool) -> TableIndex:
        """Finds the pairs of this data or, if the class is no table, none."""
        if not table:
            return TableIndex.empty(len(self.starts) - 1, self.actions, self.device)
        keys = self.store.observations["key"][: self._slots.shape[1] - 1]
        order = np.argsort(keys)
        return TableIndex(self.tensor(keys[order]), self.tensor(self._slots[:, np.append(order, -1)]))

    def local_states(self, group: int) -> Array:
        """For each of a group's pairs, its state's place among the group's states."""
        return np.searchsorted(self.states[group], self.state[self.pairs_of(group)])

    def design(self, group: int, dense: Tensor, table: bool) -> Design:
        """`dense` holds the features of the group's states."""
        observations = self.state_observation[self.states[group]]
        slots = self._slots[group, observations] if table else np.full((len(dense), self.actions), -1)
        state, action = self.local_states(group), self.action[self.pairs_of(group)]
        return Design(dense, self.tensor(slots), self.tensor(state), self.tensor(action))

    def targets(
        self, step_weights: Array, span: float, discount: float, dtype: torch.dtype, least: float = -np.inf
    ) -> list[Targets]:
        """Each group's targets under these weights, with rewards of at least `least`, divided by `span`."""
        rewards = np.maximum(self.replay.reward[self.chosen], least) / span
        # A decision that was cut short is discounted less.
        shortened = discount ** (self.replay.length[self.chosen] / self.replay.action_repeat - 1)
        step_share = step_weights / self.total(step_weights)[self.step_pair]

        def by_transition(values: Array) -> Tensor:
            totals = np.bincount(self._step_transition, values * shortened)
            return self.tensor(np.where(self._goes_on, totals, 0.0), dtype)

        reward, squared = (self.tensor(self.total(step_share * rewards**k), dtype) for k in (1, 2))
        share, reward_share = by_transition(step_share), by_transition(step_share * rewards)
        result = []
        for group, next_states in enumerate(self.states[1:]):
            pairs = self.pairs_of(group)
            own = slice(self._offsets[pairs.start], self._offsets[pairs.stop])
            offsets = self.tensor(self._offsets[pairs] - own.start)
            successor = self.tensor(np.searchsorted(next_states, self._successor[own]))
            result.append(
                Targets(
                    reward[pairs], squared[pairs], offsets, successor, share[own], reward_share[own], discount
                )
            )
        return result

    def _states_by_group(self) -> list[Array]:
        """The states at which each group's heads are read, and last those that follow the last group."""
        if self.pooled:
            return [np.arange(len(self.state_observation))] * 2
        arriving = np.split(self._successor, self._offsets[self.starts[:-1]])
        leaving = [*np.split(self.state, self.starts[1:-1]), self.state[:0]]
        return [np.union1d(*both) for both in zip(arriving, leaving, strict=True)]
