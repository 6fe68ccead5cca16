"""Which logged episodes are worth following."""

from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array


@dataclass(frozen=True)
class Following:
    """Which logged episodes count as demonstrations."""

    good_above: float = 0.5
    """A good episode's return lies above this point on the way from the worst return to the best."""


FOLLOWING = Following()


def worth_following(replay: Replay, own_return: float, horizon: int) -> Array:
    """Flags the rows of the logged episodes that beat the agent's own recent return, and are good ones.

    A good episode is nearer to the best return than to the worst, where the worst is no more than the lowest
    reward at every step would give. So random episodes are only data, and so are demonstrations that the
    agent has matched.
    """
    episodes, followed = replay.episodes, np.zeros(len(replay.run_ends), bool)
    if replay.logged.any() and len(episodes.first):
        idle = horizon * (replay.raw_reward / replay.length)[~replay.terminated].min(initial=0)
        worst, best = min(episodes.returns.min(), idle), episodes.returns.max()
        bar = (1 - FOLLOWING.good_above) * worst + FOLLOWING.good_above * best
        good = replay.logged[episodes.first] & (episodes.returns > max(bar, own_return))
        followed[replay.run[episodes.first[good]]] = True
    return followed[replay.run]
