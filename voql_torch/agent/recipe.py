"""The settings that follow the data: the function class, the range of values, the discount and the depth."""

from dataclasses import dataclass

import numpy as np

from voql_torch.agent.dataset import Dataset
from voql_torch.agent.problem import Problem
from voql_torch.agent.returns import LONGEST_TASK, ValueRange, task_length
from voql_torch.config import Config

EXACT_DEPTH = 1000
SPARE_LEVELS = 30
ACTION_SCALE, FEW_PAIRS = 0.03, 1000
HOPE, EXACT_HOPE = 0.3, 1.0
UNPAID_HOPE = 2.0
"""Until something pays, the unexplored must be worth more than the dearest way there."""
RECURRENCE = 0.1
"""Pairs get one-hot features of their own once this share of the steps met a known observation."""


@dataclass(frozen=True)
class Recipe:
    episode: int
    """The first episode to play the plan, from 1."""
    table: bool
    """Whether the class is a pure table."""
    exact: bool
    """Whether it is a table or linear, and so taken to hold the true values."""
    table_scale: float
    action_scale: float
    depth: int
    discount: float
    value_range: ValueRange


def find_recipe(config: Config, problem: Problem, data: Dataset, episode: int) -> Recipe:
    table = problem.function_class == "table" or (problem.may_be_one_hot and _is_one_hot(data))
    exact = table or problem.function_class == "linear"
    if not exact:
        # Approximation errors pile up with depth, and a clear preference for the short way outweighs them.
        length = task_length(data.steps, data.observation[data.step_pair])
        depth, discount = int(length) + SPARE_LEVELS, 1 - 1 / length
        # The shorter the task, the more one action can differ from another.
        action_scale = ACTION_SCALE * (LONGEST_TASK / length) ** 2
        recurs = data.extent.observations < (1 - RECURRENCE) * data.extent.steps
        table_scale = config.table_scale * recurs
        if not recurs:
            # More data would outweigh the prior, and bring back each action's own approximation error.
            action_scale /= max(1, data.extent.pairs / FEW_PAIRS) ** 0.5
    else:
        # An exact class needs a discount only to break ties against dawdling.
        depth, discount = EXACT_DEPTH, 1 - 0.1 / min(problem.horizon, EXACT_DEPTH)
        table_scale, action_scale = float(table), 1.0
    discount = config.discount or discount
    if config.return_range is None:
        value_range = ValueRange.from_data(data.steps, discount, *_hopes(exact, data))
    else:
        value_range = ValueRange.given(*config.return_range)
    return Recipe(
        episode,
        table,
        exact,
        table_scale,
        config.action_scale or action_scale,
        min(problem.horizon, config.depth or depth),
        discount,
        value_range,
    )


def _hopes(exact: bool, data: Dataset) -> tuple[float, float]:
    """Where every step costs, an end is itself the pay. A network that hopes for more shuns the end."""
    if exact:
        return EXACT_HOPE, UNPAID_HOPE
    escaped = data.terminated.any() and (data.steps["reward"][~data.terminated] < 0).all()
    return HOPE, HOPE if escaped else UNPAID_HOPE


def _is_one_hot(data: Dataset) -> bool:
    """Whether each observation so far is one-hot or all zero. A linear function of those is a table."""
    rows = data.store.observations["row"][: data.extent.observations]
    if not 0 < len(rows) <= rows.shape[1] + 1:
        return False
    places, columns = np.nonzero(rows)
    return bool((rows[places, columns] == 1).all() and (np.diff(places) > 0).all())
