"""The range of values, found from the returns so far."""

from dataclasses import dataclass

import numpy as np

from voql_torch.agent.store import Array

SHORTEST_TASK, LONGEST_TASK = 30, 100
_BEST_EPISODES = 3


@dataclass(frozen=True)
class ValueRange:
    """Values are divided by `span`, and `floor` and `cap` are in those units. The paper's are 1, 0 and 1."""

    span: float
    floor: float
    cap: float

    @staticmethod
    def given(low: float, high: float) -> "ValueRange":
        """Includes 0, the value at an episode's end."""
        low, high = min(low, 0.0), max(high, 0.0)
        return ValueRange(high - low, low / (high - low), high / (high - low))

    @staticmethod
    def from_data(steps: dict[str, Array], discount: float, hope: float, unpaid_hope: float) -> "ValueRange":
        """From the lowest and highest return that followed any step.

        The cap lies `hope` spans above the best episode, or else that episode would already look perfect.
        While no return has been positive, `unpaid_hope` takes its place.
        """
        to_go, finished = returns_to_go(steps["reward"], steps["previous"], steps["last"], discount)
        low, high = to_go.min(initial=0.0), to_go.max(initial=0.0)
        span = float(high - low) or 1.0
        episodes = to_go[finished & (steps["previous"] < 0)]
        best = episodes.max() if len(episodes) else to_go[0] if len(to_go) else 0.0
        cap = max(high, best + (hope if high > 0 else unpaid_hope) * span)
        return ValueRange(span, float(low) / span, float(cap) / span)


def task_length(steps: dict[str, Array], observations: Array) -> float:
    """How many steps the task takes: the median over the best few episodes, with their loops cut out.

    Args:
        observations: the observation at each step.
    """
    first = np.where(steps["previous"] < 0, np.arange(len(observations)), steps["previous"])
    while not np.array_equal(first, first[first]):
        first = first[first]
    ends = np.nonzero(steps["last"])[0]
    totals = np.bincount(first, steps["reward"])[first[ends]]
    lengths = []
    for end in ends[np.lexsort((steps["level"][ends], -totals))[:_BEST_EPISODES]]:
        path = observations[first == first[end]].tolist()
        last_visit = {observation: i for i, observation in enumerate(path)}
        position = length = 0
        while position < len(path):
            position, length = last_visit[path[position]] + 1, length + 1
        lengths.append(length)
    return float(np.clip(np.median(lengths or [LONGEST_TASK]), SHORTEST_TASK, LONGEST_TASK))


def without_deadline(rewards: Array, levels: Array, terminated: Array, transitions: Array) -> Array:
    """Gives a final reward that falls with time, as MiniGrid's does, its value at level 0.

    Pooled across levels, such a reward would make a goal that was once reached late look poor for good.
    The discount supplies the urgency in its place. Goals of different worth at different distances can look
    the same, so nothing changes if other steps have rewards, or one transition paid alike at two levels.
    """
    paid = terminated & (rewards > 0)
    x, y = levels[paid], rewards[paid]
    if len(x) < 2 or not (np.ptp(x) and np.ptp(y)) or np.corrcoef(x, y)[0, 1] > -0.9:
        return rewards
    outcomes = np.stack([transitions[paid], y, x], 1)
    if rewards[~terminated].any() or len(np.unique(outcomes[:, :2], axis=0)) < len(
        np.unique(outcomes, axis=0)
    ):
        return rewards
    return rewards - paid * levels * np.polyfit(x, y, 1)[0]


def returns_to_go(rewards: Array, previous: Array, last: Array, discount: float) -> tuple[Array, Array]:
    """Each step's discounted return to the end of the data, and whether its episode has ended.

    Episodes may be interleaved. Each round doubles the number of steps summed.
    """
    n = len(rewards)
    totals, finished, ahead = np.append(rewards, 0.0), np.append(last, False), np.full(n + 1, n)
    (linked,) = np.nonzero(previous >= 0)
    ahead[previous[linked]] = linked
    while ahead.min() < n:
        totals, finished, ahead = totals + discount * totals[ahead], finished | finished[ahead], ahead[ahead]
        discount *= discount
    return totals[:n], finished[:n]
