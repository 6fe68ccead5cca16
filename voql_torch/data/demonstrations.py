"""Which logged episodes are worth following."""

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array


def worth_following(replay: Replay, own_return: float, horizon: int) -> Array:
    """Flags the rows of the logged episodes that beat the agent's own recent return, and are good ones.

    A good episode is nearer to the best return than to the worst, where the worst is no more than the lowest
    reward at every step would give. So random episodes are only data, and so is a teacher that has been
    passed.
    """
    episodes, followed = replay.episodes, np.zeros(len(replay.run_ends), bool)
    if replay.logged.any() and len(episodes.first):
        idle = horizon * (replay.paid / replay.length)[~replay.terminated].min(initial=0)
        middle = (episodes.returns.max() + min(episodes.returns.min(), idle)) / 2
        good = replay.logged[episodes.first] & (episodes.returns > max(middle, own_return))
        followed[replay.run[episodes.first[good]]] = True
    return followed[replay.run]
