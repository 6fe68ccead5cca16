"""The settings that follow the data: the function class, the hold, the discount, the depth and the trust."""

from dataclasses import dataclass

import numpy as np

from voql_torch.config import Config
from voql_torch.experience.replay import Replay
from voql_torch.experience.returns import LONGEST_TASK, ValueRange, task_length
from voql_torch.experience.store import Store
from voql_torch.spaces.problem import Problem

EXACT_DEPTH = 1000
"""The most levels that a table or a linear class plans."""
SPARE_LEVELS, TRUSTED_DEPTH = 30, 4
"""A network plans the task's length plus the first, and only the second once the trunk is trusted."""
LEAST_SHORTFALL = 0.1
MANY_REWARDS, MANY_DECISIONS, LEAST_FADING = 500, 40_000, 0.15
"""The weight of novelty is halved at 500 stored rewards. Beyond 40,000 decisions it also falls, to 0.15."""
ACTION_SCALE, FEW_PAIRS, TRUSTED_ACTION_SCALE = 0.03, 1000, 0.1
"""The default `action_scale`: on a long task, until there are so many decisions, and with a trusted trunk."""
HOPE, EXACT_HOPE, UNPAID_HOPE = 0.3, 1.0, 2.0
"""How far the highest value lies above the best return so far, as a multiple of the range of returns: with a
network, with an exact class, and before any positive return, when exploring must be worth its costs."""
HOLD_EVIDENCE, HOLD_CHANGE, FEWEST_DECISIONS, LONGEST_HOLD = 128, 0.5, 128, 8
"""The hold is found after 128 steps. It is half the variance of the observation's fastest entry, divided by
that entry's mean squared change in a step. It leaves an episode 128 decisions, and is at most 8."""
LOOPS, SURPRISES, MANY_STEPS = 300, 8.0, 8000
"""The trunk has full trust once a count of `earned_trust` reaches its limit, and none at 2/3 of that."""
HISTORY_STEPS, HISTORY_SURPRISES = 5000, 0.3
"""The trunk is trained with the history once either is reached."""


@dataclass(frozen=True)
class Recipe:
    episode: int
    """The first episode to play the plan, from 1."""
    table: bool
    """Whether the class is a table."""
    exact: bool
    """Whether it is a table or linear, and so taken to hold the true values."""
    hold: int
    """How many steps an action is held for."""
    hold_known: bool
    trust: float
    """From 0, where the heads learn the values on their own, to 1, where they only correct the trunk's."""
    shortfall: float
    """How far the greedy policy's recent returns fall short of the best, as a share of their range, and
    faded with the data. It scales the bonus for novelty."""
    pairs: int
    action_scale: float
    depth: int
    discount: float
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


def find_hold(config: Config, problem: Problem, store: Store, exact: bool) -> int | None:
    """How long to hold an action, or None while there is too little data to tell.

    Where one step changes little, the difference that an action makes is lost in the errors of the fit.
    """
    layout, steps = problem.layout, store.steps
    if not problem.pooled:
        return 1
    if config.hold is not None or exact or layout.categories or layout.pictures:
        return config.hold or 1
    if len(steps) < HOLD_EVIDENCE or not (steps["last"].any() or steps["level"].max() + 1 >= HOLD_EVIDENCE):
        return None
    if len(store.observations) < 0.9 * len(steps):
        return 1  # Observations that recur are places on a grid, and a held action could step over one.
    before, after = (
        store.observations["row"][steps[name][:4096]] for name in ("observation", "next_observation")
    )
    variance = before.astype(float).var(0)
    changes = np.square(after.astype(float) - before).mean(0)[variance > 0] / variance[variance > 0]
    # One early ending may be luck.
    ended = steps["terminated"].sum()
    length = min(problem.horizon, len(steps) / ended) if ended > 1 else problem.horizon
    hold = HOLD_CHANGE / changes.max(initial=1e-9)
    return int(max(1, min(hold, length / FEWEST_DECISIONS, LONGEST_HOLD)))


def earned_trust(replay: Replay) -> float:
    """The trunk improves with the data, and untrained features of the observation cannot.

    Three things count against those: steps that lead back to an observation that their episode has seen,
    surprising rewards, and the amount of data itself.
    """
    loops = len(replay) - replay.fresh.sum()
    evidence = max(loops / LOOPS, replay.surprises / SURPRISES, len(replay.store.steps) / MANY_STEPS)
    return float(np.clip(3 * evidence - 2, 0, 1))


def needs_history(replay: Replay) -> bool:
    """With little data, a trunk that sees the history learns the episodes by heart.

    So the history waits until there is more data, or a surprise that only the past might explain.
    """
    return len(replay.store.steps) >= HISTORY_STEPS or replay.surprises >= HISTORY_SURPRISES


def find_recipe(
    config: Config,
    problem: Problem,
    replay: Replay,
    table: bool,
    hold: int | None,
    trust: float,
    episode: int,
    shortfall: float,
) -> Recipe:
    exact = table or problem.function_class == "linear"
    if exact:
        # An exact class needs a discount only to break ties against dawdling.
        depth, discount, action_scale = EXACT_DEPTH, 1 - 0.1 / min(problem.horizon, EXACT_DEPTH), 1.0
    else:
        # Approximation errors pile up with depth, and a clear preference for the short way outweighs them.
        length = task_length(replay)
        discount = 1 - 1 / length
        depth = round(_between(int(length) + SPARE_LEVELS, TRUSTED_DEPTH, trust))
        # The shorter the task, the more one action can differ from another. More data would outweigh the
        # prior, and bring back each action's own approximation error.
        action_scale = (
            ACTION_SCALE * (LONGEST_TASK / length / (hold or 1)) ** 2 / max(1, len(replay) / FEW_PAIRS) ** 0.5
        )
        action_scale = _between(action_scale, TRUSTED_ACTION_SCALE, trust)
    discount = discount if config.discount is None else config.discount ** (hold or 1)
    if config.return_range is None:
        value_range = ValueRange.from_data(replay, discount, *_hopes(exact, replay))
    else:
        value_range = ValueRange.given(*config.return_range)
    return Recipe(
        episode=episode,
        table=table,
        exact=exact,
        hold=hold or 1,
        hold_known=hold is not None,
        trust=trust,
        shortfall=max(shortfall, LEAST_SHORTFALL) * _fading(replay),
        pairs=len(np.unique(replay.observation.astype(int) * problem.actions + replay.action))
        if table
        else 0,
        action_scale=config.action_scale or action_scale,
        depth=min(-(-problem.horizon // (hold or 1)), config.depth or depth),
        discount=discount,
        value_range=value_range,
    )


def _fading(replay: Replay) -> float:
    """Novelty is measured against its own mean, so it never shrinks by itself as the paper's bonuses do.

    At full weight it outbids a distant reward for good, and the agent wanders where it should head for that.
    """
    data = np.clip((MANY_DECISIONS / max(1, len(replay))) ** 2, LEAST_FADING, 1)
    return float(data / (1 + (len(replay.rewarded) / MANY_REWARDS) ** 2))


def _between(first: float, last: float, share: float) -> float:
    return first ** (1 - share) * last**share


def _hopes(exact: bool, replay: Replay) -> tuple[float, float]:
    """Where every step has a cost, ending the episode is the success, and more optimism would avoid it."""
    if exact:
        return EXACT_HOPE, UNPAID_HOPE
    escaped = replay.terminated.any() and (replay.reward[~replay.terminated] < 0).all()
    return HOPE, HOPE if escaped else UNPAID_HOPE
