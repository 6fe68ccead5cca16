"""Hindsight goals (arXiv 1707.01495): a step is replayed with a goal that was reached later."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class Relabelling:
    share: float = 0.8
    """This share of the replayed blocks takes another goal."""
    trace: float = 0.6
    """λ is multiplied by this for a step with another goal, since the actions after it did not aim there."""
    resolution: float = 0.02
    """The achieved goal has moved if it changed by this share of its largest standard deviation."""
    least_move: float = 1e-12
    """A smaller change is no move, even for an achieved goal that has never varied."""


RELABELLING = Relabelling()
RELABELLED_TRACE = RELABELLING.trace

GoalReward = Callable[[Array, Array, Array], Array]
"""From n achieved and desired goals, as parts of rows, and the steps' `info` columns, to n rewards."""


class Relabelled(NamedTuple):
    """For n decisions."""

    changed: Array
    goal: Array
    """The desired goal of those that were changed, as a part of a row."""
    reward: Array
    terminated: Array


class Hindsight:
    """Gives replayed blocks new goals.

    Attributes:
        ends_above: reaching a goal ends the episode, as far as the data shows, if a step pays more than this.
        moved: flags the decisions that changed the achieved goal.
    """

    def __init__(self, replay: Replay, layout: Layout, reward: GoalReward) -> None:
        self.replay, self.reward, steps = replay, reward, replay.store.steps
        self.achieved = replay.store.observations["row"][:, list(layout.achieved_goal)]
        rewards, ended = steps["reward"][replay.order], steps["terminated"][replay.order]
        highest = rewards[~ended].max(initial=-np.inf)
        ends = (rewards[ended] > highest).any() and not ended.all()
        self.ends_above = (highest + rewards[ended & (rewards > highest)].min()) / 2 if ends else np.inf
        self._after = self.achieved[replay.next_observation].astype(float)
        spread = self._after.std(0).max() if len(replay) else 0
        self._resolution = RELABELLING.resolution * spread + RELABELLING.least_move
        self.moved = np.abs(self._after - self.achieved[replay.observation]).max(1) > self._resolution
        self._moves = np.append(0, self.moved.cumsum())

    def kinds(self) -> Array:
        """Numbers the decisions by their achieved goal, so that those that moved it count as rare."""
        cells = np.floor(self._after / self._resolution)
        return np.unique(cells @ np.sqrt(np.arange(cells.shape[1]) + np.pi), return_inverse=True)[1]

    def possible_rewards(self) -> Array:
        """Those of the last step, and of the same step had it reached its goal."""
        steps, last = self.replay.store.steps, self.replay.order[-1:]
        reached = self.achieved[steps["next_observation"][last]]
        return np.append(steps["reward"][last], self.reward(reached, reached, steps["info"][last]))

    def relabel(self, blocks: Array, kept: Array, rng: np.random.Generator) -> Relabelled:
        """Each episode within a block gets one goal that it reached later. Blocks that are `kept` get none.

        Nor does an episode that had not yet moved its achieved goal: it would be paid whatever it did.
        """
        replay, steps = self.replay, self.replay.store.steps
        run = replay.run[blocks]
        start = np.append(0, replay.run_ends + 1)[run]
        first = np.maximum(blocks[:, :1], start)
        first = np.where(first > blocks, start, first)
        later = first + (rng.random((len(blocks), 1)) * (replay.run_ends[run] - first + 1)).astype(int)
        drawn = (rng.random(len(blocks)) < RELABELLING.share) & ~kept
        changed = (drawn[:, None] & (self._moves[later + 1] > self._moves[start])).ravel()
        rows, goal = blocks.ravel()[changed], self.achieved[replay.next_observation[later.ravel()[changed]]]

        # A real ending that was not the goal's doing still stands.
        ended = replay.terminated[rows] & ~(steps["reward"][replay.step[rows]] > self.ends_above)
        total, reached = np.zeros(len(rows)), np.zeros(len(rows), bool)
        for offset in range(replay.length[rows].max(initial=0)):
            (going,) = np.nonzero((offset < replay.length[rows]) & ~reached)
            if len(going):
                step = replay.order[replay.start[rows[going]] + offset]
                paid = self.reward(
                    self.achieved[steps["next_observation"][step]], goal[going], steps["info"][step]
                )
                total[going] += paid
                reached[going] = paid > self.ends_above
        reward, terminated = replay.reward[blocks.ravel()], replay.terminated[blocks.ravel()]
        reward[changed], terminated[changed] = total, ended | reached
        return Relabelled(changed, goal, reward, terminated)
