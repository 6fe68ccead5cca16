"""The store's data at one moment, as the tensors that a plan needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from voql_torch.agent.returns import without_deadline
from voql_torch.agent.store import Array, Store
from voql_torch.core.regression import Design
from voql_torch.core.targets import Targets
from voql_torch.features.table import TableIndex


@dataclass(frozen=True)
class Extent:
    """How long the store's tables were. They only grow, so this names a moment."""

    observations: int
    states: int
    pairs: int
    transitions: int
    steps: int

    @staticmethod
    def of(store: Store) -> "Extent":
        return Extent(
            *map(len, (store.observations, store.states, store.pairs, store.transitions, store.steps))
        )


class Dataset:
    """Puts the pairs in order of group and action. Every (P,) array here and in a plan is in that order."""

    def __init__(
        self, store: Store, extent: Extent, groups: int, remove_deadline: bool, device: torch.device
    ) -> None:
        self.store, self.extent, self.device = store, extent, device
        self.actions = store.states["mask"].shape[1]
        pairs = {name: column[: extent.pairs] for name, column in store.pairs.state().items()}
        self.order = np.lexsort((pairs["action"], pairs["group"]))
        self.group, self.observation, self.action, self.state = (
            column[self.order] for column in pairs.values()
        )
        self.starts = np.searchsorted(self.group, np.arange(groups + 1))
        self.rank = np.argsort(self.order)

        self.steps = {name: column[: extent.steps] for name, column in store.steps.state().items()}
        self.terminated = terminated = store.transitions["terminated"][self.steps["transition"]]
        if store.pooled and remove_deadline:
            self.steps["reward"] = without_deadline(
                self.steps["reward"], self.steps["level"], terminated, self.steps["transition"]
            )
        transition_pair = self.rank[store.transitions["pair"][: extent.transitions]]
        self.step_pair = transition_pair[self.steps["transition"]]
        self.count = np.bincount(self.step_pair, minlength=extent.pairs)

        self._transitions = np.argsort(transition_pair, kind="stable")
        self._pair = transition_pair[self._transitions]
        self._offsets = np.searchsorted(self._pair, np.arange(extent.pairs + 1))
        self._successor = store.transitions["successor"][self._transitions]
        self._goes_on = ~store.transitions["terminated"][self._transitions]
        self.states = self._states_by_group(groups)

    def tensor(self, array: Array, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(array, dtype=dtype, device=self.device)

    def pairs_of(self, group: int) -> slice:
        return slice(self.starts[group], self.starts[group + 1])

    def total(self, step_values: Array) -> Array:
        """Sums over each pair's steps, (P,)."""
        return np.bincount(self.step_pair, step_values, self.extent.pairs).astype(float)

    @cached_property
    def state_observation(self) -> Array:
        return self.store.states["observation"][: self.extent.states]

    @cached_property
    def rows(self) -> Tensor:
        """The distinct observations."""
        return self.tensor(self.store.observations["row"][: self.extent.observations])

    @cached_property
    def slots(self) -> Array:
        """(G, E + 1, A): each pair's place within its group, by observation, or −1."""
        shape = len(self.starts) - 1, self.extent.observations + 1, self.actions
        slots = np.full(shape, -1)
        slots[self.group, self.observation, self.action] = (
            np.arange(len(self.group)) - self.starts[self.group]
        )
        return slots

    def index(self, used: bool) -> TableIndex:
        """Finds the pairs of this data or, if the class has no table, none."""
        keys = self.store.observations["key"][: self.extent.observations * used]
        order = np.argsort(keys)
        slots = (
            self.slots[:, np.append(order, -1)]
            if used
            else np.full((len(self.starts) - 1, 1, self.actions), -1)
        )
        return TableIndex(self.rows.shape[1], self.tensor(keys[order]), self.tensor(slots))

    def local_states(self, group: int) -> Array:
        """For each of a group's pairs, its state's place among the group's states."""
        return np.searchsorted(self.states[group], self.state[self.pairs_of(group)])

    def design(self, group: int, dense: Tensor, table_scale: float) -> Design:
        """`dense` holds the features of `rows`."""
        observations = self.state_observation[self.states[group]]
        if not np.array_equal(observations, np.arange(len(dense))):
            dense = dense[self.tensor(observations)]
        slots = self.slots[group, observations] if table_scale else np.full((len(dense), self.actions), -1)
        state, action = self.local_states(group), self.action[self.pairs_of(group)]
        return Design(dense, self.tensor(slots), self.tensor(state), self.tensor(action), table_scale)

    def targets(
        self, step_weights: Array | None, span: float, discount: float, dtype: torch.dtype
    ) -> list[Targets]:
        """Each group's targets under these weights, with rewards divided by `span`."""
        rewards = self.steps["reward"] / span
        step_weights = np.ones(len(rewards)) if step_weights is None else step_weights
        step_share = step_weights / self.total(step_weights)[self.step_pair]

        def by_transition(values: Array) -> Tensor:
            totals = np.bincount(self.steps["transition"], values, self.extent.transitions)
            return self.tensor(totals[self._transitions] * self._goes_on, dtype)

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

    def _states_by_group(self, groups: int) -> list[Array]:
        """The states at which each group's heads are read, and last those that follow the last group."""
        if self.store.pooled:
            return [np.arange(self.extent.states)] * 2
        arriving = np.split(self._successor, self._offsets[self.starts[:-1]])
        leaving = [*np.split(self.state, self.starts[1:-1]), self.state[:0]]
        return [np.union1d(arriving[g], leaving[g]) for g in range(groups + 1)]
