"""Means over tasks with their intervals, from a few seeds of each task."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

Seeds = Sequence[float]
"""One task's figure for each seed."""

CONFIDENCE = 0.95
RESAMPLES = 10_000


class Estimate(NamedTuple):
    """The interval's ends are NaN if there are too few seeds for one."""

    value: float
    low: float
    high: float


class _Spread(NamedTuple):
    variance: float
    degrees_of_freedom: int


def mean(tasks: Sequence[Seeds]) -> Estimate:
    """Each task counts the same, however many seeds it has."""
    rng = np.random.default_rng(0)
    return _estimate(_mean(tasks), [_spread(seeds, rng) for seeds in tasks], len(tasks))


def mean_of_uneven(tasks: Sequence[Seeds]) -> Estimate:
    """As `mean`, but a task with one seed is taken to vary as the others' seeds do, if there are any."""
    rng = np.random.default_rng(0)
    several = [seeds for seeds in tasks if len(seeds) > 1]
    if not several:
        return mean(tasks)
    # Each task lends its share of a single seed's variance, and so adds no degrees of freedom.
    borrowed = (len(tasks) - len(several)) / len(several)
    spreads = []
    for seeds in several:
        variance, degrees = _spread(seeds, rng)
        spreads.append(_Spread(variance * (1 + borrowed * len(seeds)), degrees))
    return _estimate(_mean(tasks), spreads, len(tasks))


def difference(base: Sequence[Seeds], candidate: Sequence[Seeds]) -> Estimate:
    """The candidate's mean over the tasks less the base's. The two sides' seeds count as independent.

    Where one side has a single seed, it is taken to vary as the other side's seeds do.
    """
    rng = np.random.default_rng(0)
    spreads: list[_Spread] = []
    for sides in zip(base, candidate, strict=True):
        fewer, more = sorted(sides, key=len)
        if len(fewer) > 1:
            spreads += [_spread(fewer, rng), _spread(more, rng)]
        else:
            variance, degrees = _spread(more, rng)
            spreads.append(_Spread(variance * (1 + len(more)), degrees))
    return _estimate(_mean(candidate) - _mean(base), spreads, len(base))


def _mean(tasks: Sequence[Seeds]) -> float:
    return float(np.mean([np.mean(seeds) for seeds in tasks]))


def _spread(seeds: Seeds, rng: np.random.Generator) -> _Spread:
    """The bootstrap variance of the seeds' mean. It draws n − 1 of them: n would understate it."""
    if len(seeds) == 1:
        return _Spread(np.nan, 0)
    means = rng.choice(np.subtract(seeds, seeds[0]), (RESAMPLES, len(seeds) - 1)).mean(axis=1)
    return _Spread(float(means.var()), len(seeds) - 1)


def _estimate(value: float, spreads: Sequence[_Spread], tasks: int) -> Estimate:
    """Student's t with Satterthwaite's degrees of freedom: the variances come from few seeds themselves.

    The resamples' own percentiles could never reach beyond the seeds that were seen.
    """
    variances, degrees = np.transpose(spreads)
    total = variances.sum()
    if np.isnan(total):
        return Estimate(value, np.nan, np.nan)
    if total == 0:
        return Estimate(value, value, value)
    pooled_degrees = total**2 / (variances**2 / degrees).sum()
    margin = float(stdtrit(pooled_degrees, (1 + CONFIDENCE) / 2) * np.sqrt(total) / tasks)
    return Estimate(value, value - margin, value + margin)
