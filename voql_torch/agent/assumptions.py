"""What is assumed of the task. Each is estimated afresh from the data at every update, and is logged."""

import math
from dataclasses import dataclass

import numpy as np

from voql_torch.config import Config
from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange, patient_discount, task_length
from voql_torch.data.sameness import EXACT, Sameness
from voql_torch.data.store import Store
from voql_torch.interface.data import Assumptions
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class ActionRepeat:
    """Where one step changes little, the difference that an action makes is lost in approximation error."""

    variance_share: float = 0.5
    """The repeat is this share of the fastest entry's variance, over its mean squared change in a step."""
    longest: int = 8
    """It is at most this."""
    fewest_decisions: int = 128
    """It leaves an episode this many decisions."""
    fewest_steps: int = 128
    """No action is repeated until there are this many steps."""
    sample: int = 4096
    """The changes are measured on this many first steps."""
    distinct_share: float = 0.9
    """It needs this many distinct states a step. Those that recur are places on a grid, and a repeated
    action could step over one."""


@dataclass(frozen=True)
class LookAhead:
    exact_cost: float = 0.1
    """An exact class discounts only to break ties: over an episode, that costs this share of a value."""
    exact_cost_steps: int = 1000
    """An episode counts as at most this long there."""
    most_levels: int = 1000
    """Values look no more decisions ahead than this."""
    time_constants: float = 2.5
    """With a network, values look this many times 1/(1 − γ) ahead. With fewer, a route whose end lies beyond
    that looks as good as the best."""


@dataclass(frozen=True)
class ActionPrior:
    """A network's `action_scale` is min(1, (a length / the task's length in steps)^p / decisions^q)."""

    length: int = 100
    """The length in that formula, in steps."""
    length_exponent: float = 2.0
    """p. The shorter the task, the more one action can differ from another."""
    data_exponent: float = 0.5
    """q. More data would outweigh a fixed prior, and bring back each action's own approximation error."""


@dataclass(frozen=True)
class OptimismMargin:
    """How far the highest value lies above the best return so far, as a multiple of the range of returns."""

    exact: float = 1.0
    """For a table or a linear class."""
    network: float = 0.3
    """For a network."""
    unrewarded: float = 2.0
    """Before any positive return, when exploring must be worth its costs."""


ACTION_REPEAT, LOOK_AHEAD, ACTION_PRIOR = ActionRepeat(), LookAhead(), ActionPrior()
OPTIMISM_MARGIN = OptimismMargin()


def is_table(problem: Problem, store: Store) -> bool:
    """A linear function of observations that are all one-hot, or all zero, is a table too."""
    rows = store.observations["row"]
    if problem.function_class == "table":
        return True
    if not (problem.may_be_one_hot and 0 < len(rows) <= rows.shape[1] + 1):
        return False
    places, columns = np.nonzero(rows)
    return bool((rows[places, columns] == 1).all() and (np.diff(places) > 0).all())


def find_action_repeat(
    config: Config, problem: Problem, store: Store, exact: bool, sameness: Sameness = EXACT
) -> int:
    rule, layout, steps = ACTION_REPEAT, problem.layout, store.steps
    if not problem.pooled:
        return 1
    if config.hold is not None or exact or layout.categories or layout.pictures:
        return config.hold or 1
    if len(steps) < rule.fewest_steps or len(np.unique(sameness.states(store))) < rule.distinct_share * len(
        steps
    ):
        return 1
    before, after = (
        sameness.cleaned(store.observations["row"][steps[name][: rule.sample]]).astype(float)
        for name in ("observation", "next_observation")
    )
    variance = before.var(0)
    changes = np.square(after - before).mean(0)[variance > 0] / variance[variance > 0]
    # One early ending may be luck.
    ended = steps["terminated"].sum()
    length = min(problem.horizon, len(steps) / ended) if ended > 1 else problem.horizon
    repeat = rule.variance_share / changes.max(initial=1e-9)
    return int(max(1, min(repeat, length / rule.fewest_decisions, rule.longest)))


def find_assumptions(
    config: Config,
    problem: Problem,
    replay: Replay,
    table: bool,
    episode: int,
) -> Assumptions:
    exact, repeat = table or problem.function_class == "linear", replay.action_repeat
    if exact:
        discount = 1 - LOOK_AHEAD.exact_cost / min(problem.horizon, LOOK_AHEAD.exact_cost_steps)
        action_scale = 1.0
    else:
        # Approximation errors pile up with depth, and a clear preference for the short way outweighs them.
        length = task_length(replay)
        discount = 1 - max(1 / length, replay.decay * repeat)
        shortness = (ACTION_PRIOR.length / length / repeat) ** ACTION_PRIOR.length_exponent
        action_scale = min(1, shortness / max(1, len(replay)) ** ACTION_PRIOR.data_exponent)
    if config.discount is not None:
        discount = config.discount**repeat
    elif replay.scores is not None and not exact:
        discount = 1.0  # Every episode ends anyway, and a discount would prefer a quick end to a good one.
    else:
        discount = patient_discount(replay, discount, exact)
    depth = LOOK_AHEAD.most_levels
    if not exact and discount < 1:
        depth = min(depth, round(LOOK_AHEAD.time_constants / (1 - discount)))
    return Assumptions(
        episode=episode,
        table=table,
        exact=exact,
        action_repeat=repeat,
        pairs=int(replay.pairs.max(initial=-1)) + 1,
        action_scale=config.action_scale or action_scale,
        depth=min(-(-problem.horizon // repeat), config.depth or depth),
        discount=discount,
        decay=replay.decay,
        value_range=_value_range(config, replay, discount, exact),
        episode_length=len(replay) / ended if (ended := int(replay.last.sum())) else math.inf,
        scored=replay.scores is not None,
    )


def _value_range(config: Config, replay: Replay, discount: float, exact: bool) -> ValueRange:
    if config.return_range is not None:
        return ValueRange.given(*config.return_range)
    margin = OPTIMISM_MARGIN.exact if exact else OPTIMISM_MARGIN.network
    # Where every step has a cost, ending the episode is the success, and more optimism would avoid it.
    escaped = not exact and replay.terminated.any() and (replay.reward[~replay.terminated] < 0).all()
    return ValueRange.from_data(replay, discount, margin, margin if escaped else OPTIMISM_MARGIN.unrewarded)
