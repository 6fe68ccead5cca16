"""Whether a run that has ended would gain from more steps."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Outlook = Literal["unrewarded", "early", "improving", "flat"]
SOLVED_SUCCESS = 0.9
"""The success rate that counts as solved, where nothing else says what does."""
_SURE = 2.0
"""Standard errors."""
_FEWEST = 4
"""Episodes in each stretch that is compared."""


def outlook(
    lengths: Sequence[int], returns: Sequence[float], evaluation: Sequence[float], goal: float | None
) -> Outlook | None:
    """None if the task looks solved, or there is no telling.

    Args:
        lengths, returns: of the training episodes.
        evaluation: the returns of the closing evaluation.
        goal: the mean return that counts as solved. Without one, it is judged by the best episode.
    """
    totals, mean = np.array(returns, float), float(np.mean(evaluation))
    if not len(totals):
        return None
    worst, best = totals.min(), max(totals.max(), float(np.float32(max(evaluation))))
    if goal is None and worst == best:
        return "unrewarded" if best <= 0 else None
    if mean >= (best - 0.1 * (best - worst) if goal is None else goal):
        return None
    if best <= 0 and (worst == best or (goal is not None and goal > 0)):
        return "unrewarded"
    trend = _trend(lengths, totals)
    return None if trend == "flat" and goal is None and mean > worst + 0.1 * (best - worst) else trend


def unsolved_outlook(lengths: Sequence[int], returns: Sequence[float], success_rate: float) -> Outlook:
    """For a run whose success rate says that it is not solved, whatever its returns are."""
    totals = np.array(returns, float)
    if not len(totals):
        return "early"
    return "unrewarded" if not success_rate and totals.min() == totals.max() <= 0 else _trend(lengths, totals)


def _trend(lengths: Sequence[int], totals: NDArray[np.float64]) -> Outlook:
    progress = np.cumsum(lengths) / np.sum(lengths)
    before, last = totals[(progress > 1 / 3) & (progress <= 2 / 3)], totals[progress > 2 / 3]
    if not len(before) or len(last) < _FEWEST:
        return "early"
    # The last third of the steps against the third before it. A first success after none counts too.
    first_success = np.ptp(totals[progress <= 2 / 3]) == 0 and last.max() > before[0]
    error = math.sqrt(before.var() / len(before) + last.var() / len(last))
    if first_success or last.mean() - before.mean() > _SURE * error:
        return "improving"
    return "flat"
