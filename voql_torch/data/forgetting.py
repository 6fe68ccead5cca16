"""Which steps a full replay buffer keeps."""

from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array, Store


@dataclass(frozen=True)
class Eviction:
    """What a full buffer drops. Shares are of its capacity."""

    freed_share: float = 1 / 4
    """This much is emptied."""
    newest_share: float = 1 / 4
    """This much is set aside for the newest steps."""
    demonstration_share: float = 1 / 4
    """At most this much is set aside for good demonstrations."""
    rewarded_share: float = 1 / 8
    """At most this much is set aside for the steps near rare rewards."""
    segment_length: int = 64
    """Steps stay or go in segments of up to this many."""
    fewest_segments: int = 32
    """Segments are shorter where the buffer would hold fewer than this many."""
    priority_exponent: float = 0.5
    """A step to an observation that was visited n times is kept in proportion to n to the minus this."""


EVICTION = Eviction()


def steps_to_keep(
    store: Store, capacity: int, demonstrated: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The steps to keep, and their new weights. `demonstrated` flags the rows of an unheld `Replay`.

    Beside those set aside, it keeps a random draw that favours rare states. That depends on what happened, so
    a step's weight is divided by its chance of being kept, or a rare failure would come to look common.
    """
    replay = Replay(store, len(store.steps))
    length = min(EVICTION.segment_length, max(1, capacity // EVICTION.fewest_segments))
    # Steps stay or go in segments, counted from the episode's end, so that a final reward keeps its lead-up.
    to_end = replay.run_ends[replay.run] - np.arange(len(replay))
    segment = np.append(0, np.cumsum(to_end % length == 0)[:-1])
    sizes = np.bincount(segment)

    visits = np.bincount(replay.next_observation, replay.weight)
    rarity = replay.weight / visits[replay.next_observation] ** EVICTION.priority_exponent
    priority = np.bincount(segment, rarity) / sizes
    newest = np.zeros(len(sizes), bool)
    newest[segment[replay.step >= len(replay) - EVICTION.newest_share * capacity]] = True
    chance = newest.astype(float)
    for rows, share in (
        (np.flatnonzero(demonstrated), EVICTION.demonstration_share),
        (replay.rare_rewards, EVICTION.rewarded_share),
    ):
        own = np.setdiff1d(segment[rows], np.flatnonzero(chance))
        chance[own] = _chances(np.ones(len(own)), sizes[own], share * capacity)
    rest = chance == 0
    chance[rest] = _chances(
        priority[rest], sizes[rest], (1 - EVICTION.freed_share) * capacity - chance @ sizes
    )

    # Systematic sampling, in a random order, keeps each with its chance and very nearly the expected number.
    order = rng.permutation(len(sizes))
    order = order[np.argsort(sizes[order], kind="stable")]
    drawn = np.diff(np.floor(np.cumsum(np.append(rng.random(), chance[order])))) > 0
    (rows,) = np.nonzero(np.isin(segment, order[drawn]) | (chance[segment] == 1))
    weights, old = replay.weight[rows] / chance[segment[rows]], ~newest[segment[rows]]
    # The older steps together count as many as are left of them. A factor that they share biases nothing.
    weights[old] /= weights[old].mean() if old.any() else 1
    arrival = np.argsort(replay.step[rows])
    return replay.step[rows][arrival], np.maximum(weights[arrival], 1e-6)


def _chances(priority: Array, sizes: Array, room: float) -> Array:
    """In proportion to the priority and at most 1, so that the expected size is `room` or all there is."""
    chance = np.ones(len(sizes))
    free = np.full(len(sizes), sizes.sum() > room)
    while free.any():
        chance[free] = priority[free] * max(0, room - sizes[~free].sum()) / (priority[free] @ sizes[free])
        if not (chance > 1).any():
            break
        free, chance = free & (chance < 1), np.minimum(chance, 1)
    return chance
