"""Rewards that fall with time, as MiniGrid's do.

Pooled across levels, such a reward looks like noise, and a goal that was once reached late looks poor for
good. So it is learnt at its value for level 0. A table then puts the decay back at each level, and for a
network the discount stands in for it.
"""

from dataclasses import dataclass

import numpy as np

from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Array, Store


@dataclass(frozen=True)
class DecayTest:
    """What counts as evidence that rewards fall with time."""

    fewest_repeats: int = 2
    """Rewarded transitions must have recurred at another level this many times."""
    unexplained_share: float = 0.1
    """The decay may leave at most this share of the variance of their rewards."""
    recurring_below: float = 0.5
    """Transitions recur enough to be compared exactly while the distinct ones are fewer than this share."""
    neighbours: int = 64
    """Otherwise this many of the latest rewarded transitions are each compared with their nearest one."""


DECAY_TEST = DecayTest()


def find_decay(store: Store, size: int, sameness: Sameness = EXACT) -> float:
    """c, if positive rewards are r_0·(1 − c·level) in the store's first `size` steps, and otherwise 0.

    The evidence is one and the same transition that gave a smaller reward when it came later. Different
    rewards at different distances are no evidence.
    """
    steps = store.steps
    (rewarded,) = np.nonzero(steps["reward"][:size] > 0)
    if not len(rewarded) or not np.ptp(steps["reward"][rewarded]):
        return 0.0
    rewarded, kind = _same_transitions(store, rewarded, sameness)
    reward, level = steps["reward"][rewarded], steps["level"][rewarded].astype(float)
    count = np.bincount(kind)
    mean_reward, mean_level = ((np.bincount(kind, x) / count)[kind] for x in (reward, level))
    change, later = reward - mean_reward, level - mean_level
    repeats = np.count_nonzero(later) - len(np.unique(kind[later != 0]))
    if repeats < DECAY_TEST.fewest_repeats or np.abs(change).max() < 1e-9 * reward.max():
        return 0.0
    # r·(1 − c·l̄) = r̄·(1 − c·l), so r − r̄ = c·(r·l̄ − r̄·l).
    basis = reward * mean_level - mean_reward * level
    decay = float(basis @ change / max(basis @ basis, 1e-300))
    if not 0 < decay * level.max() < 1:
        return 0.0
    left = reward - mean_reward * (1 - decay * level) / (1 - decay * mean_level)
    return decay if left @ left <= DECAY_TEST.unexplained_share * (change @ change) else 0.0


def _same_transitions(store: Store, rewarded: Array, sameness: Sameness) -> tuple[Array, Array]:
    """Some of these steps, and a number that those of one transition share.

    Where few transitions recur, each recent one is paired with the one that is most like it.
    """
    steps, states = store.steps, sameness.states(store)
    before, after = (states[steps[name][rewarded]] for name in ("observation", "next_observation"))
    action = steps["action"][rewarded]
    action = action.astype(int) if action.ndim == 1 else np.zeros(len(rewarded), int)
    made = (before.astype(int) * len(store.observations) + after) * (action.max() + 1) + action
    kind = np.unique(made, return_inverse=True)[1]
    latest = DECAY_TEST.neighbours
    if len(rewarded) < latest or kind.max() < DECAY_TEST.recurring_below * len(rewarded):
        return rewarded, kind
    rewarded, before, after, action = (column[-latest:] for column in (rewarded, before, after, action))
    rows = np.hstack([sameness.cleaned(store.observations["row"][own]) for own in (before, after)])
    rows = (rows - rows.mean(0, float)) / (rows.std(0, float) + 1e-12)
    distances = np.square(rows).sum(1) - 2 * rows @ rows.T
    distances[action[:, None] != action] = np.inf
    np.fill_diagonal(distances, np.inf)
    (paired,) = np.nonzero(np.isfinite(distances.min(1)))
    nearest = distances.argmin(1)[paired]
    return rewarded[np.append(paired, nearest)], np.tile(np.arange(len(paired)), 2)
