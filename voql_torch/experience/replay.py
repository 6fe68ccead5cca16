"""The stored steps as the agent learns from them: episode by episode, one row for each decision."""

from functools import cached_property

import numpy as np

from voql_torch.experience.returns import without_deadline
from voql_torch.experience.store import Array, Store

BLOCK = 16
"""Samples are runs of this many consecutive decisions, over which λ-returns are taken."""
RECENT_SHARE = REWARD_SHARE = 1 / 8
"""Of a sample's blocks, these shares are among the newest, and lead up to a rare reward."""
RARITY = 0.7
"""Rare observations are replayed more: a step whose observation was seen n times has the priority n^−0.7."""
RARE = 0.02
"""Rewards above the usual one are rare while fewer than this share of the decisions get one."""
MANY_REWARDS = 200
"""With this many rare rewards, half of the bias from favouring them is weighted back."""


class Replay:
    """The store's first `size` steps. A decision is `hold` steps, or fewer if they end in a termination.

    Attributes:
        step: the store's index of each decision's last step, which holds what followed it.
        before: that of the step before the decision, or −1.
        goes_on: whether the next row is the same episode's next decision.
    """

    def __init__(self, store: Store, size: int, hold: int = 1, remove_deadline: bool = False) -> None:
        self.store, steps = store, store.steps
        order = np.argsort(steps["episode"][:size], kind="stable")
        level, episode, reward = (steps[name][order] for name in ("level", "episode", "reward"))
        if remove_deadline:
            reward = without_deadline(reward, level, steps["terminated"][order], store, order)
        follows = np.zeros(size + 1, bool)
        follows[1:size] = (np.diff(episode) == 0) & (np.diff(level) == 1)
        starts = np.flatnonzero(~follows[:size] | (level % hold == 0))
        ends = np.append(starts, size)[1:] - 1
        whole = (ends - starts + 1 == hold) | steps["terminated"][order[ends]]
        self.reward = np.add.reduceat(reward, starts)[whole]
        # An episode that is truncated within a decision ends with the decision before.
        last = steps["last"][order[ends]]
        last[:-1] |= (last & ~whole & follows[starts])[1:]
        self.last, starts, ends = last[whole], starts[whole], ends[whole]

        first, self.step = order[starts], order[ends]
        self.before = np.where(follows[starts], order[starts - 1], -1)
        self.level, self.observation, self.mask, self.action, self.sigma = (
            steps[name][first] for name in ("level", "observation", "mask", "action", "sigma")
        )
        self.next_observation, self.next_mask, self.terminated, self.fresh = (
            steps[name][self.step] for name in ("next_observation", "next_mask", "terminated", "fresh")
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
    def rewarded(self) -> Array:
        """The decisions that got more than the usual reward."""
        return np.flatnonzero(self.reward > (np.median(self.reward) if len(self) else 0))

    @property
    def rare_rewards(self) -> Array:
        """Those decisions, if they are few."""
        return self.rewarded if len(self.rewarded) < RARE * len(self) else self.rewarded[:0]

    @cached_property
    def surprises(self) -> float:
        """How much rewards differ after one observation and action: a sum of squares, in reward ranges."""
        names = self.observation.astype(int) * (self.action.max() + 1) + self.action
        pairs, rewards = np.unique(names, return_inverse=True)[1], self.reward / (np.ptp(self.reward) or 1)
        return float(np.square(rewards - (np.bincount(pairs, rewards) / np.bincount(pairs))[pairs]).sum())

    def blocks(self, count: int, recent: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The rows of random blocks, (count, BLOCK), and a weight for each.

        Blocks may span episodes, and wrap around at the end. A few rare rewards count for more than their
        share, so that they are learnt at once. As more are found the weights undo that, or a lottery would
        look better than it is.

        Args:
            recent: how many of the store's last steps count as the newest.
        """
        size, paid = len(self), self.rare_rewards
        starts = self._cumulative_rarity.searchsorted(rng.random(count) * self._cumulative_rarity[-1])
        newest = self._arrival[-max(1, recent) :]
        fresh, rewarded = int(RECENT_SHARE * count), int(REWARD_SHARE * count) * bool(len(paid))
        starts[:fresh] = rng.choice(newest, fresh) - BLOCK // 2
        starts[count - rewarded :] = rng.choice(paid, rewarded) - rng.integers(2 * BLOCK, size=rewarded)
        starts %= size
        ahead = np.searchsorted(paid, starts + 2 * BLOCK) - np.searchsorted(paid, starts)
        boost = 1 + ahead * rewarded / count * size / (2 * BLOCK * max(1, len(paid)))
        weights = boost ** -(len(paid) / (len(paid) + MANY_REWARDS))
        rows = (starts[:, None] + np.arange(BLOCK)) % size
        return rows, np.broadcast_to(weights[:, None] / weights.mean(), rows.shape)

    def sample(self, most: int, recent: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """All the rows if they are few enough, or else those of random blocks, with their weights."""
        if len(self) <= most:
            return np.arange(len(self)), np.ones(len(self))
        rows, weights = self.blocks(most // BLOCK, recent, rng)
        chosen, places = np.unique(rows.ravel(), return_inverse=True)
        return chosen, np.bincount(places, weights.ravel())

    @cached_property
    def _cumulative_rarity(self) -> Array:
        return np.cumsum(np.bincount(self.observation)[self.observation] ** -RARITY)

    @cached_property
    def _arrival(self) -> Array:
        return np.argsort(self.step, kind="stable")
