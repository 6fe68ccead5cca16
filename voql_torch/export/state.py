"""`Progress` in ONNX: all that a policy keeps of an episode, as one row of float64."""

import math
from collections.abc import Mapping

import numpy as np

from voql_torch.agent.greedy import MOST_COUNTED
from voql_torch.agent.policy import Policy
from voql_torch.export.graph import Graph, Value, join
from voql_torch.export.hashing import halves


class State:
    """Declares the input `state`, which is all zeros at an episode's start.

    Attributes:
        parts: by name, each (n, ·). Those that this policy does not need are left out.
        places: how many observations `Repeats` can hold.
    """

    def __init__(self, graph: Graph, policy: Policy, masked: bool) -> None:
        choices, holds = math.prod(policy.components.shape), int(policy.held) > 1
        counts = policy.components.joint and bool(policy.penalty.any())
        flags = policy.history_size and policy.features.reads_new
        self.places = min(policy.horizon, MOST_COUNTED) if counts or flags else 0
        sizes = {
            "level": 1,
            "history": policy.history_size,
            "choices": holds * policy.components.shape[0],
            "mask": (holds and masked) * choices,
            **dict.fromkeys(("arrivals", "high_bits", "low_bits"), self.places),
            "counts": counts * self.places * choices,
        }
        self.sizes = {name: size for name, size in sizes.items() if size}
        self.size = sum(sizes.values())
        meaning = "Zeros at an episode's start, and then the last step's next_state."
        packed = graph.input("state", np.float64, [self.size], meaning)
        self.parts = dict(zip(self.sizes, packed.split(list(self.sizes.values())), strict=True))

    def declare_next(self, parts: Mapping[str, Value]) -> None:
        packed = join([parts[name].cast(np.float64).shaped(size) for name, size in self.sizes.items()])
        packed.graph.output("next_state", packed, [self.size], "The next step's state.")


class Repeats:
    """`Progress.repeats`, in a fixed number of places.

    A place has an observation's hash, how often each action was taken there, and its arrival: 1 plus the
    level at which it was first seen, or 0 if the place is free.

    Attributes:
        new: (n, 1), whether the observation is new to the episode.
        counts: (n, A), its repeats so far, or None if the policy has no penalty.
    """

    def __init__(self, state: State, keys: Value, level: Value, horizon: int) -> None:
        self._state, self._level = state, level
        self._high, self._low = (half.cast(np.float64) for half in halves(keys))
        self._arrivals = (level % horizon > 0).where(state.parts["arrivals"], 0)
        same = state.parts["high_bits"].equals(self._high) & state.parts["low_bits"].equals(self._low)
        self._found = same & (self._arrivals > 0)
        self.new = ~self._found.any(1)
        self.counts = None
        if "counts" in state.parts:
            self._table = state.parts["counts"].shaped(state.places, -1)
            self.counts = (self._found.cast(np.float64).shaped(1, -1) @ self._table).shaped(-1)

    def after(self, choices: Value) -> dict[str, Value]:
        """The state's parts once these choices, (n, P), are taken."""
        state, arrivals, places = self._state, self._arrivals, np.arange(self._state.places)
        if state.places == MOST_COUNTED:
            oldest = (arrivals * -1).argmax(1).equals(places)
            arrivals = (~(oldest & (arrivals > 0).all(1))).where(arrivals, 0)
        joins = self.new & (arrivals * -1).argmax(1).equals(places)
        parts = {
            "arrivals": joins.where((self._level + 1).cast(np.float64), arrivals),
            "high_bits": joins.where(self._high, state.parts["high_bits"]),
            "low_bits": joins.where(self._low, state.parts["low_bits"]),
        }
        if self.counts is not None:
            taken = choices.equals(np.arange(state.sizes["counts"] // state.places)).cast(np.float64)
            own = (joins | self._found).shaped(-1, 1)
            parts["counts"] = own.where((self.counts + taken).shaped(1, -1), self._table)
        return parts
