"""Which steps a full replay buffer keeps."""

import numpy as np

from voql_torch.experience.replay import Replay
from voql_torch.experience.store import Array, Store

KEPT = 3 / 4
"""The share of its capacity that is left filled."""
NEWEST, REWARDED = 1 / 4, 1 / 8
"""The shares of the capacity that are set aside for the newest steps, and for those near rare rewards."""
SEGMENT = 64
"""Steps are kept or dropped in runs of this many within an episode."""


def steps_to_keep(store: Store, capacity: int, rng: np.random.Generator) -> Array:
    """The newest steps, then those that led to rare rewards, then a random draw that favours rare states."""
    steps, replay = store.steps, Replay(store, len(store.steps))
    length = min(SEGMENT, max(1, capacity // 32))
    # Counted from the episode's end, so that a final reward keeps the steps before it.
    (ends,) = np.nonzero(~replay.goes_on)
    to_end = ends[np.searchsorted(ends, np.arange(len(replay)))] - np.arange(len(replay))
    segment = np.append(0, np.cumsum(to_end % length == 0)[:-1])
    sizes = np.bincount(segment)

    visits = np.bincount(steps["next_observation"])
    rarity = np.bincount(segment, 1 / visits[replay.next_observation]) / sizes
    # Ascending, this is a draw without replacement in proportion to the rarity.
    rank = rng.exponential(size=len(sizes)) / rarity
    paid = np.unique(segment[replay.rare_rewards])
    paid = paid[np.argsort(rank[paid])]
    rank[paid[np.cumsum(sizes[paid]) <= REWARDED * capacity]] = -1
    rank[segment[replay.step >= len(steps) - NEWEST * capacity]] = -2
    order = np.argsort(rank, kind="stable")
    kept = order[np.cumsum(sizes[order]) <= KEPT * capacity]
    return np.sort(replay.step[np.isin(segment, kept)])
