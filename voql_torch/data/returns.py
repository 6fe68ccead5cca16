"""What the returns so far say of the task: the range of values, its length, and how far to look ahead."""

import math
from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array


@dataclass(frozen=True)
class TaskLength:
    """How the length of the task, and so the first discount, is read off the best episodes."""

    shortest: int = 30
    """No task counts as shorter than this many decisions."""
    noisy: float = 0.05
    """Rewards are noisy if a state and an action leave this much of their variance, in squared ranges."""
    shortest_noisy: int = 5
    """`shortest` is then this, since many such rewards add up to more than one action changes."""
    longest: int = 100
    """No task counts as longer than this many, which is also the length until an episode has ended."""
    best_episodes: int = 3
    """The length is the median of this many best episodes."""
    tied_episodes: int = 16
    """Where more than those share the best return, it is the median of this many latest ones."""
    high_reward: float = 0.5
    """A reward is high above this point on the way from the episode's lowest reward to its highest."""


@dataclass(frozen=True)
class Patience:
    """When the discount rises, because it ranks episodes differently from their undiscounted returns."""

    best_episodes: int = 3
    """Up to this many of the best episodes are compared with the recent ones."""
    recent_episodes: int = 100
    """This many of the latest count as recent."""
    margin: float = 0.02
    """One return is worse than another if they are this share of the range of returns apart."""
    fewest_misranked: int = 3
    """Under approximation, this many recent episodes must be misranked."""
    misranked_share: float = 0.3
    """And more than this share of all the comparisons."""
    growth: float = 2.0
    """The effective horizon 1/(1 − γ) then grows by this factor at a time."""
    headroom: float = 2.0
    """It finally grows by this factor too, so that the preference outweighs approximation error."""
    negligible_discounting: float = 0.02
    """It stops growing once the longest episode's last reward loses only this share to the discount."""
    alike: float = 0.1
    """Two starts are alike if their distance is below this share of the usual one between observations."""
    spread_sample: int = 100
    """That usual distance is measured on about this many observations."""


@dataclass(frozen=True)
class ValueBounds:
    """The bounds of values that bootstrap past the time limit."""

    most_episodes_ahead: int = 100
    """However high the discount, a value adds up the rewards of at most this many episodes' lengths."""


TASK_LENGTH, PATIENCE, VALUE_BOUNDS = TaskLength(), Patience(), ValueBounds()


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
    baseline: float = 0.0
    """What was taken off the episode's score. See `Replay.baseline`."""
    most: float = math.inf
    """The highest value that the rewards so far allow, if `cap` is an optimistic guess."""

    @property
    def idle(self) -> float:
        """What the usual reward at every step is worth."""
        return self.usual * self.ahead

    @property
    def offset(self) -> float:
        return self.idle + self.baseline

    @staticmethod
    def given(low: float, high: float) -> "ValueRange":
        """Includes 0, the value at an episode's end."""
        low, high = min(low, 0.0), max(high, 0.0)
        return ValueRange(high - low, low / (high - low), high / (high - low))

    @staticmethod
    def from_data(
        replay: Replay, discount: float, optimism: float, unrewarded_optimism: float
    ) -> "ValueRange":
        """From the lowest and highest discounted return that followed any step.

        The cap lies `optimism` spans above the best episode, or else that episode would already look perfect.
        While no return has been positive, `unrewarded_optimism` takes its place.
        """
        to_go = returns_to_go(replay.reward, carried(replay, discount))
        low, high = to_go.min(initial=0.0), to_go.max(initial=0.0)
        span = float(high - low) or 1.0
        if len(replay.episodes.first):
            best = to_go[replay.episodes.first].max()
        else:
            best = to_go[0] if len(to_go) else 0.0
        margin = optimism if high > 0 else unrewarded_optimism
        cap = max(high, best + margin * span)
        ended, rates = replay.terminated, replay.reward / replay.length
        most = rates[~ended].max(initial=0) * _ahead(replay, discount) + replay.reward[ended].max(initial=0)
        floor, cap, most = (float(value) / span for value in (low, cap, most))
        return ValueRange(span, floor, cap, baseline=replay.baseline, most=most)

    @staticmethod
    def bootstrapped(
        replay: Replay, discount: float, imagined: Array, ends_above: float = np.inf
    ) -> "ValueRange":
        """For values that bootstrap past the time limit, which only the rewards and the discount bound.

        Where no episode terminates, a constant reward changes nothing, and its value is the offset.
        The span is 0 until some value differs from that.

        Args:
            imagined: further rewards for one step, which a goal chosen in hindsight can bring.
            ends_above: one of those that is higher than this ends its episode, and so comes only once.
        """
        rates, ended = replay.reward / replay.length, replay.terminated
        ahead = _ahead(replay, discount)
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
            float(span), float(low / (span or 1)), float(high / (span or 1)), usual, ahead, replay.baseline
        )


def _ahead(replay: Replay, discount: float) -> float:
    """What a reward of 1 at every step is worth. An episode that ends with a score cannot go on for ever."""
    longest = int(replay.level.max(initial=0)) + 1
    farthest = longest if replay.scores is not None else VALUE_BOUNDS.most_episodes_ahead * longest
    return replay.action_repeat / max(1 - discount, 1 / farthest)


def task_length(replay: Replay) -> float:
    """How many decisions the best few episodes go without a high reward, with their loops cut out.

    Where many share the best return it takes the latest, since the shortest only had the easiest starts.
    """
    rule, episodes, rates = TASK_LENGTH, replay.episodes, replay.reward / replay.length
    chosen = episodes.best(rule.best_episodes)
    tied = np.flatnonzero(episodes.returns == episodes.returns.max(initial=-np.inf))
    if len(tied) > len(chosen):
        chosen = tied[-rule.tied_episodes :]
    lengths = []
    for best in chosen:
        rows = slice(episodes.first[best], episodes.last[best] + 1)
        path, own = replay.state[rows].tolist(), rates[rows]
        scale = own if np.ptp(own) else rates
        high = (1 - rule.high_reward) * scale.min() + rule.high_reward * scale.max()
        waits = np.where(own <= high, replay.length[rows], 0).tolist()
        last_visit = {state: i for i, state in enumerate(path)}
        position = length = 0
        while position < len(path):
            position = last_visit[path[position]] + 1
            length += waits[position - 1]
        lengths.append(length / replay.action_repeat)
    noisy = bool(lengths) and replay.surprises >= rule.noisy * len(replay)
    shortest = rule.shortest_noisy if noisy else rule.shortest
    return float(np.clip(np.median(lengths or [rule.longest]), shortest, rule.longest))


def patient_discount(replay: Replay, discount: float, exact: bool) -> float:
    """This discount or, if it ranks the episodes differently from their returns, a higher one.

    The best episodes are compared with the recent ones that are clearly worse, and a discount is too short
    if it prefers many of those. Where the time limit ended either, the two must have begun alike, since the
    start decides when its rewards come. A higher discount costs an `exact` class nothing, so there one
    misranked episode is evidence enough.
    """
    rule, episodes = PATIENCE, replay.episodes
    if not len(episodes.first):
        return discount
    rewards = replay.raw_reward if exact else replay.reward
    enough = 1 if exact else rule.fewest_misranked
    returns, recent = episodes.returns, np.arange(len(episodes.first))[-rule.recent_episodes :]
    margin, best = rule.margin * np.ptp(returns), episodes.best(rule.best_episodes)
    best = best[returns[best] >= returns.max() - margin]
    rivals = returns[recent] < returns[best, None] - margin
    ended = replay.terminated[episodes.last]
    if rivals.any() and not ended.all():
        both_ended = ended[best, None] & ended[recent]
        rivals &= both_ended | _alike(replay, episodes.first[best], episodes.first[recent])
    rate = 1 - discount
    while rivals.any() and rate * replay.level.max() / replay.action_repeat > rule.negligible_discounting:
        values = np.bincount(replay.run, rewards * (1 - rate) ** (replay.level / replay.action_repeat))
        values = values[replay.run[episodes.first]]
        wrong = rivals & (values[recent] > values[best, None])
        if wrong.any(0).sum() < enough or wrong.sum() <= rule.misranked_share * rivals.sum():
            break
        rate /= rule.growth
    return discount if rate == 1 - discount else 1 - rate / rule.headroom


def _alike(replay: Replay, some: Array, others: Array) -> Array:
    """For each of some rows and each of the others, whether their states are alike."""
    rows = replay.store.observations["row"]
    spread = rows[:: 1 + len(rows) // PATIENCE.spread_sample].astype(np.float32).std(0) + 1e-12
    left, right = (replay.sameness.cleaned(rows[replay.state[first]]) / spread for first in (some, others))
    # Two standardised observations that are drawn at random have a mean squared difference of 2.
    return np.array([np.square(right - row).mean(1) <= 2 * PATIENCE.alike**2 for row in left])


def carried(replay: Replay, discount: float) -> Array:
    """The factor on the next row's return: the discount for the decision's length, or 0 at a run's end."""
    return np.where(replay.goes_on, discount ** (replay.length / replay.action_repeat), 0.0)


def returns_to_go(rewards: Array, factors: Array) -> Array:
    """G_i = r_i + factor_i·G_{i+1}. The last factor must be 0. Each round doubles the rows summed."""
    totals, factors, reach = rewards.copy(), factors.copy(), 1
    while factors.any():
        totals[:-reach] += factors[:-reach] * totals[reach:]
        factors[:-reach] *= factors[reach:]
        reach *= 2
    return totals
