"""The transition store: each distinct observation and transition once, and a small record of every step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voql_torch.features.table import multipliers

Array = NDArray[Any]


class Columns:
    """Named arrays that grow together by rows. `columns["name"]` is a view of the rows so far."""

    def __init__(self, **templates: Array) -> None:
        self._arrays = {name: np.empty((16, *t.shape), t.dtype) for name, t in templates.items()}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name][: self._length]

    def append(self, *values: Any) -> int:
        """Adds a row, with values in the order of the columns, and returns its index."""
        index = self._length
        for (name, array), value in zip(self._arrays.items(), values, strict=True):
            if index == len(array):
                array = self._arrays[name] = np.concatenate(
                    [array, np.empty_like(array, shape=(index // 2 + 16, *array.shape[1:]))]
                )
            array[index] = value
        self._length += 1
        return index

    def state(self) -> dict[str, Array]:
        return {name: self[name] for name in self._arrays}

    def restore(self, state: dict[str, Array]) -> None:
        self._arrays = {name: state[name].copy() for name in self._arrays}
        self._length = len(next(iter(self._arrays.values())))


class Store:
    """Five tables, each pointing into the one before.

    - `observations`: distinct rows, with their hashes.
    - `states`: an observation with an action mask.
    - `pairs`: an observation with an action, in a group: its level, or 0 when the levels are pooled.
    - `transitions`: a pair with a next state, and whether it terminated.
    - `steps`: a transition with its reward, its level, the step before it in its episode (or −1), whether
      it ended the episode, and the σ̄ that it was given on arrival (or 1).
    """

    def __init__(self, row_length: int, dtype: type, actions: int, pooled: bool) -> None:
        self.pooled = pooled
        index, real, flag = np.zeros((), np.int64), np.zeros(()), np.zeros((), bool)
        self.observations = Columns(row=np.zeros(row_length, dtype), key=index)
        self.states = Columns(observation=index, mask=np.zeros(actions, bool))
        self.pairs = Columns(group=index, observation=index, action=index, state=index)
        self.transitions = Columns(pair=index, successor=index, terminated=flag)
        self.steps = Columns(
            transition=index, reward=real, level=index, previous=index, last=flag, sigma=real
        )
        self._multipliers = multipliers(row_length).numpy()
        self._all_actions = np.ones(actions, bool)
        self._index()

    def key(self, row: Array) -> int:
        """The hash that `TableIndex` computes."""
        bits = (row.view(np.int32) if row.dtype == np.float32 else row).astype(np.int64)
        return int((bits ^ (bits >> 16)) @ self._multipliers)

    def add_state(self, row: Array, mask: Array | None) -> int:
        key = self.key(row)
        if (observation := self._observations.get(key)) is None:
            observation = self._observations[key] = self.observations.append(row, key)
        mask = self._all_actions if mask is None else mask
        name = observation, mask.tobytes()
        if (state := self._states.get(name)) is None:
            state = self._states[name] = self.states.append(observation, mask)
        return state

    def add_pair(self, state: int, action: int, level: int) -> int:
        name = 0 if self.pooled else level, int(self.states["observation"][state]), action
        if (pair := self._pairs.get(name)) is None:
            pair = self._pairs[name] = self.pairs.append(*name, state)
        return pair

    def add_transition(self, pair: int, successor: int, terminated: bool) -> int:
        name = pair, successor, terminated
        if (transition := self._transitions.get(name)) is None:
            transition = self._transitions[name] = self.transitions.append(*name)
        return transition

    def state(self) -> dict[str, Any]:
        return {name: table.state() for name, table in self._tables().items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name, table in self._tables().items():
            table.restore(state[name])
        self._index()

    def _tables(self) -> dict[str, Columns]:
        return {name: table for name, table in vars(self).items() if isinstance(table, Columns)}

    def _index(self) -> None:
        def numbered(table: Columns, *names: str) -> dict[Any, int]:
            return {
                key: i for i, key in enumerate(zip(*(table[name].tolist() for name in names), strict=True))
            }

        self._observations = {key: i for i, key in enumerate(self.observations["key"].tolist())}
        named = zip(self.states["observation"].tolist(), self.states["mask"], strict=True)
        self._states = {(observation, mask.tobytes()): i for i, (observation, mask) in enumerate(named)}
        self._pairs = numbered(self.pairs, "group", "observation", "action")
        self._transitions = numbered(self.transitions, "pair", "successor", "terminated")
