"""Whether the costs beside a goal's reward depend on the goal, as far as the stored steps show.

A step's cost is its reward minus `compute_reward`, of either sign. It is fitted by least squares, first
from what the step did, and then also from where its goal lay. If the goal helps, the cost depends on it.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from voql_torch.data.store import Array, Store
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class CostTests:
    fewest_steps: int = 24
    """Fewer steps show nothing."""
    sample: int = 1500
    """The fits take this many steps, spread evenly over the store."""
    extremes: int = 100
    """They also take this many of the lowest costs, of the highest, and of the highest goal rewards."""
    most_entries: int = 64
    """Of an observation, an action or a goal, only this many entries get terms of their own."""
    most_terms: int = 40
    steps_for_a_term: int = 4
    """A fit has at most that many terms, and at least this many steps for each."""
    least_gain: float = 10.0
    """A term joins a fit if it removes this many times the mean squared error."""
    collinear: float = 1e-9
    """A term with less than this share of its variance outside the fit has nothing to add."""
    exact: float = 1e-4
    """A fit is exact if no error is above this share of the largest reward."""
    scale_digits: int = 5
    """A scale is rounded to this many digits, so that 10 is not taken for 9.9999999."""
    distinct_costs: int = 16
    plainly_explained: float = 0.9
    """Costs with that many values depend on the goal if smooth terms of it remove this share of the error."""
    fewest_episodes: int = 8
    """Other costs that no fit gives exactly are judged once this many episodes have had an unusual one."""
    explained_by_goal: float = 0.25
    """They depend on the goal if it removes this share of the squared error in held-out episodes."""
    many_episodes: int = 24
    explained_in_few: float = 0.7
    """With fewer such episodes that may be chance, so the judgement waits unless it removes this share."""
    knots: tuple[float, ...] = (0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.95)
    """A function of the distance to the goal may bend or jump at these quantiles."""


TESTS = CostTests()


class Finding(StrEnum):
    UNKNOWN = "unknown"
    APART = "apart"
    """The costs do not depend on the goal, or only as a fixed multiple of its reward."""
    FROM_GOAL = "from goal"


class Judgement(NamedTuple):
    finding: Finding
    scale: float = 1.0
    """The factor on `compute_reward` in a step's reward."""


class Fit(NamedTuple):
    terms: list[int]
    weights: Array
    offset: float

    def __call__(self, columns: Array) -> Array:
        return columns[:, self.terms] @ self.weights + self.offset


def goal_endings(goal_rewards: Array, costs: Array, ended: Array) -> Array:
    """Flags the terminations that were the goal's doing: no other step came as close, and none was a crash.

    A crash costs more than any step that went on, by more than those differ.
    """
    if ended.all():
        return np.zeros(len(ended), bool)
    crashed = costs < costs[~ended].min() - np.ptp(costs[~ended]) - TESTS.exact * np.abs(costs)
    return ended & ~crashed & (goal_rewards > goal_rewards[~ended].max())


def judge_costs(store: Store, layout: Layout, costs: Array) -> Judgement:
    """`costs` has one for each stored step."""
    steps = store.steps
    if len(steps) < TESTS.fewest_steps:
        return Judgement(Finding.UNKNOWN)
    goal_rewards = steps["reward"] - costs
    chosen, arrived = _sample(costs, goal_rewards), goal_endings(goal_rewards, costs, steps["terminated"])
    costs, goal_rewards, arrived = costs[chosen], goal_rewards[chosen], arrived[chosen]
    tolerance = TESTS.exact * max(np.abs(steps["reward"][chosen]).max(), np.abs(goal_rewards).max())
    deeds = np.column_stack([steps["terminated"][chosen] & ~arrived, *_deeds(store, layout, chosen)])

    # While every step has had the same goal reward, a multiple of it looks like a constant cost.
    varied = np.ptp(goal_rewards) > tolerance
    hides_a_scale = not varied and np.abs(costs).min() > np.ptp(costs) + tolerance
    apart = Judgement(Finding.UNKNOWN if hides_a_scale else Finding.APART)

    columns = np.column_stack([goal_rewards, deeds])
    fit = fit_sparsely(columns, costs, tolerance, first=0 if varied else None)
    if np.abs(fit(columns) - costs).max() <= tolerance:
        if not varied or abs(fit.weights[0]) * np.ptp(goal_rewards) <= tolerance:
            return apart
        scale = float(f"{1 + fit.weights[0]:.{TESTS.scale_digits}g}")
        return Judgement(Finding.APART, scale) if scale > TESTS.exact else Judgement(Finding.FROM_GOAL)

    errors = costs - fit_sparsely(deeds, costs, tolerance)(deeds)
    best = goal_rewards >= goal_rewards.max() - tolerance
    if any(_stand_out(errors, flags, tolerance) for flags in (best, arrived)):
        return Judgement(Finding.FROM_GOAL)

    bearings, distance = _bearings(store, layout, chosen)
    smooth = np.column_stack([goal_rewards, arrived, *bearings, deeds])
    left = costs - fit_sparsely(smooth, costs, tolerance)(smooth)
    many_values = len(np.unique(np.round(costs / tolerance))) >= TESTS.distinct_costs
    if many_values and left.var() < (1 - TESTS.plainly_explained) * errors.var():
        return Judgement(Finding.FROM_GOAL)

    episodes, unusual = steps["episode"][chosen], np.abs(costs - np.median(costs)) > tolerance
    if len(telling := np.unique(episodes[unusual])) < TESTS.fewest_episodes:
        return Judgement(Finding.UNKNOWN)
    half = np.searchsorted(telling, episodes) % 2 == 0
    without = min(_held_out_error(terms, costs, half, tolerance) for terms in (deeds, deeds[:, :0]))
    bent = np.column_stack([smooth, *_bends(distance, unusual, costs - errors)])
    error = min(_held_out_error(terms, costs, half, tolerance) for terms in (smooth, bent))
    if error >= (1 - TESTS.explained_by_goal) * without:
        return apart
    sure = len(telling) >= TESTS.many_episodes or error < (1 - TESTS.explained_in_few) * without
    return Judgement(Finding.FROM_GOAL if sure else Finding.UNKNOWN)


def fit_sparsely(columns: Array, values: Array, tolerance: float, first: int | None = None) -> Fit:
    """Least squares by forward selection, which begins with the column `first` if that is given."""
    centres = columns.mean(0)
    left, errors = columns - centres, values - values.mean()
    floor = TESTS.collinear * np.square(left).sum(0)
    floor[np.ptp(columns, axis=0) == 0] = np.inf
    terms: list[int] = []
    while len(terms) < min(TESTS.most_terms, len(values) // TESTS.steps_for_a_term, columns.shape[1]):
        sizes = np.einsum("ij,ij->j", left, left)
        gains = np.square(errors @ left) / np.where(sizes > floor, sizes, np.inf)
        if first is not None and not terms:
            term = first
        else:
            term = int(gains.argmax())
            if np.abs(errors).max() <= tolerance / 2 or gains[term] <= TESTS.least_gain * errors.var():
                break
        terms.append(term)
        direction = left[:, term] / np.sqrt(sizes[term])
        errors = errors - direction * (direction @ errors)
        left -= np.outer(direction, direction @ left)
    weights = np.linalg.lstsq(columns[:, terms] - centres[terms], values - values.mean())[0]
    return Fit(terms, weights, float(values.mean() - centres[terms] @ weights))


def _sample(costs: Array, goal_rewards: Array) -> Array:
    spread = np.linspace(0, len(costs) - 1, min(len(costs), TESTS.sample)).round().astype(int)
    extremes = [np.argsort(key, kind="stable")[-TESTS.extremes :] for key in (costs, -costs, goal_rewards)]
    return np.unique(np.concatenate([spread, *extremes]))


def _deeds(store: Store, layout: Layout, chosen: Array) -> list[Array]:
    """Terms that know nothing of the desired goal: the action, its change, the move, and where it led."""
    steps, rows = store.steps, store.observations["row"]
    own = np.setdiff1d(np.arange(sum(layout.sizes[:2])), layout.desired_goal)[: TESTS.most_entries]
    before, after = (steps[name][chosen] for name in ("observation", "next_observation"))
    achieved = np.array(layout.achieved_goal)
    move = rows[np.ix_(after, achieved)].astype(float) - rows[np.ix_(before, achieved)]
    terms = [*_sizes(move), *_entries(move), *_entries(rows[np.ix_(after, own)].astype(float))]
    action = steps["action"][chosen]
    if action.ndim == 1:
        return [action[:, None] == np.unique(action)[: TESTS.most_entries], *terms]
    order = np.argsort(steps["episode"], kind="stable")
    previous = np.empty_like(order)
    previous[order] = np.roll(order, 1)
    earlier = np.where(steps["level"][chosen, None] > 0, steps["action"][previous[chosen]], 0)
    action = action.astype(float)
    return [*_sizes(action), *_entries(action), *_sizes(action - earlier), *terms]


def _bearings(store: Store, layout: Layout, chosen: Array) -> tuple[list[Array], Array]:
    """Terms for the way to the desired goal, before and after the step, and the distance after it."""
    rows = store.observations["row"]
    achieved, desired = np.array(layout.achieved_goal), np.array(layout.desired_goal)
    before, after = (store.steps[name][chosen] for name in ("observation", "next_observation"))
    goal = rows[np.ix_(before, desired)].astype(float)
    old, new = (goal - rows[np.ix_(places, achieved)] for places in (before, after))
    progress = [first - second for first, second in zip(_sizes(old), _sizes(new), strict=True)]
    terms = [
        (goal * (goal - new)).sum(1),
        *_sizes(new),
        *_sizes(rows[np.ix_(after, desired)].astype(float) - rows[np.ix_(after, achieved)]),
        *progress,
        np.sign(progress[0]),
        *_entries(np.abs(new))[:2],
        (np.abs(old) - np.abs(new))[:, : TESTS.most_entries],
    ]
    return terms, np.linalg.norm(new, axis=1)


def _bends(distance: Array, unusual: Array, fitted: Array) -> list[Array]:
    """Terms for a cost that bends or jumps at some distance, or whose `fitted` part holds only within it."""
    knots = np.append(np.quantile(distance, TESTS.knots), np.quantile(distance[unusual], TESTS.knots))
    margins = knots - distance[:, None]
    return [np.maximum(margins, 0), margins >= 0, np.where(margins >= 0, fitted[:, None], 0)]


def _sizes(vectors: Array) -> list[Array]:
    squares = np.square(vectors).sum(1)
    return [np.sqrt(squares), squares, np.abs(vectors).sum(1), (vectors != 0).sum(1)]


def _entries(vectors: Array) -> list[Array]:
    some = vectors[:, : TESTS.most_entries]
    return [some, np.square(some), np.abs(some)]


def _stand_out(errors: Array, flags: Array, tolerance: float) -> bool:
    """Whether the middle error of the flagged steps is far from that of the others, for how those vary."""
    if not flags.any() or (~flags).sum() < TESTS.fewest_steps:
        return False
    others, middle = errors[~flags], np.median(errors[flags])
    margin = others.std() + tolerance
    return not others.min() - margin <= middle <= others.max() + margin


def _held_out_error(columns: Array, costs: Array, half: Array, tolerance: float) -> float:
    """The sum of squares of each half's errors, under a fit to the other half."""
    total = 0.0
    for seen in (half, ~half):
        guesses = fit_sparsely(columns[seen], costs[seen], tolerance)(columns[~seen])
        total += np.square(guesses.clip(costs[seen].min(), costs[seen].max()) - costs[~seen]).sum()
    return total
