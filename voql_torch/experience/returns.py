"""What the returns so far say of the task: the range of values, its length, and any deadline."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from voql_torch.experience.store import Array, Store

if TYPE_CHECKING:
    from voql_torch.experience.replay import Replay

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
    def from_data(replay: "Replay", discount: float, hope: float, unpaid_hope: float) -> "ValueRange":
        """From the lowest and highest discounted return that followed any step.

        The cap lies `hope` spans above the best episode, or else that episode would already look perfect.
        While no return has been positive, `unpaid_hope` takes its place.
        """
        to_go = returns_to_go(replay.reward, replay.goes_on, discount)
        low, high = to_go.min(initial=0.0), to_go.max(initial=0.0)
        span = float(high - low) or 1.0
        episodes = to_go[_whole_episodes(replay)[0]]
        best = episodes.max() if len(episodes) else to_go[0] if len(to_go) else 0.0
        cap = max(high, best + (hope if high > 0 else unpaid_hope) * span)
        return ValueRange(span, float(low) / span, float(cap) / span)


def task_length(replay: "Replay") -> float:
    """How many decisions the task takes: the median over the best few episodes, with their loops cut out."""
    starts, ends = _whole_episodes(replay)
    totals = returns_to_go(replay.reward, replay.goes_on, 1.0)[starts]
    lengths = []
    for best in np.lexsort((ends - starts, -totals))[:_BEST_EPISODES]:
        path = replay.observation[starts[best] : ends[best] + 1].tolist()
        last_visit = {observation: i for i, observation in enumerate(path)}
        position = length = 0
        while position < len(path):
            position, length = last_visit[path[position]] + 1, length + 1
        lengths.append(length)
    return float(np.clip(np.median(lengths or [LONGEST_TASK]), SHORTEST_TASK, LONGEST_TASK))


def _whole_episodes(replay: "Replay") -> tuple[Array, Array]:
    """The first and last rows of each episode that is stored from its start to its end."""
    (ends,) = np.nonzero(~replay.goes_on)
    starts = np.append(0, ends + 1)[:-1]
    whole = (replay.level[starts] == 0) & replay.last[ends]
    return starts[whole], ends[whole]


def without_deadline(rewards: Array, levels: Array, terminated: Array, store: Store, steps: Array) -> Array:
    """Gives a final reward that falls with time, as MiniGrid's does, its value at level 0.

    Pooled across levels, such a reward would make a goal that was once reached late look poor for good.
    The discount supplies the urgency in its place. Goals of different worth at different distances can look
    the same, so nothing changes if other steps have rewards, or one transition paid alike at two levels.

    Args:
        steps: the store's index of each entry of the arrays.
    """
    paid = terminated & (rewards > 0)
    x, y = levels[paid], rewards[paid]
    if len(x) < 2 or not (np.ptp(x) and np.ptp(y)) or rewards[~terminated].any():
        return rewards
    if np.corrcoef(x, y / y.max())[0, 1] > -0.9:
        return rewards
    made = [store.steps[name][steps[paid]] for name in ("observation", "action", "next_observation")]
    outcomes = np.stack([*made, y, x], 1)
    if len(np.unique(outcomes[:, :-1], axis=0)) < len(np.unique(outcomes, axis=0)):
        return rewards
    return rewards - paid * levels * np.polyfit(x, y, 1)[0]


def returns_to_go(rewards: Array, goes_on: Array, discount: float) -> Array:
    """Each row's discounted return to the end of its run of rows. Each round doubles the rows summed."""
    totals, carried, reach = rewards.copy(), goes_on * discount, 1
    while carried.any():
        totals[:-reach] += carried[:-reach] * totals[reach:]
        carried[:-reach] *= carried[reach:]
        reach *= 2
    return totals
