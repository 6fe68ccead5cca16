"""The stored steps as the agent learns from them: episode by episode, one row for each decision."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from voql_torch.data.deadline import find_decay
from voql_torch.data.store import Array, Store
from voql_torch.data.thresholds import RARE

BLOCK = 16
"""Samples are runs of this many consecutive decisions, over which λ-returns are taken."""
FAVOURED = 1 / 8
"""This share of a sample's blocks is among the newest, and the same share leads up to a rare reward."""
MANY_REWARDS = 500
"""With this many rewards, half of the help in finding and learning them is withdrawn: the weight of novelty,
and the bias from favouring rare ones."""


class Episodes(NamedTuple):
    """Those that are stored from their start to their end."""

    first: Array
    last: Array
    """Their first and last rows."""
    returns: Array

    def best(self, count: int) -> Array:
        """The places of those with the highest returns, and among equals of the shortest."""
        return np.lexsort((self.last - self.first, -self.returns))[:count]


class Replay:
    """The store's first `size` steps. A decision is a run of up to `hold` steps with one action and mask.

    Attributes:
        order: the store's index of every step, episode by episode.
        start, length: each decision's first place in `order`, and its number of steps.
        step: the store's index of each decision's last step, which holds what followed it.
        before: that of the step before the decision, or −1.
        goes_on: whether the next row is the same episode's next decision.
        paid: the reward as it was paid.
        decay: the share of their first value that positive rewards lose with each level.
        reward: the reward with that decay undone.
    """

    def __init__(self, store: Store, size: int, hold: int = 1, remove_deadline: bool = False) -> None:
        self.store, self.hold, steps = store, hold, store.steps
        self.order = order = np.argsort(steps["episode"][:size], kind="stable")
        level, episode, paid = (steps[name][order] for name in ("level", "episode", "reward"))
        follows = np.zeros(size, bool)
        follows[1:] = (np.diff(episode) == 0) & (np.diff(level) == 1)
        held = follows & (level % hold != 0)
        for name in ("action", "mask") if hold > 1 else ():
            column = steps[name][order]
            held[1:] &= (column[1:] == column[:-1]).all(tuple(range(1, column.ndim)))
        self.start = np.flatnonzero(~held)
        self.length = np.diff(self.start, append=size)

        self.decay = find_decay(store, size) if remove_deadline else 0.0
        self.paid = self.reward = np.add.reduceat(paid, self.start)
        if self.decay:
            worth = np.where(paid > 0, 1 - self.decay * level, 1)
            self.reward = np.add.reduceat(paid / worth, self.start)

        first, self.step = order[self.start], order[self.start + self.length - 1]
        self.before = np.where(follows[self.start], order[self.start - 1], -1)
        self.level, self.observation, self.mask, self.action, self.sigma = (
            steps[name][first] for name in ("level", "observation", "mask", "action", "sigma")
        )
        self.next_observation, self.next_mask, self.terminated, self.last = (
            steps[name][self.step] for name in ("next_observation", "next_mask", "terminated", "last")
        )
        self.fresh, self.logged, self.weight = (
            steps[name][self.step] for name in ("fresh", "logged", "weight")
        )
        self.goes_on = np.zeros(len(first), bool)
        self.goes_on[:-1] = self.before[1:] == self.step[:-1]

    def __len__(self) -> int:
        return len(self.step)

    def histories(self, steps: Array) -> Array:
        """The agent's memory after these steps of the store. After step −1 it is empty."""
        histories = self.store.steps["history"][steps]
        histories[steps < 0] = 0
        return histories

    @cached_property
    def run(self) -> Array:
        """For each row, the number of its unbroken run of rows. A full store keeps parts of episodes."""
        return np.cumsum(~self.goes_on) - ~self.goes_on

    @cached_property
    def run_ends(self) -> Array:
        return np.flatnonzero(~self.goes_on)

    @cached_property
    def episodes(self) -> Episodes:
        first, last = np.append(0, self.run_ends + 1)[:-1], self.run_ends
        whole = (self.level[first] == 0) & self.last[last]
        return Episodes(first[whole], last[whole], np.bincount(self.run, self.paid)[whole].astype(float))

    @cached_property
    def pairs(self) -> Array:
        """A number for each row, which rows with the same observation and action share."""
        action = self.action
        if action.ndim > 1:
            action = np.unique(action @ np.sqrt(np.arange(action.shape[1]) + np.pi), return_inverse=True)[1]
        names = self.observation.astype(int) * (action.max(initial=0) + 1) + action
        return np.unique(names, return_inverse=True)[1]

    @cached_property
    def rewarded(self) -> Array:
        """The decisions that got more than the usual reward."""
        rate = self.reward / self.length
        return np.flatnonzero(rate > (np.median(rate) if len(self) else 0))

    @cached_property
    def unusual_share(self) -> float:
        """The share of the decisions whose reward is not the usual one."""
        rate = self.reward / self.length
        return float(np.mean(~np.isclose(rate, np.median(rate), atol=0)))

    @property
    def rare_rewards(self) -> Array:
        """Those decisions, if they are few."""
        return self.rewarded if len(self.rewarded) < RARE * len(self) else self.rewarded[:0]

    @cached_property
    def surprises(self) -> float:
        """How much rewards differ after one observation and action: a sum of squares, in reward ranges."""
        rewards = self.reward / self.length
        rewards = rewards / (np.ptp(rewards) or 1)
        means = np.bincount(self.pairs, rewards) / np.bincount(self.pairs)
        return float(np.square(rewards - means[self.pairs]).sum())

    def priorities(self, kinds: Array | None = None) -> Array:
        """The cumulative priority of the rows: 1/√visits, so that rare observations are replayed more.

        `kinds` numbers what counts as the same observation.
        """
        kinds = self.observation if kinds is None else kinds
        return np.cumsum(self.length / np.sqrt(np.bincount(kinds)[kinds]))

    def blocks(
        self, count: int, recent: int, priorities: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The rows of random blocks, (count, BLOCK), and a weight for each.

        Blocks may span episodes, and wrap around at the end. A few rare rewards count for more than their
        share, so that they are learnt at once. As more are found the weights undo that, or a lottery would
        look better than it is.

        Args:
            recent: how many of the store's last steps count as the newest.
        """
        size, paid = len(self), self.rare_rewards
        starts = priorities.searchsorted(rng.random(count) * priorities[-1]) - rng.integers(BLOCK, size=count)
        newest = self._arrival[-max(1, recent // self.hold) :]
        fresh = int(FAVOURED * count)
        rewarded = fresh * bool(len(paid))
        starts[:fresh] = rng.choice(newest, fresh) - BLOCK // 2
        starts[count - rewarded :] = rng.choice(paid, rewarded) - rng.integers(2 * BLOCK, size=rewarded)
        starts %= size
        ahead = np.searchsorted(paid, starts + 2 * BLOCK) - np.searchsorted(paid, starts)
        boost = 1 + ahead * rewarded / count * size / (2 * BLOCK * max(1, len(paid)))
        rows = (starts[:, None] + np.arange(BLOCK)) % size
        weights = self.weight[rows] * boost[:, None] ** -(len(paid) / (len(paid) + MANY_REWARDS))
        return rows, weights / weights.mean()

    def sample(self, most: int, recent: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """All the rows if they are few enough, or else those of random blocks, with their weights."""
        if len(self) <= most:
            return np.arange(len(self)), self.weight.astype(float)
        rows, weights = self.blocks(most // BLOCK, recent, self.priorities(), rng)
        chosen, places = np.unique(rows.ravel(), return_inverse=True)
        return chosen, np.bincount(places, weights.ravel())

    @cached_property
    def _arrival(self) -> Array:
        return np.argsort(self.step, kind="stable")
