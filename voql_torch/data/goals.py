"""Hindsight goals (arXiv 1707.01495): a step is replayed with a goal that was reached later."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from voql_torch.data.costs import goal_endings
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class Relabelling:
    share: float = 0.8
    """This share of the replayed sequences takes another goal."""
    trace: float = 0.6
    """λ is multiplied by this for a step with another goal, since the actions after it did not aim there."""
    resolution: float = 0.01
    """The achieved goal has moved if it changed by this share of its largest standard deviation."""
    least_move: float = 1e-12
    """A smaller change is no move, even for an achieved goal that has never varied."""


RELABELLING = Relabelling()


class GoalReward(Protocol):
    """Under another goal, a step's reward changes by `scale` times the change in the goal's reward."""

    @property
    def scale(self) -> float: ...

    @property
    def keeps_costs(self) -> bool:
        """Whether the costs are known to be the same under any goal. If not, their steps keep their goal."""

    def costs(self, infos: Array) -> Array:
        """The steps' rewards minus the goal's reward, from their `info` columns."""

    def __call__(self, achieved: Array, desired: Array, infos: Array) -> Array:
        """The goal's reward for n achieved and desired goals, as parts of rows. NaN where it is unknown."""


class Relabelled(NamedTuple):
    """For n decisions."""

    changed: Array
    goal: Array
    """The desired goal of those that were changed, as a part of a row."""
    reward: Array
    terminated: Array


class Hindsight:
    """Gives replayed sequences new goals.

    Attributes:
        ends_above: as far as the data shows, a reward above this means a goal that ends the episode.
        moved: flags the decisions that changed the achieved goal.
    """

    def __init__(self, replay: Replay, layout: Layout, reward: GoalReward) -> None:
        self.replay, self.reward, steps = replay, reward, replay.store.steps
        self.achieved = replay.store.observations["row"][:, list(layout.achieved_goal)]
        costs, order = reward.costs(steps["info"]), replay.order
        self._goal_rewards = steps["reward"] - costs
        self._rest = steps["reward"] - reward.scale * self._goal_rewards
        self._usual_rest = float(np.median(self._rest[order])) if costs.any() and len(order) else 0.0
        if not reward.keeps_costs:
            self._rest[costs != 0] = np.nan
        rewards, ended = self._goal_rewards[order], steps["terminated"][order]
        self._arrived = np.zeros(len(steps), bool)
        self._arrived[order] = arrived = goal_endings(rewards, costs[order], ended)
        self._at_goal = (rewards[~ended].max() + rewards[arrived].min()) / 2 if arrived.any() else np.inf
        self.ends_above = self._usual_rest + reward.scale * self._at_goal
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
        """Those of the last step, and of the same step had it reached its goal, with the usual cost."""
        steps, last = self.replay.store.steps, self.replay.order[-1:]
        reached = self.achieved[steps["next_observation"][last]]
        rewards = np.append(self._goal_rewards[last], self.reward(reached, reached, steps["info"][last]))
        return self._usual_rest + self.reward.scale * rewards[~np.isnan(rewards)]

    def relabel(self, blocks: Array, kept: Array, rng: np.random.Generator) -> Relabelled:
        """Each episode in a sequence gets one goal that it reached later. `kept` sequences get none.

        Nor does an episode that had not yet moved its achieved goal: any action would be rewarded.
        Nor does a sequence with a step whose reward under the new goal is unknown.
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
        ended = replay.terminated[rows] & ~self._arrived[replay.step[rows]]
        total, reached = np.zeros(len(rows)), np.zeros(len(rows), bool)
        for offset in range(replay.length[rows].max(initial=0)):
            (going,) = np.nonzero((offset < replay.length[rows]) & ~reached)
            if len(going):
                step = replay.order[replay.start[rows[going]] + offset]
                paid = self.reward(
                    self.achieved[steps["next_observation"][step]], goal[going], steps["info"][step]
                )
                total[going] += self.reward.scale * paid + self._rest[step]
                reached[going] = paid > self._at_goal
        if (unknown := np.isnan(total)).any():
            block = np.flatnonzero(changed) // blocks.shape[1]
            known = ~np.isin(block, block[unknown])
            changed[np.flatnonzero(changed)[~known]] = False
            goal, total, ended, reached = goal[known], total[known], ended[known], reached[known]
        reward, terminated = replay.reward[blocks.ravel()], replay.terminated[blocks.ravel()]
        reward[changed], terminated[changed] = total, ended | reached
        return Relabelled(changed, goal, reward, terminated)
