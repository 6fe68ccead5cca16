"""What a plan assumes of the task. Each is worked out afresh from the data at every plan, and is logged."""

from dataclasses import dataclass

import numpy as np

from voql_torch.config import Config
from voql_torch.data.goals import Hindsight
from voql_torch.data.replay import MANY_REWARDS, Replay
from voql_torch.data.returns import LONGEST_TASK, ValueRange, patient_discount, task_length
from voql_torch.data.store import Store
from voql_torch.data.thresholds import CLEARLY, MANY
from voql_torch.deep.novelty import SAMPLE
from voql_torch.spaces.problem import Problem

EXACT_DEPTH = 1000
"""The most levels that a backward pass plans."""
TIME_CONSTANTS = 2.5
"""A network's backward pass plans this many times 1/(1 − γ) levels. With fewer, a route that is too long to
be seen to its end looks as good as the best."""
MANY_MOVES = 2000
"""With hindsight goals, the weight of novelty is halved at this many moves of the achieved goal."""
MANY_DECISIONS, LEAST_FADING = 40_000, 0.15
"""Beyond this many decisions the weight of novelty falls, to that share."""
HOPE, UNPAID_HOPE = 0.3, 2.0
"""How far the highest value lies above the best return so far, as a multiple of the range of returns: with a
network, and before any positive return, when exploring must be worth its costs. In an exact class it is 1."""
FEWEST_DECISIONS = 128
"""A hold leaves this many decisions to an episode, or to the most levels that are planned."""


@dataclass(frozen=True)
class Assumptions:
    episode: int
    """The first episode to play the plan, from 1."""
    table: bool
    """Whether the class is a table."""
    exact: bool
    """Whether it is a table or linear, and so taken to hold the true values."""
    from_trunk: bool
    """Whether the heads correct the trunk's values, in place of a backward pass."""
    hold: int
    """How many steps an exploring action is held for."""
    novelty_weight: float
    """Scales the bonus for novelty. It falls as rewards become common, and in long runs."""
    pairs: int
    """How many distinct pairs of an observation and an action the data holds."""
    action_scale: float
    depth: int
    discount: float
    """For a whole hold."""
    decay: float
    value_range: ValueRange


def is_table(problem: Problem, store: Store) -> bool:
    """A linear function of observations that are all one-hot, or all zero, is a table too."""
    rows = store.observations["row"]
    if problem.function_class == "table":
        return True
    if not (problem.may_be_one_hot and 0 < len(rows) <= rows.shape[1] + 1):
        return False
    places, columns = np.nonzero(rows)
    return bool((rows[places, columns] == 1).all() and (np.diff(places) > 0).all())


def find_hold(config: Config, problem: Problem, store: Store, exact: bool) -> int:
    """Where one step changes little, the difference that an action makes is lost in the errors of the fit.

    The hold is half the variance of the observation's fastest entry, over that entry's mean squared change in
    a step. None is held if many observations recur: those are places on a grid, and it could step over one.
    """
    layout, steps = problem.layout, store.steps
    if not problem.pooled:
        return 1
    if config.hold is not None or exact or layout.categories or layout.pictures:
        return config.hold or 1
    if len(steps) < FEWEST_DECISIONS or len(store.observations) < (1 - MANY) * len(steps):
        return 1
    before, after = (
        store.observations["row"][steps[name][:SAMPLE]].astype(float)
        for name in ("observation", "next_observation")
    )
    variance = before.var(0)
    changes = np.square(after - before).mean(0)[variance > 0] / variance[variance > 0]
    # One early ending may be luck.
    ended = steps["terminated"].sum()
    length = min(problem.horizon, EXACT_DEPTH, len(steps) / ended if ended > 1 else np.inf)
    return int(max(1, min(0.5 / changes.max(initial=1e-9), length / FEWEST_DECISIONS)))


def find_assumptions(
    config: Config,
    problem: Problem,
    replay: Replay,
    table: bool,
    episode: int,
    hindsight: Hindsight | None = None,
) -> Assumptions:
    """Those of a backward pass."""
    exact, hold = table or problem.function_class == "linear", replay.hold
    if exact:
        # It only breaks ties: over an episode it costs half a clear difference, as the ridge adds to it.
        discount, action_scale = 1 - CLEARLY / 2 / min(problem.horizon, EXACT_DEPTH), 1.0
    else:
        # Approximation errors pile up with depth, and a clear preference for the short way outweighs them.
        length = task_length(replay)
        discount = 1 - max(1 / length, replay.decay * hold)
        # The shorter the task, the more one action can differ from another. More data would outweigh the
        # prior, and bring back each action's own approximation error.
        action_scale = min(1, (LONGEST_TASK / length / hold) ** 2 / max(1, len(replay)) ** 0.5)
    if config.discount is None:
        discount = patient_discount(replay, discount, exact)
    else:
        discount = config.discount**hold
    if config.return_range is None:
        value_range = ValueRange.from_data(replay, discount, *_hopes(exact, replay))
    else:
        value_range = ValueRange.given(*config.return_range)
    depth = EXACT_DEPTH
    if not exact and discount < 1:
        depth = min(depth, round(TIME_CONSTANTS / (1 - discount)))
    return Assumptions(
        episode=episode,
        table=table,
        exact=exact,
        from_trunk=False,
        hold=hold,
        novelty_weight=_fading(replay, hindsight),
        pairs=int(replay.pairs.max(initial=-1)) + 1,
        action_scale=config.action_scale or action_scale,
        depth=min(-(-problem.horizon // hold), config.depth or depth),
        discount=discount,
        decay=replay.decay,
        value_range=value_range,
    )


def _fading(replay: Replay, hindsight: Hindsight | None) -> float:
    """Novelty is measured against its own mean, so it never shrinks by itself as the paper's bonuses do.

    At full weight it outbids a distant reward for good, and the agent wanders where it should head for that.
    In hindsight every move of the achieved goal brings a reward.
    """
    data = np.clip((MANY_DECISIONS / max(1, len(replay))) ** 2, LEAST_FADING, 1)
    found = hindsight.moved.sum() / MANY_MOVES if hindsight else len(replay.rewarded) / MANY_REWARDS
    return float(data / (1 + found**2))


def hope(exact: bool) -> float:
    return 1.0 if exact else HOPE


def _hopes(exact: bool, replay: Replay) -> tuple[float, float]:
    """Where every step has a cost, ending the episode is the success, and more optimism would avoid it."""
    escaped = not exact and replay.terminated.any() and (replay.reward[~replay.terminated] < 0).all()
    return hope(exact), HOPE if escaped else UNPAID_HOPE
