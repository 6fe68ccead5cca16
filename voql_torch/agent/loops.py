"""Loop breaking: a penalty for repeating an (observation, action) within an episode.

Under approximation or a partial view, a stale plan can repeat one useless action to the time limit.
Repeating is right where the outcome is random or no other choice pays more, so such pairs are exempt.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voql_torch.agent.store import Array

SLIPPERY = 0.25
"""If more than this share of repeats had another outcome, every pair is exempt."""


@dataclass
class Visits:
    """One episode's repeats."""

    counts: dict[int, Array] = field(default_factory=dict)
    """For each observation, how often each action was penalised."""
    outcomes: dict[tuple[int, int], tuple[int, float]] = field(default_factory=dict)
    """For each pair, its latest next observation and the return so far before it."""


class Loops:
    """Learns from the training episodes which repeats are harmless."""

    def __init__(self) -> None:
        self.exempt: set[tuple[int, int]] = set()
        self.repeats = self.surprises = 0
        self.costs = self.gains = False

    @property
    def slippery(self) -> bool:
        return self.surprises > SLIPPERY * self.repeats

    def note(self, reward: float, terminated: bool) -> None:
        """In a task with costs along the way and no gains, a loop that is free cannot be bettered."""
        self.costs |= reward < 0 and not terminated
        self.gains |= reward > 0

    def record(
        self, visits: Visits, pair: tuple[int, int], outcome: int, return_before: float, actions: int
    ) -> None:
        if pair in visits.outcomes:
            earlier_outcome, earlier_return = visits.outcomes[pair]
            self.repeats += 1
            self.surprises += outcome != earlier_outcome
            free = return_before == earlier_return and self.costs and not self.gains
            if outcome != earlier_outcome or return_before > earlier_return or free:
                self.exempt.add(pair)
        visits.outcomes[pair] = outcome, return_before
        counts = visits.counts.setdefault(pair[0], np.zeros(actions))
        counts[pair[1]] = 0 if pair in self.exempt else counts[pair[1]] + 1

    def exempt_pairs(self) -> Array:
        """(n, 2): observation and action."""
        return np.array(sorted(self.exempt), np.int64).reshape(-1, 2)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"exempt": self.exempt_pairs()}

    def restore(self, state: dict[str, Any]) -> None:
        self.exempt = {(observation, action) for observation, action in state["exempt"].tolist()}
        self.repeats, self.surprises = state["repeats"], state["surprises"]
        self.costs, self.gains = state["costs"], state["gains"]
