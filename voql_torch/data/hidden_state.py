"""Whether the past of an episode explains what its observations do not. A table cannot use the past."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from voql_torch.config import Config
from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class MemoryTest:
    """The permutation test of whether the past matters."""

    fewest_rows: int = 32
    """The test needs this many decisions whose outcome varies."""
    fewest_degrees_of_freedom: int = 16
    """A feature of the past is tested only if it leaves this many degrees of freedom."""
    effect_size: float = 0.25
    """The past must explain this share of the variance that the observation, action and level leave."""
    shuffles: int = 32
    """How many times the outcomes are permuted."""
    deviations: float = 6.0
    """The past must leave this many standard deviations less variance than it leaves of shuffled outcomes."""
    lags: int = 48
    """Each of this many latest observations is tried as the past."""
    surprises: float = 0.3
    """A network's memory is also switched on by this much of `Replay.surprises`."""
    second_thoughts: float = 0.02
    """Or if this share of the demonstrated decisions are not their teacher's first choice in that state."""


MEMORY_TEST = MemoryTest()


def may_remember(config: Config, problem: Problem) -> bool:
    """Not with goals: the episode's past would reveal the original goal of a relabelled step."""
    return config.history and not problem.layout.desired_goal


def rewards_need_the_past(replay: Replay) -> bool:
    """Whether one state and action have brought different rewards, which only the past might explain."""
    return replay.surprises >= MEMORY_TEST.surprises


def teacher_needs_the_past(replay: Replay, demonstrated: Array) -> bool:
    """Whether good demonstrations often act differently in one state, as a teacher that remembers does."""
    states, pairs = (len(np.unique(own[demonstrated])) for own in (replay.state, replay.pairs))
    return bool(pairs - states > MEMORY_TEST.second_thoughts * demonstrated.sum())


def past_matters(replay: Replay) -> bool:
    """A permutation test of the reward and the next observation, within each pair and level."""
    base, rng = _numbered(replay.pairs, replay.level), np.random.default_rng(0)
    for outcome in (replay.raw_reward, np.sin(1.0 + replay.next_observation)):
        # Only groups in which the outcome varies are evidence.
        squares = np.bincount(base, np.square(outcome - _means(outcome, base)))
        varied = squares[base] > 1e-9 * outcome.var()
        if varied.sum() < MEMORY_TEST.fewest_rows or not np.ptp(outcome):
            continue
        rows = np.flatnonzero(varied)[np.argsort(base[varied], kind="stable")]
        groups, values = _numbered(base[rows]), outcome[rows]
        variance = _residual(values, groups) / (len(rows) - groups[-1] - 1)
        if any(_explains(context[rows], values, groups, variance, rng) for context in _contexts(replay)):
            return True
    return False


def _explains(
    context: Array, values: Array, groups: Array, variance: float, rng: np.random.Generator
) -> bool:
    """Whether the context tells apart values of one group, among which they have this variance."""
    test, split = MEMORY_TEST, _numbered(groups, context)
    freedom, left = len(values) - split.max() - 1, _residual(values, split)
    if freedom < test.fewest_degrees_of_freedom or left >= (1 - test.effect_size) * variance * freedom:
        return False
    shuffles = (np.argsort(groups + rng.random(len(values))) for _ in range(test.shuffles))
    by_chance = np.array([_residual(values[order], split) for order in shuffles])
    large = left < (1 - test.effect_size) * by_chance.mean()
    significant = left < by_chance.mean() - test.deviations * by_chance.std()
    return bool(large and significant)


def _contexts(replay: Replay) -> Iterator[Array]:
    """What each row might remember: the first observation, the rarest so far, and each of the last few."""
    rows, first = np.arange(len(replay)), np.append(0, replay.run_ends + 1)[replay.run]
    yield replay.observation[first]
    rank = np.argsort(np.argsort(-np.bincount(replay.observation), kind="stable"))[replay.observation]
    yield np.maximum.accumulate(rank + replay.run * (rank.max() + 1)) % (rank.max() + 1)
    yield replay.action[np.maximum(rows - 1, first)]
    for lag in range(1, MEMORY_TEST.lags + 1):
        yield replay.observation[np.maximum(rows - lag, first)]


def _numbered(groups: Array, within: Array | None = None) -> Array:
    names = groups if within is None else groups * (int(within.max()) + 1) + within
    return np.unique(names, return_inverse=True)[1]


def _means(values: Array, groups: Array) -> Array:
    return (np.bincount(groups, values) / np.bincount(groups))[groups]


def _residual(values: Array, groups: Array) -> float:
    return float(np.square(values - _means(values, groups)).sum())
