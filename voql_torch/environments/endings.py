"""Recognises a time limit that the environment reports as a termination.

Without this, the agent would not bootstrap there, and would take an ordinary state for a terminal one.
"""

from collections import deque
from collections.abc import Collection
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from voql_torch.data.store import Array, Store
from voql_torch.errors import warn
from voql_torch.spaces.observations import Row

SHORTEST_LIMIT = 16
"""Shorter episodes count as timed out only at a declared limit, and in a state seen before."""
STREAK = 3
"""A limit that is not declared must end this many episodes in a row."""
LUCKY_SHARE = 0.2
"""A goal may be reached just as time runs out. If more than this share of the endings at the limit have an
unusual reward, the final step is treated as a true termination."""
_REMEMBERED = 1000


class Trail:
    """The latest observations in which one episode acted, and the rewards that followed."""

    def __init__(self, first: Row) -> None:
        self.rows = deque([first], maxlen=_REMEMBERED)
        self.rewards: deque[float] = deque(maxlen=_REMEMBERED)


@dataclass
class _Evidence:
    survived: int = 0
    """The most steps that an episode took without terminating."""
    last: int = 0
    """The length of the last episode that terminated."""
    streak: int = 0
    """How many in a row had that length."""
    found: int = 0
    """The length that has proved to be a time limit."""
    at_limit: int = 0
    """How many episodes terminated at what may be a limit."""
    prizes: int = 0
    """How many of those had an unusual reward there."""
    suspect: int = 0
    """The length that `edges` is for."""
    edges: tuple[int, ...] = ()
    """The numbers that left the range of their episode in its last step, at every ending of that length."""


class Endings:
    """A termination is a time limit if all of these hold.

    - It comes at a limit that is declared, or that ends episode after episode, and none has outlived it.
    - The last step's reward is like the others, in this episode and in most, so it is no final score.
    - In this episode or an earlier one, the last observations are like those from which it went on. They
      are not in a task that shows the time, or has a final state, as DeepSea does. Nor are they if the same
      number reaches a new extreme each time, as the angle of CartPole's pole does.

    That takes some episodes to show, so `revised` then corrects the endings that were stored before.

    Args:
        limit: the declared limit. None turns the judgement off.
        pictures: whether observations hold pictures, whose whole numbers are not codes.
    """

    def __init__(self, limit: int | None, pictures: bool) -> None:
        self._limit, self._pictures, self._evidence = limit, pictures, _Evidence()
        self._just_found = False

    def terminated(self, reported: bool, length: int, trail: Trail, row: Row, reward: float) -> bool:
        """Whether step number `length`, which led to `row`, really terminated. It joins the trail."""
        if self._limit is None:
            return reported
        evidence = self._evidence
        if reported:
            evidence.streak, evidence.last = 1 + evidence.streak * (evidence.last == length), length
        real = reported and not (
            length > max(1, evidence.survived) and self._timed_out(length, trail, row, reward)
        )
        evidence.survived = max(evidence.survived, length - reported)
        trail.rows.append(row)
        trail.rewards.append(reward)
        return real

    def revised(self, store: Store) -> Array | None:
        """The store's `terminated` column as it should be, if that differs. Call it after each ending.

        One false ending is enough to mislead: where steps cost, the agent goes back to it for good.
        """
        evidence, steps = self._evidence, store.steps
        just_found, self._just_found = self._just_found, False
        if evidence.survived >= evidence.found or self._is_verdict():
            return None
        terminated = steps["terminated"].copy()
        at_limit = steps["last"] & (steps["level"] == evidence.found - 1)
        for step in np.flatnonzero(at_limit & terminated) if just_found else ():
            earlier = steps["reward"][(steps["episode"] == steps["episode"][step]) & ~steps["last"]]
            terminated[step] = not len(earlier) or _stands_out(steps["reward"][step], earlier.tolist())
        # A state that ends episodes before the limit, and that none goes on from, also ends one at the limit.
        final = np.zeros(len(store.observations), bool)
        final[steps["next_observation"][terminated & ~at_limit]] = True
        final[steps["observation"]] = False
        terminated |= at_limit & final[steps["next_observation"]]
        return None if np.array_equal(terminated, steps["terminated"]) else terminated

    def lengthen(self, limit: int) -> None:
        if self._limit is not None:
            self._limit = limit

    def state(self) -> dict[str, Any]:
        return asdict(self._evidence)

    def restore(self, state: dict[str, Any]) -> None:
        self._evidence = _Evidence(**state)

    def _timed_out(self, length: int, trail: Trail, row: Row, reward: float) -> bool:
        evidence = self._evidence
        repeated = evidence.streak >= STREAK and length >= SHORTEST_LIMIT
        at_limit = repeated or length in (self._limit, evidence.found)
        if not at_limit:
            return False
        prize = _stands_out(reward, trail.rewards)
        evidence.at_limit, evidence.prizes = evidence.at_limit + 1, evidence.prizes + prize
        if prize or self._is_verdict():
            return False
        if evidence.found != length and self._looks_unfinished(np.stack([*trail.rows, row]), length):
            evidence.found, self._just_found = length, True
            warn(
                f"the environment reports its time limit of {length:,} steps as terminated: "
                "it is taken as truncated"
            )
        return evidence.found == length

    def _is_verdict(self) -> bool:
        return self._evidence.prizes > max(1, LUCKY_SHARE * self._evidence.at_limit)

    def _looks_unfinished(self, rows: Row, length: int) -> bool:
        if all((rows[:end] == rows[end]).all(1).any() for end in (-2, -1)):
            return True
        if len(rows) <= SHORTEST_LIMIT or not (self._pictures or (rows % 1).any()):
            return False
        evidence, beyond = self._evidence, (rows[-1] < rows[:-1].min(0)) | (rows[-1] > rows[:-1].max(0))
        edges = set(np.flatnonzero(beyond).tolist())
        if evidence.suspect == length:
            edges &= set(evidence.edges)
        evidence.suspect, evidence.edges = length, tuple(sorted(edges))
        return not (edges or _shows_time(rows) or _shows_time(rows[:-1]))


def _stands_out(reward: float, earlier: Collection[float]) -> bool:
    """Beyond a few values that recur, or beyond rewards that keep varying by more than their spread."""
    low, high = min(earlier), max(earlier)
    margin = 0 if 2 * len(set(earlier)) <= len(earlier) else high - low
    return not low - margin <= reward <= high + margin


def _shows_time(rows: Row) -> bool:
    """Whether some number only ever moved one way, and moved in the last step."""
    one_way = (rows[1:] >= rows[:-1]).all(0) | (rows[1:] <= rows[:-1]).all(0)
    return bool((one_way & (rows[-1] != rows[-2])).any())
