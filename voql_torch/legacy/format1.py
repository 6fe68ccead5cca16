"""Opens the learner of a format 1 checkpoint.

Its transitions and counters carry over. Its network has another shape than today's, so its deployed policy
is kept as it was until another has beaten it. For the next plan, a new trunk is trained on all of the data.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from voql_torch.data.store import Array, Store
from voql_torch.features.table import TableIndex

MULTIPLIERS = "index.multipliers"
"""Only a policy of format 1 has this key in its state."""


def is_format_1(learner: dict[str, Any]) -> bool:
    return "transitions" in learner["store"]


def fill(store: Store, old: dict[str, Any]) -> None:
    """Stores every step of a format 1 store."""
    rows, states, pairs, made = old["observations"]["row"], old["states"], old["pairs"], old["transitions"]
    steps, episodes = old["steps"], list[int]()
    seen: dict[int, set[int]] = {}
    for i, (transition, previous) in enumerate(zip(steps["transition"], steps["previous"], strict=True)):
        pair, successor = made["pair"][transition], made["successor"][transition]
        start = pairs["state"][pair]
        # A pair keeps the first mask that it was seen with, and the step before knows this step's.
        arrived = made["successor"][steps["transition"][previous]]
        if previous >= 0 and states["observation"][arrived] == states["observation"][start]:
            start = arrived
        before, after = (
            store.state_of(rows[states["observation"][s]], states["mask"][s]) for s in (start, successor)
        )
        # Numbers below 0 keep these episodes apart from those to come.
        episodes.append(episodes[previous] if previous >= 0 else i - len(steps["level"]))
        keys = seen.setdefault(episodes[i], set())
        keys.add(before.key)
        (observation, mask), (next_observation, next_mask) = store.add(before), store.add(after)
        store.steps.append(
            episode=episodes[i],
            level=steps["level"][i],
            observation=observation,
            mask=mask,
            action=pairs["action"][pair],
            reward=steps["reward"][i],
            next_observation=next_observation,
            next_mask=next_mask,
            terminated=made["terminated"][transition],
            last=steps["last"][i],
            sigma=steps["sigma"][i],
            fresh=after.key not in keys,
            logged=False,
            weight=1.0,
            info=0.0,
        )


def policy(old: dict[str, Any], row_length: int) -> dict[str, Any]:
    """A policy's state, with today's keys."""
    return old | {"hold": torch.tensor(1), MULTIPLIERS: _multipliers(row_length)}


class Index(TableIndex):
    """Format 1 hashed its rows in another way than the store does."""

    multipliers: Tensor

    def __init__(self, keys: Tensor, slots: Tensor, multipliers: Tensor) -> None:
        super().__init__(keys, slots)
        self.register_buffer("multipliers", multipliers)

    def find_known(self, rows: Array, keys: Sequence[int]) -> Array:
        return self(torch.as_tensor(rows, device=self.keys.device)).cpu().numpy()

    def hashes(self, bits: Tensor) -> Tensor:
        return ((bits ^ (bits >> 16)) * self.multipliers).sum(1)


def _multipliers(length: int) -> Tensor:
    words, mask = [], 2**64 - 1
    for i in range(1, length + 1):
        z = i * 0x9E3779B97F4A7C15 & mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        words.append((z ^ z >> 31 | 1) - 2**63)
    return torch.tensor(words)
