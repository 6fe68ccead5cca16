"""A summary of runs that a lucky or a failed seed does not sway."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from voql_torch.errors import VOQLError

Floats = NDArray[np.float64]


def interquartile_mean(values: ArrayLike) -> Floats:
    """The mean over axis 0 without the lowest ⌊n/4⌋ and the highest ⌊n/4⌋ of its n values."""
    ordered = np.sort(_runs(values), axis=0)
    cut = len(ordered) // 4
    return ordered[cut : len(ordered) - cut].mean(axis=0)


def bootstrap_interval(
    values: ArrayLike, confidence: float = 0.95, resamples: int = 2000, seed: int = 0
) -> tuple[Floats, Floats]:
    """The percentile interval of the interquartile mean, from resampling whole runs (axis 0)."""
    runs = _runs(values)
    draws = np.random.default_rng(seed).integers(len(runs), size=(resamples, len(runs)))
    means = [interquartile_mean(runs[draw]) for draw in draws]
    low, high = np.quantile(means, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="nearest")
    return low, high


def _runs(values: ArrayLike) -> Floats:
    runs = np.asarray(values, np.float64)
    if runs.ndim == 0 or not len(runs):
        raise VOQLError("a summary needs at least one run")
    return runs
