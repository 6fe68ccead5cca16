"""Which steps a full replay buffer keeps."""

from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Array, Store
from voql_torch.errors import warn


@dataclass(frozen=True)
class Eviction:
    """What a full buffer drops. Shares are of its capacity."""

    freed_share: float = 1 / 4
    """This much is emptied."""
    newest_share: float = 1 / 4
    """This much is set aside for the newest steps."""
    demonstration_share: float = 1 / 4
    """This much is set aside for good demonstrations. They get more while they are more of the data."""
    longest_demonstration: float = 5 / 8
    """Where none fits in that room, the shortest is still kept if it takes no more than this."""
    rewarded_share: float = 1 / 8
    """At most this much is set aside for the steps near rare rewards."""
    segment_length: int = 64
    """Other steps stay or go in segments of up to this many."""
    fewest_segments: int = 32
    """Segments are shorter where the buffer would hold fewer than this many."""
    priority_exponent: float = 0.7
    """A step to a state that was visited n times is kept in proportion to n to the minus this."""


EVICTION = Eviction()


def steps_to_keep(
    store: Store, capacity: int, demonstrated: Array, rng: np.random.Generator, sameness: Sameness = EXACT
) -> tuple[Array, Array]:
    """The steps to keep, in ascending order, and their new weights.

    What is kept depends on what happened, so a step's weight is divided by its chance of being kept, or a
    rare failure would come to look common.

    Args:
        demonstrated: flags the whole episodes that are worth following, in a `Replay` without action repeat.
    """
    replay = Replay(store, len(store.steps), sameness=sameness)
    room = (1 - EVICTION.freed_share) * capacity
    newest = replay.step >= len(replay) - EVICTION.newest_share * capacity
    fair_room = min(room * demonstrated.mean(), room - (newest & ~demonstrated).sum())
    chance = _draw_demonstrations(replay, demonstrated, capacity, fair_room, rng)
    # If every demonstration is too long to be kept whole, their steps are data like any other.
    others = ~demonstrated if chance.any() else np.ones(len(replay), bool)
    room -= np.count_nonzero(chance)

    newest &= others
    if newest.sum() > room:
        newest &= replay.step >= len(replay) - room  # One long demonstration has taken some of their share.
    chance[newest] = 1
    older = np.flatnonzero(others & ~newest)
    if len(older):
        chance[older] = _draw_segments(replay, older, capacity, room - newest.sum(), rng)

    (rows,) = np.nonzero(chance)
    weights, old = replay.weight[rows] / chance[rows], ~newest[rows]
    if old.any():
        # The older steps together count as many as are left of them. A factor that they share biases nothing.
        weights[old] /= weights[old].mean()
    arrival = np.argsort(replay.step[rows])
    return replay.step[rows][arrival], np.maximum(weights[arrival], 1e-6)


def _draw_demonstrations(
    replay: Replay, demonstrated: Array, capacity: int, fair_room: float, rng: np.random.Generator
) -> Array:
    """For each row, the chance with which it was kept as a demonstration's, or 0 if it was not.

    Only a whole episode has a return and can be followed, so each stays or goes as one. The best one that
    fits stays, and a random draw of the others.
    """
    chance, episodes = np.zeros(len(replay)), replay.episodes
    ranked = episodes.best(len(episodes.first))
    ranked = ranked[demonstrated[episodes.first[ranked]]]
    if not len(ranked):
        return chance
    lengths = episodes.last - episodes.first + 1
    shortest = int(lengths[ranked].min())
    if shortest > EVICTION.longest_demonstration * capacity:
        warn(
            f"a replay buffer of {capacity:,} steps is too small to keep a demonstration of {shortest:,} "
            "whole, so none is followed any more: raise buffer_steps or memory_limit_gb"
        )
        return chance
    room = max(EVICTION.demonstration_share * capacity, fair_room, shortest)
    best, *rest = ranked[lengths[ranked] <= room].tolist()
    chance[episodes.first[best] : episodes.last[best] + 1] = 1
    room -= lengths[best]
    drawn = []
    for episode in rng.permutation(rest).tolist():
        if lengths[episode] <= room:
            drawn.append(episode)
            room -= lengths[episode]
    for episode in drawn:
        chance[episodes.first[episode] : episodes.last[episode] + 1] = len(drawn) / len(rest)
    return chance


def _draw_segments(
    replay: Replay, rows: Array, capacity: int, room: float, rng: np.random.Generator
) -> Array:
    """For each of these rows, the chance with which it was kept, or 0 if it was not.

    About `room` are kept: first those near rare rewards, and then a random draw that favours rare states.
    """
    length = min(EVICTION.segment_length, max(1, capacity // EVICTION.fewest_segments))
    # Segments are counted from the episode's end, so that a final reward keeps its lead-up.
    to_end = replay.run_ends[replay.run] - np.arange(len(replay))
    numbers = np.append(0, np.cumsum(to_end % length == 0)[:-1])
    distinct, segment, sizes = np.unique(numbers[rows], return_inverse=True, return_counts=True)
    rewarded = np.isin(distinct, numbers[replay.rare_rewards])

    visits = np.bincount(replay.next_state, replay.weight)[replay.next_state[rows]]
    priority = np.bincount(segment, replay.weight[rows] / visits**EVICTION.priority_exponent) / sizes
    chance = np.zeros(len(sizes))
    # Where rewarded segments are most of the data, the others could not fill the room.
    rewarded_room = max(min(room, EVICTION.rewarded_share * capacity), room - sizes[~rewarded].sum())
    chance[rewarded] = _chances(np.ones(rewarded.sum()), sizes[rewarded], rewarded_room)
    chance[~rewarded] = _chances(priority[~rewarded], sizes[~rewarded], room - float(chance @ sizes))

    # Systematic sampling, in a random order, keeps each with its chance, and misses the room by less than one
    # segment.
    order = rng.permutation(len(sizes))
    order = order[np.argsort(sizes[order], kind="stable")]
    kept = chance == 1
    kept[order] |= np.diff(np.floor(np.cumsum(np.append(rng.random(), chance[order])))) > 0
    return np.where(kept, chance, 0)[segment]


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
