"""Whether the past of an episode explains what its observations do not. A table cannot use the past."""

from collections.abc import Iterator

import numpy as np

from voql_torch.data.replay import BLOCK, Replay
from voql_torch.data.store import Array
from voql_torch.data.thresholds import MANY

SURE = 6.0
"""The past must leave this many standard deviations less variance than it leaves of shuffled outcomes."""


def past_matters(replay: Replay) -> bool:
    """A permutation test of the reward and the next observation, within each pair and level.

    The past must also explain a quarter of the variance that the pair and the level leave.
    """
    base, rng = _numbered(replay.pairs, replay.level), np.random.default_rng(0)
    for outcome in (replay.paid, np.sin(1.0 + replay.next_observation)):
        # Only groups in which the outcome varies are evidence.
        varied = (np.bincount(base, np.square(outcome - _means(outcome, base))) > 1e-9 * outcome.var())[base]
        if varied.sum() < 2 * BLOCK or not np.ptp(outcome):
            continue
        rows = np.flatnonzero(varied)[np.argsort(base[varied], kind="stable")]
        groups, values = _numbered(base[rows]), outcome[rows]
        chance = _residual(values, groups) / (len(rows) - groups[-1] - 1)
        for context in _contexts(replay):
            split = _numbered(groups, context[rows])
            free, left = len(rows) - split.max() - 1, _residual(values, split)
            if free >= BLOCK and left < (1 - MANY) * chance * free:
                shuffles = (np.argsort(groups + rng.random(len(rows))) for _ in range(2 * BLOCK))
                by_chance = np.array([_residual(values[order], split) for order in shuffles])
                if left < min((1 - MANY) * by_chance.mean(), by_chance.mean() - SURE * by_chance.std()):
                    return True
    return False


def _contexts(replay: Replay) -> Iterator[Array]:
    """What each row might remember: the first observation, the rarest so far, and each of the last few."""
    rows, first = np.arange(len(replay)), np.append(0, replay.run_ends + 1)[replay.run]
    yield replay.observation[first]
    rank = np.argsort(np.argsort(-np.bincount(replay.observation), kind="stable"))[replay.observation]
    yield np.maximum.accumulate(rank + replay.run * (rank.max() + 1)) % (rank.max() + 1)
    yield replay.action[np.maximum(rows - 1, first)]
    for lag in range(1, BLOCK // 2 + 1):
        yield replay.observation[np.maximum(rows - lag, first)]


def _numbered(groups: Array, within: Array | None = None) -> Array:
    names = groups if within is None else groups * (int(within.max()) + 1) + within
    return np.unique(names, return_inverse=True)[1]


def _means(values: Array, groups: Array) -> Array:
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


def _residual(values: Array, groups: Array) -> float:
    return float(np.square(values - _means(values, groups)).sum())
