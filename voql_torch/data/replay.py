"""The stored steps as the agent learns from them: episode by episode, one row for each decision."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voql_torch.data.deadline import find_decay
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Array, Store


@dataclass(frozen=True)
class Sampling:
    """How sequences are drawn from the replay buffer."""

    sequence_length: int = 16
    """A sequence has this many consecutive decisions, over which λ-returns are taken."""
    newest_share: float = 1 / 8
    """This share of a sample's sequences is centred on the newest decisions."""
    rewarded_share: float = 1 / 8
    """This share of them leads up to a rare reward."""
    lead_up: int = 32
    """Such a sequence starts within this many decisions before the reward."""
    rare_below: float = 0.02
    """Rewards are rare while fewer than this share of the decisions get one."""
    half_corrected_at: int = 200
    """With this many rare rewards, the importance weights that undo their oversampling have exponent ½."""
    priority_exponent: float = 0.7
    """A state that was visited n times is replayed in proportion to n to the minus this."""


SAMPLING = Sampling()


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
    """The store's first `size` steps. A decision is a run of steps with one action and mask.

    Attributes:
        action_repeat: the most steps in one decision.
        order: the store's index of every step, episode by episode.
        start, length: each decision's first place in `order`, and its number of steps.
        step: the store's index of each decision's last step, which holds what followed it.
        before: that of the step before the decision, or −1.
        goes_on: whether the next row is the same episode's next decision.
        state, next_state: for `observation` and `next_observation`, the store's first one of the same state.
        raw_reward: the reward as the environment gave it.
        decay: the share of their first value that positive rewards lose with each level.
        scores: if the task is scored only at its end, the episodes' scores.
        reward: the reward with that decay undone, or with the lowest score taken off each score.
    """

    def __init__(
        self,
        store: Store,
        size: int,
        action_repeat: int = 1,
        remove_deadline: bool = False,
        sameness: Sameness = EXACT,
        find_scores: bool = False,
    ) -> None:
        self.store, self.action_repeat, steps = store, action_repeat, store.steps
        self.order = order = np.argsort(steps["episode"][:size], kind="stable")
        level, episode, reward = (steps[name][order] for name in ("level", "episode", "reward"))
        follows = np.zeros(size, bool)
        follows[1:] = (np.diff(episode) == 0) & (np.diff(level) == 1)
        repeated = follows & (level % action_repeat != 0)
        if action_repeat > 1:
            for name in ("action", "mask"):
                column = steps[name][order]
                repeated[1:] &= (column[1:] == column[:-1]).all(tuple(range(1, column.ndim)))
        self.start = np.flatnonzero(~repeated)
        self.length = np.diff(self.start, append=size)

        self.decay = find_decay(store, size, sameness) if remove_deadline else 0.0
        self.raw_reward = self.reward = np.add.reduceat(reward, self.start)
        if self.decay:
            worth = np.where(reward > 0, 1 - self.decay * level, 1)
            self.reward = np.add.reduceat(reward / worth, self.start)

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
        self.sameness, states = sameness, sameness.states(store)
        self.state, self.next_state = states[self.observation], states[self.next_observation]
        self.goes_on = np.zeros(len(first), bool)
        self.goes_on[:-1] = self.before[1:] == self.step[:-1]

        self.scores = self._scores() if find_scores else None
        if self.scores is not None:
            self.reward = np.where(self.terminated, self.raw_reward - self.baseline, 0)

    def __len__(self) -> int:
        return len(self.step)

    @property
    def baseline(self) -> float:
        """What is taken off each score, so that it makes no difference where the scale of scores begins."""
        return 0.0 if self.scores is None else float(self.scores.min())

    @cached_property
    def copies(self) -> float:
        """How many episodes were played at a time: the usual number of steps between two of one episode."""
        own = (self.before >= 0) & ~self.logged
        return float(np.median(self.order[self.start[own]] - self.before[own])) if own.any() else 1.0

    @cached_property
    def run(self) -> Array:
        """For each row, the number of its unbroken run of rows. A full store keeps parts of episodes."""
        return np.searchsorted(self.run_ends, np.arange(len(self)))

    @cached_property
    def run_ends(self) -> Array:
        return np.flatnonzero(~self.goes_on)

    @cached_property
    def episodes(self) -> Episodes:
        first, last = np.append(0, self.run_ends + 1)[:-1], self.run_ends
        whole = (self.level[first] == 0) & self.last[last]
        returns = np.bincount(self.run, self.raw_reward).astype(float)
        return Episodes(first[whole], last[whole], returns[whole])

    @cached_property
    def pairs(self) -> Array:
        """A number for each row, which rows with the same state and action share."""
        action = self.action
        if action.ndim > 1:
            action = np.unique(action @ np.sqrt(np.arange(action.shape[1]) + np.pi), return_inverse=True)[1]
        names = self.state * (action.max(initial=0) + 1) + action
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
        """The decisions that got more than the usual reward, if they are few, and otherwise none."""
        return self.rewarded if len(self.rewarded) < SAMPLING.rare_below * len(self) else self.rewarded[:0]

    @cached_property
    def surprises(self) -> float:
        """How much rewards differ after one state and action: a sum of squares, in reward ranges."""
        rewards = self.reward / self.length
        rewards = rewards / (np.ptp(rewards) or 1)
        means = np.bincount(self.pairs, rewards) / np.bincount(self.pairs)
        return float(np.square(rewards - means[self.pairs]).sum())

    def priorities(self, kinds: Array | None = None) -> Array:
        """The cumulative priority of the rows, by which rare states are replayed more.

        `kinds` numbers the rows in place of their states.
        """
        kinds = self.state if kinds is None else kinds
        return np.cumsum(self.length / np.bincount(kinds)[kinds] ** SAMPLING.priority_exponent)

    def sequences(
        self, count: int, recent: int, priorities: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The rows of random sequences, (count, sequence length), and an importance weight for each row.

        Sequences may span episodes, and wrap around at the end. A few rare rewards count for more than their
        share, so that they are learnt at once. As more are found the weights undo that, or a lottery would
        look better than it is.

        Args:
            recent: how many of the store's last steps count as the newest.
        """
        size, rare = len(self), self.rare_rewards
        length, lead_up = SAMPLING.sequence_length, SAMPLING.lead_up
        drawn = priorities.searchsorted(rng.random(count) * priorities[-1])
        starts = drawn - rng.integers(length, size=count)

        newest = self._arrival[-max(1, recent // self.action_repeat) :]
        fresh = int(SAMPLING.newest_share * count)
        starts[:fresh] = rng.choice(newest, fresh) - length // 2
        rewarded = int(SAMPLING.rewarded_share * count) if len(rare) else 0
        starts[count - rewarded :] = rng.choice(rare, rewarded) - rng.integers(lead_up, size=rewarded)
        starts %= size
        rows = (starts[:, None] + np.arange(length)) % size

        rewards_ahead = np.searchsorted(rare, starts + lead_up) - np.searchsorted(rare, starts)
        oversampling = 1 + rewards_ahead * rewarded / count * size / (lead_up * max(1, len(rare)))
        correction = len(rare) / (len(rare) + SAMPLING.half_corrected_at)
        weights = self.weight[rows] * oversampling[:, None] ** -correction
        return rows, weights / weights.mean()

    def sample(self, most: int, recent: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """All the rows if they are few enough, or else those of random sequences, with their weights."""
        if len(self) <= most:
            return np.arange(len(self)), self.weight.astype(float)
        rows, weights = self.sequences(most // SAMPLING.sequence_length, recent, self.priorities(), rng)
        chosen, places = np.unique(rows.ravel(), return_inverse=True)
        return chosen, np.bincount(places, weights.ravel())

    def _scores(self) -> Array | None:
        """The final rewards, if those vary, no other step has a reward, and no episode can help ending.

        Every episode must have terminated, and none may have seen an observation twice. Demonstrations
        alone cannot show that, since they would avoid it.
        """
        ended, scores = self.terminated, self.raw_reward[self.terminated]
        own = self.raw_reward[ended & ~self.logged]
        if self.decay or not (len(own) and np.ptp(own)) or (self.last & ~ended).any():
            return None
        if self.raw_reward[~ended].any():
            return None
        visits = self.run * len(self.store.observations) + self.observation
        return scores if len(np.unique(visits)) == len(self) else None

    @cached_property
    def _arrival(self) -> Array:
        return np.argsort(self.step, kind="stable")
