"""The replay buffer: each distinct observation and mask once, and a small record of every step."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voql_torch.data.seen import Seen
from voql_torch.spaces.components import Components
from voql_torch.spaces.hashing import key_of

Array = NDArray[Any]
_LARGE = 2**26


class Columns:
    """Named arrays that grow together by rows. `columns["name"]` is a view of the rows so far.

    An array is held twice while it grows, so a large one goes straight to the `expected` number of rows.
    Rows take no memory until they are written.
    """

    def __init__(self, expected: int = 0, /, **templates: Array) -> None:
        self._expected = expected
        self._arrays = {name: np.empty((16, *t.shape), t.dtype) for name, t in templates.items()}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> Array:
        return self._arrays[name][: self._length]

    def append(self, **values: Any) -> int:
        """Adds a row, with a value for each column, and returns its index."""
        index = self._length
        for name, array in self._arrays.items():
            if index == len(array):
                rows = max(index + index // 2 + 16, self._expected if array.nbytes > _LARGE else 0)
                grown = np.empty_like(array, shape=(rows, *array.shape[1:]))
                grown[:index] = array
                array = self._arrays[name] = grown
            array[index] = values[name]
        self._length += 1
        return index

    def keep(self, rows: Array) -> None:
        """Drops all but these rows, given in ascending order."""
        for array in self._arrays.values():
            # A piece at a time, so that a large table is never held twice.
            for start in range(0, len(rows), 4096):
                piece = rows[start : start + 4096]
                array[start : start + len(piece)] = array[piece]
        self._length = len(rows)

    def widen(self, name: str, width: int) -> None:
        """Pads each row of a column of vectors with zeros, to this length."""
        wider = np.zeros((self._length, width), self._arrays[name].dtype)
        wider[:, : self[name].shape[1]] = self[name]
        self._arrays[name] = wider

    def state(self) -> dict[str, Array]:
        return {name: self[name] for name in self._arrays}

    def restore(self, state: dict[str, Array]) -> None:
        self._arrays = {name: state[name].astype(array.dtype) for name, array in self._arrays.items()}
        self._length = len(next(iter(self._arrays.values())))


class State(NamedTuple):
    """An encoded observation, its hash, and which actions it allows."""

    row: Array
    key: int
    mask: Array


class Store:
    """Three tables: distinct `observations` with their hashes, distinct `masks`, and `steps`.

    A step has its `episode` and `level`, the `observation`, `mask`, `action` and `reward`, the
    `next_observation` and `next_mask`, and whether it `terminated` or was the episode's `last`. `sigma` is
    the σ̄ that it was given on arrival, or 1. `fresh` says that the next observation was new to the episode.
    `logged` marks a step that someone else took. `weight` undoes
    the chance that a full store would have dropped it. `info` holds what a goal's reward needs.
    """

    def __init__(self, row_length: int, dtype: type, components: Components, capacity: int = 0) -> None:
        actions = math.prod(components.shape)
        index, wide, real, flag = (np.zeros((), kind) for kind in (np.int32, np.int64, float, bool))
        # An episode has one more observation than it has steps.
        self.observations = Columns(capacity + capacity // 8, row=np.zeros(row_length, dtype), key=wide)
        self.masks = Columns(allowed=np.zeros(actions, bool))
        self.steps = Columns(
            episode=wide,
            level=index,
            observation=index,
            mask=index,
            action=index if components.joint else np.zeros(components.shape[0], np.float32),
            reward=real,
            next_observation=index,
            next_mask=index,
            terminated=flag,
            last=flag,
            sigma=real,
            fresh=flag,
            logged=flag,
            weight=np.zeros((), np.float32),
            info=np.zeros(0),
        )
        self._all_actions, self._seen = np.ones(actions, bool), Seen.nothing(row_length)
        self._index()

    def state_of(self, row: Array, mask: Array | None) -> State:
        return State(row, key_of(row), self._all_actions if mask is None else mask)

    def find(self, state: State) -> int | None:
        """The observation's index, if it is stored."""
        return self._observations.get(self._free_key(state))

    def add(self, state: State) -> tuple[int, int]:
        """The indices of its observation and its mask, which are stored if they are new."""
        if (observation := self._observations.get(key := self._free_key(state))) is None:
            observation = self._observations[key] = self.observations.append(row=state.row, key=state.key)
        if (mask := self._masks.get(name := state.mask.tobytes())) is None:
            mask = self._masks[name] = self.masks.append(allowed=state.mask)
        return observation, mask

    def seen(self) -> Seen:
        """What all the steps so far have shown, those that were dropped too."""
        return self._seen.including(self.observations["row"], self.masks["allowed"])

    def keep(self, steps: Array) -> None:
        """Drops all but these steps, given in ascending order, and whatever only the others used."""
        self._seen = self.seen()
        self.steps.keep(steps)
        for table, name in ((self.observations, "observation"), (self.masks, "mask")):
            columns = self.steps[name], self.steps[f"next_{name}"]
            used = np.union1d(*columns)
            table.keep(used)
            for column in columns:
                column[:] = np.searchsorted(used, column)
        self._index()

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name).state() for name in _TABLES} | {"seen": self._seen._asdict()}

    def emptied(self) -> "Store":
        """A copy with no steps, which knows what these have shown."""
        other, state = copy.copy(self), self.state()
        for name in _TABLES:
            setattr(other, name, copy.copy(getattr(self, name)))
            state[name] = {column: array[:0] for column, array in state[name].items()}
        other.restore(state | {"seen": self.seen()._asdict()})
        return other

    def restore(self, state: dict[str, Any]) -> None:
        for name in _TABLES:
            getattr(self, name).restore(state[name])
        if "seen" in state:
            self._seen = Seen(**state["seen"])
        self._index()

    def _free_key(self, state: State) -> int:
        """The hash or, should another observation have it, the next number that none has."""
        key, rows = state.key, self.observations["row"]
        while (found := self._observations.get(key)) is not None:
            if rows[found].tobytes() == state.row.tobytes():
                break
            key += 1
        return key

    def _index(self) -> None:
        self._observations: dict[int, int] = {}
        for index, key in enumerate(self.observations["key"].tolist()):
            while self._observations.setdefault(key, index) != index:
                key += 1
        self._masks = {mask.tobytes(): i for i, mask in enumerate(self.masks["allowed"])}


_TABLES = ("observations", "masks", "steps")
