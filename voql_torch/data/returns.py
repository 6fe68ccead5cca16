"""What the returns so far say of the task: the range of values, its length, and how far to look ahead."""

from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import BLOCK, Replay
from voql_torch.data.store import Array
from voql_torch.data.thresholds import CLEARLY, MANY, RECENT

SHORTEST_TASK, LONGEST_TASK = 30, 100
BEST_EPISODES = 3
"""What is read off the best episodes is read off this many."""
ALIKE = 0.1
"""Two starts are alike if their distance is below this share of the usual one between observations."""


@dataclass(frozen=True)
class ValueRange:
    """A value v stands for `offset` + v·`span` of the environment's return. The paper's lie in [0, 1]."""

    span: float
    floor: float
    cap: float
    usual: float = 0.0
    """The reward of a step that counts as 0."""
    ahead: float = 1.0
    """What a reward of 1 at every step is worth."""

    @property
    def offset(self) -> float:
        return self.usual * self.ahead

    @staticmethod
    def given(low: float, high: float) -> "ValueRange":
        """Includes 0, the value at an episode's end."""
        low, high = min(low, 0.0), max(high, 0.0)
        return ValueRange(high - low, low / (high - low), high / (high - low))

    @staticmethod
    def from_data(replay: Replay, discount: float, hope: float, unpaid_hope: float) -> "ValueRange":
        """From the lowest and highest discounted return that followed any step.

        The cap lies `hope` spans above the best episode, or else that episode would already look perfect.
        While no return has been positive, `unpaid_hope` takes its place.
        """
        to_go = returns_to_go(replay.reward, carried(replay, discount))
        low, high = to_go.min(initial=0.0), to_go.max(initial=0.0)
        span = float(high - low) or 1.0
        episodes = to_go[replay.episodes.first]
        best = episodes.max() if len(episodes) else to_go[0] if len(to_go) else 0.0
        cap = max(high, best + (hope if high > 0 else unpaid_hope) * span)
        return ValueRange(span, float(low) / span, float(cap) / span)

    @staticmethod
    def bootstrapped(
        replay: Replay, discount: float, imagined: Array, ends_above: float = np.inf
    ) -> "ValueRange":
        """For values that look past the time limit, and so are bounded only by the rewards and the discount.

        Where no episode terminates, a constant reward changes nothing, and its value is the offset.
        The span is 0 until some value differs from that.

        Args:
            imagined: further rewards for one step, which a goal chosen in hindsight can bring.
            ends_above: one of those that is higher than this ends its episode, and so is paid only once.
        """
        rates, ended = replay.reward / replay.length, replay.terminated
        ahead = replay.hold / max(1 - discount, 1 / (LONGEST_TASK * (int(replay.level.max(initial=0)) + 1)))
        usual = float(np.median(rates)) if len(rates) and not ended.any() else 0.0
        to_go = returns_to_go(replay.reward - usual * replay.length, carried(replay, discount))
        span = to_go.max(initial=0.0) - to_go.min(initial=0.0)
        if len(imagined):
            lasting = 1 if ended.any() else min(ahead, replay.level.max() + 1)
            span = max(span, np.ptp(imagined) * lasting)
        going = np.append(rates[~ended], imagined[imagined <= ends_above]) - usual
        final = np.concatenate([replay.reward[ended], imagined[imagined > ends_above], [0]])
        low, high = going.min(initial=0) * ahead + final.min(), going.max(initial=0) * ahead + final.max()
        return ValueRange(
            float(span), float(low / (span or 1)), float(high / (span or 1)), usual, float(ahead)
        )


def task_length(replay: Replay) -> float:
    """How many decisions the best few episodes go without a high reward, with their loops cut out.

    Where many share the best return it takes the latest, since the shortest only had the easiest starts.
    """
    episodes, rates, lengths = replay.episodes, replay.reward / replay.length, []
    chosen = episodes.best(BEST_EPISODES)
    if len(tied := np.flatnonzero(episodes.returns == episodes.returns.max(initial=-np.inf))) > len(chosen):
        chosen = tied[-BLOCK:]
    for best in chosen:
        rows = slice(episodes.first[best], episodes.last[best] + 1)
        path, own = replay.observation[rows].tolist(), rates[rows]
        scale = own if np.ptp(own) else rates
        waits = (replay.length[rows] * (own <= (scale.min() + scale.max()) / 2)).tolist()
        last_visit = {observation: i for i, observation in enumerate(path)}
        position = length = 0
        while position < len(path):
            position = last_visit[path[position]] + 1
            length += waits[position - 1]
        lengths.append(length / replay.hold)
    return float(np.clip(np.median(lengths or [LONGEST_TASK]), SHORTEST_TASK, LONGEST_TASK))


def patient_discount(replay: Replay, discount: float, exact: bool) -> float:
    """This discount or, if it ranks the episodes otherwise than their returns do, one that does not.

    The best episodes are compared with the recent ones that are clearly worse, and a discount is too short
    if it prefers many of those. Where the time limit ended either, the two must have begun alike, since the
    start decides when its rewards come. Patience costs an `exact` class nothing, so there one misranked
    episode is evidence enough.
    """
    episodes = replay.episodes
    rewards, enough = (replay.paid, 1) if exact else (replay.reward, BEST_EPISODES)
    if not len(episodes.first):
        return discount
    returns, recent = episodes.returns, np.arange(len(episodes.first))[-RECENT:]
    margin, best = CLEARLY * np.ptp(returns), episodes.best(BEST_EPISODES)
    best = best[returns[best] >= returns.max() - margin]
    rivals = returns[recent] < returns[best, None] - margin
    ended = replay.terminated[episodes.last]
    if rivals.any() and not ended.all():
        rivals &= (ended[best, None] & ended[recent]) | _alike(
            replay, *(episodes.first[i] for i in (best, recent))
        )
    shorter = 1 - discount
    while rivals.any() and shorter * replay.level.max() / replay.hold > CLEARLY:
        values = np.bincount(replay.run, rewards * (1 - shorter) ** (replay.level / replay.hold))
        values = values[replay.run[episodes.first]]
        wrong = rivals & (values[recent] > values[best, None])
        if wrong.any(0).sum() < enough or wrong.sum() <= MANY * rivals.sum():
            break
        shorter /= 2
    # Where it had to rise, it rises once more, so that the preference outweighs the errors of the fit.
    return discount if shorter == 1 - discount else 1 - shorter / 2


def _alike(replay: Replay, some: Array, others: Array) -> Array:
    rows = replay.store.observations["row"]
    spread = rows[:: 1 + len(rows) // RECENT].astype(np.float32).std(0) + 1e-12
    left, right = (rows[replay.observation[first]] / spread for first in (some, others))
    return np.array([np.square(right - row).mean(1) <= 2 * ALIKE**2 for row in left])


def carried(replay: Replay, discount: float) -> Array:
    """The factor on the next row's return: the discount for the decision's length, or 0 at a run's end."""
    return replay.goes_on * discount ** (replay.length / replay.hold)


def returns_to_go(rewards: Array, factors: Array) -> Array:
    """G_i = r_i + factor_i·G_{i+1}. The last factor must be 0. Each round doubles the rows summed."""
    totals, factors, reach = rewards.copy(), factors.copy(), 1
    while factors.any():
        totals[:-reach] += factors[:-reach] * totals[reach:]
        factors[:-reach] *= factors[reach:]
        reach *= 2
    return totals
