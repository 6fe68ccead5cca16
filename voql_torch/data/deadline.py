"""Rewards that fall with time, as MiniGrid's do.

Pooled across levels, such a reward looks like noise, and a goal that was once reached late looks poor for
good. So it is learnt at its value for level 0. A table then puts the decay back at each level, and for a
network the discount stands in for it.
"""

import numpy as np

from voql_torch.data.store import Array, Store
from voql_torch.data.thresholds import MANY, RECENT


def find_decay(store: Store, size: int) -> float:
    """c, if positive rewards are r_0·(1 − c·level) in the store's first `size` steps, and otherwise 0.

    The evidence is one and the same transition that paid less when it came later. Prizes of different worth
    at different distances are no evidence.
    """
    steps = store.steps
    (paid,) = np.nonzero(steps["reward"][:size] > 0)
    if not len(paid) or not np.ptp(steps["reward"][paid]):
        return 0.0
    paid, kind = _same_transitions(store, paid)
    reward, level = steps["reward"][paid], steps["level"][paid].astype(float)
    count = np.bincount(kind)
    mean_reward, mean_level = ((np.bincount(kind, x) / count)[kind] for x in (reward, level))
    change, later = reward - mean_reward, level - mean_level
    repeats = np.count_nonzero(later) - len(np.unique(kind[later != 0]))
    if repeats < 2 or np.abs(change).max() < 1e-9 * reward.max():
        return 0.0
    # r·(1 − c·l̄) = r̄·(1 − c·l), so r − r̄ = c·(r·l̄ − r̄·l).
    basis = reward * mean_level - mean_reward * level
    decay = float(basis @ change / max(basis @ basis, 1e-300))
    if not 0 < decay * level.max() < 1:
        return 0.0
    left = reward - mean_reward * (1 - decay * level) / (1 - decay * mean_level)
    return decay if left @ left <= MANY * (change @ change) else 0.0


def _same_transitions(store: Store, paid: Array) -> tuple[Array, Array]:
    """Some of these steps, and a number that those of one transition share.

    Where few transitions recur, each recent one is paired with the one that is most like it.
    """
    steps = store.steps
    before, after, action = (steps[name][paid] for name in ("observation", "next_observation", "action"))
    action = action.astype(int) if action.ndim == 1 else np.zeros(len(paid), int)
    made = (before.astype(int) * len(store.observations) + after) * (action.max() + 1) + action
    kind = np.unique(made, return_inverse=True)[1]
    if len(paid) < RECENT or 2 * kind.max() < len(paid):
        return paid, kind
    rows = np.hstack([store.observations["row"][own] for own in (before[-RECENT:], after[-RECENT:])])
    rows = (rows - rows.mean(0, float)) / (rows.std(0, float) + 1e-12)
    distances = np.square(rows).sum(1) - 2 * rows @ rows.T
    distances[action[-RECENT:, None] != action[-RECENT:]] = np.inf
    np.fill_diagonal(distances, np.inf)
    (own,) = np.nonzero(np.isfinite(distances.min(1)))
    return paid[-RECENT:][np.append(own, distances.argmin(1)[own])], np.tile(np.arange(len(own)), 2)
