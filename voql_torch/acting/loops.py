"""Loop breaking: a penalty for repeating an (observation, action) within an episode.

Under approximation or a partial view, a stale plan can repeat one useless action to the time limit.
Repeating is right where the outcome is random or no other choice pays more, so such tasks are exempt.
"""

from dataclasses import dataclass, field

import numpy as np

from voql_torch.experience.store import Array

HARMLESS = 0.25
"""If more than this share of repeats were harmless, none is penalised."""


@dataclass
class Visits:
    """One episode's repeats. Observations are named by their hashes."""

    counts: dict[int, Array] = field(default_factory=dict)
    """For each observation that was acted on, how often each action was taken to no use."""
    outcomes: dict[tuple[int, int], tuple[int, float]] = field(default_factory=dict)
    """For each pair, its latest next observation and the return so far before it."""


@dataclass
class Loops:
    """Learns from the training episodes whether repeats are harmless."""

    repeats: int = 0
    harmless: int = 0
    costs: bool = False
    gains: bool = False

    @property
    def penalised(self) -> bool:
        return self.harmless <= HARMLESS * self.repeats

    def note(self, reward: float, terminated: bool) -> None:
        """In a task with costs along the way and no gains, a loop that is free cannot be bettered."""
        self.costs |= reward < 0 and not terminated
        self.gains |= reward > 0

    def record(
        self, visits: Visits, pair: tuple[int, int], outcome: int, return_before: float, actions: int
    ) -> None:
        harmless = False
        if pair in visits.outcomes:
            earlier_outcome, earlier_return = visits.outcomes[pair]
            free = return_before == earlier_return and self.costs and not self.gains
            harmless = outcome != earlier_outcome or return_before > earlier_return or free
            self.repeats += 1
            self.harmless += harmless
        visits.outcomes[pair] = outcome, return_before
        counts = visits.counts.setdefault(pair[0], np.zeros(actions))
        counts[pair[1]] = 0 if harmless else counts[pair[1]] + 1
