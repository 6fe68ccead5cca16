"""What counts as the same state: observations that are equal once their noise and clutter are taken out.

`clutter.learn_sameness` finds it in the data. The intrinsic reward, replay priorities and the repeat penalty
all use it.
"""

from typing import NamedTuple

import numpy as np

from voql_torch.data.store import Array, Store
from voql_torch.spaces.hashing import key_of, partial_keys

_NONE = np.zeros(0, np.int64)


class Sameness(NamedTuple):
    """Moves each of c inputs to the nearest of its true values, and leaves all other inputs as they are.

    An input with one true value is ignored. A reading that is out of reach of every value is
    rounded, and looks new. By default there are no such inputs, and every bit of an observation counts.
    """

    inputs: Array = _NONE
    """(c,): the inputs' places in the row."""
    values: Array = np.zeros((1, 0), np.float32)
    """(K, c). An input with fewer than K values repeats its first."""
    reach: Array = np.zeros(0, np.float32)
    """(c,): how far a reading may be from its true value."""
    quiet: Array = _NONE
    """The places of the ignored inputs that the network scales down. It reads all others in full."""
    cues: Array = _NONE
    """The places of the inputs that the agent does not influence, but that were once seen to matter."""

    @property
    def is_exact(self) -> bool:
        return not len(self.inputs)

    @property
    def has_one_value(self) -> Array:
        """(c,) flags."""
        return np.asarray((self.values == self.values[0]).all(0))

    @property
    def ignored(self) -> Array:
        """The places of the inputs that do not tell states apart."""
        return self.inputs[self.has_one_value]

    def only(self, kept: Array) -> "Sameness":
        """For the inputs with these flags, (c,)."""
        values = self.values[:, kept]
        used = (values != values[0]).any(1)
        used[0] = True
        return Sameness(self.inputs[kept], values[used], self.reach[kept])

    def ignoring(self, inputs: Array, stand_ins: Array) -> "Sameness":
        """With these inputs always read as these values."""
        rest = self.only(~np.isin(self.inputs, inputs))
        return Sameness(
            np.append(rest.inputs, inputs),
            np.hstack([rest.values, np.tile(stand_ins, (len(rest.values), 1))], dtype=np.float32),
            np.append(rest.reach, np.full(len(inputs), np.inf, np.float32)),
        )

    def cleaned(self, rows: Array) -> Array:
        """One row, or several, without noise and clutter."""
        if self.is_exact:
            return rows
        rows = rows.copy()
        rows[..., self.inputs] = self._true_values(rows[..., self.inputs])
        return rows

    def key(self, row: Array, exact_key: int) -> int:
        """The hash of the cleaned row, which the observations of one state share."""
        return exact_key if self.is_exact else key_of(self.cleaned(row))

    def keys(self, rows: Array, exact_keys: Array) -> Array:
        """`key` for n rows. A hash is a sum over the inputs, so only the c terms that change are redone."""
        if self.is_exact:
            return exact_keys
        read = rows[:, self.inputs]
        change = partial_keys(self._true_values(read), self.inputs) - partial_keys(read, self.inputs)
        return np.asarray(exact_keys + change)

    def states(self, store: Store) -> Array:
        """For each stored observation, the index of the first one of the same state."""
        if self.is_exact:
            return np.arange(len(store.observations))
        keys = self.keys(store.observations["row"], store.observations["key"])
        _, first, state = np.unique(keys, return_index=True, return_inverse=True)
        return np.asarray(first[state])

    def _true_values(self, readings: Array) -> Array:
        return nearest(readings.astype(np.float32), self.values, self.reach).astype(readings.dtype)


EXACT = Sameness()


def nearest(readings: Array, values: Array, reach: Array) -> Array:
    """Each of the readings, (…, c), becomes the nearest of its input's values, if that is within reach.

    Otherwise it is rounded, so that a true value which has only just appeared makes one state, or two.
    """
    step = rounding_step(reach)
    found, least = np.floor(readings / step + 0.5) * step, reach
    for value in values:
        distance = np.abs(readings - value)
        found, least = np.where(distance < least, value, found), np.minimum(distance, least)
    return np.asarray(found)


def rounding_step(reach: Array) -> Array:
    """A power of 2 that is at least the reach, so that every machine rounds alike."""
    return np.asarray(np.ldexp(np.float32(1), np.frexp(reach)[1]))
