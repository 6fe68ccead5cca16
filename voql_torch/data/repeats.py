"""Which repeats of a (state, action) within an episode are useless.

Under approximation or a partial view, a policy can repeat one useless action to the time limit, so each
repeat lowers the action's value. That must not drive the agent from a repeat that the task calls for.
"""

from dataclasses import dataclass, field

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Array


@dataclass(frozen=True)
class Exemption:
    """When repeats go unpenalised."""

    useful_share: float = 0.25
    """Nothing is penalised once more than this share of all repeats was rewarded or had another outcome."""
    best_episodes: int = 3
    """A repeat that led somewhere else is exempt if it did so in one of this many best episodes."""


EXEMPTION = Exemption()


@dataclass(frozen=True)
class Penalties:
    """What each repeat takes off an action's value, as a share of the range of values."""

    usual: float = 0.0
    exceptions: dict[int, Array] = field(default_factory=dict)
    """By the state's key, with an entry for each action."""
    sameness: Sameness = EXACT
    """Gives an observation that key."""

    @staticmethod
    def find(replay: Replay, size: float) -> "Penalties":
        if not size or replay.action.ndim > 1 or (rows := useful_repeats(replay)) is None:
            return Penalties(sameness=replay.sameness)
        rows = rows[np.unique(replay.pairs[rows], return_index=True)[1]]
        stored, states = replay.store.observations, replay.state[rows]
        keys = replay.sameness.keys(stored["row"][states], stored["key"][states])
        actions = replay.store.masks["allowed"].shape[1]
        exceptions: dict[int, Array] = {}
        for key, action in zip(keys.tolist(), replay.action[rows].tolist(), strict=True):
            exceptions.setdefault(key, np.full(actions, size))[action] = 0
        return Penalties(size, exceptions, replay.sameness)

    def lowered(self, values: Array, key: int, repeats: Array | None) -> Array:
        """The values in a state, where each action has been taken this often in the episode."""
        if repeats is None or not self.usual:
            return values
        return values - self.exceptions.get(key, self.usual) * repeats


def useful_repeats(replay: Replay) -> Array | None:
    """The rows whose state and action are exempt from the penalty, or None if all are.

    A pair is exempt if it lies on a cycle with more than the lowest reward, or if repeating it led somewhere
    else in one of the best episodes. All pairs are exempt if many repeats did either.
    """
    order = np.argsort(replay.pairs, kind="stable")
    again = (np.diff(replay.pairs[order]) == 0) & (np.diff(replay.run[order]) == 0)
    earlier, later = order[:-1][again], order[1:][again]
    above = np.cumsum(np.append(0, replay.raw_reward - replay.length * _lowest_reward(replay)))
    rewarded = above[later] - above[earlier] > 1e-9 * above[-1]
    differed = replay.next_state[earlier] != replay.next_state[later]
    differed |= replay.raw_reward[later] > replay.raw_reward[earlier]
    if (rewarded | differed).sum() > EXEMPTION.useful_share * len(later):
        return None
    episodes = replay.episodes
    best = episodes.best(EXEMPTION.best_episodes)
    best = best[episodes.returns[best] > episodes.returns.min(initial=np.inf)]
    in_best = np.isin(replay.run[later], replay.run[episodes.first[best]])
    return later[rewarded | (differed & in_best)]


def _lowest_reward(replay: Replay) -> float:
    """Of a step along the way, and at most 0. A final cost counts until there is something to gain."""
    rates = replay.raw_reward / replay.length
    return float((rates[~replay.terminated] if (rates > 0).any() else rates).min(initial=0))
