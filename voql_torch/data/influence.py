"""Tests of an input: whether the agent influences it, and whether it helps to predict an action's outcome."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from voql_torch.data.store import Array


@dataclass(frozen=True)
class Influence:
    fewest_changes: int = 64
    """An input can count as uninfluenced once it has changed this often in the sample."""
    changes_per_episode: float = 2.0
    """One that changes less often in an episode marks progress, as a key in hand does, and cannot."""
    fewest_events: float = 12.0
    """Nor can one whose innovations come down to fewer events than this, such as rare knocks."""
    sure: float = 5.75
    """A dependence counts if it is this many standard errors from none."""
    most_causes: int = 48
    """At most this many influenced inputs are tried as causes at once."""
    waves: int = 64
    """So are this many random nonlinear features of them and of the actions."""
    causes_per_wave: float = 3.0
    """Each of those mixes this many, on average, since most effects have few causes."""
    driven: float = 0.5
    """An input is also influenced if influenced ones explain this share of the variance of its changes."""
    continuous: float = 0.5
    """An input is continuous if this share of its changes lead to a value that no other led to."""
    redrawn: float = 0.3
    """It is drawn anew at each change if its values before and after are less correlated than this."""
    fewest_repeats: int = 64
    """An input follows the level if a level has recurred this often, always with the same reading."""


@dataclass(frozen=True)
class Bearing:
    sure: float = 5.0
    """As `Influence.sure`. It is lower, since an input that is wrongly thought to matter does less harm."""
    ridge: float = 1.0
    """Of the regression of outcomes on the state and the action."""


INFLUENCE, BEARING = Influence(), Bearing()
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_TINY = 1e-30


class Steps(NamedTuple):
    """A sample of n steps, none of them the first of its episode."""

    earlier: Array
    before: Array
    after: Array
    """(n, m) each: the observation one step earlier, the one acted on, and the one that followed."""
    actions: Array
    """(n, a): numbers that describe the action, and those before it."""
    level: Array
    episode_length: float
    """The mean, over all the data."""

    def of(self, inputs: Array) -> "Steps":
        """With only these inputs."""
        earlier, before, after = (rows[:, inputs] for rows in (self.earlier, self.before, self.after))
        return self._replace(earlier=earlier, before=before, after=after)


class Verdict(NamedTuple):
    """Flags, (m,) each. An input with too little evidence has neither."""

    influenced: Array
    uninfluenced: Array


def find_influence(steps: Steps, rng: np.random.Generator) -> Verdict:
    """What an input's own past does not predict of its next value is its innovation.

    The agent influences the input if that depends on the actions, or on an input that it influences, as a
    position does on a speed. A policy that reads an input cannot foresee its innovation, so the test holds
    under any policy.
    """
    count, size = steps.before.shape
    # In the shortest episodes nothing could change that often.
    rate = min(1 / 2, INFLUENCE.changes_per_episode / steps.episode_length)
    changes = (steps.before != steps.after).sum(0)
    (suspects,) = np.nonzero(changes)
    influenced, judged = np.zeros((2, size), bool)
    if not len(suspects):
        return Verdict(influenced, judged)
    innovations = _innovations(steps, suspects)
    energy = np.square(innovations[0], dtype=float)
    judged[suspects] = energy.sum(1) ** 2 >= INFLUENCE.fewest_events * np.square(energy).sum(1)
    judged &= changes >= max(INFLUENCE.fewest_changes, rate * count)
    found = _depends(innovations, steps.actions, INFLUENCE.sure)
    while found.any():
        influenced[suspects[found]] = True
        if found.all():
            break
        suspects, innovations = suspects[~found], innovations[:, ~found]
        causes = rng.permutation(np.flatnonzero(influenced))[: INFLUENCE.most_causes]
        found = _depends(innovations, _cause_features(steps, causes, rng), INFLUENCE.sure)
        found |= _is_driven(steps, suspects, causes)
    return Verdict(influenced, judged & ~influenced)


class Outcomes(NamedTuple):
    """What followed the actions of n steps."""

    before: Array
    after: Array
    """(n, m) each: the inputs that make the state."""
    actions: Array
    """(n, a), as in `Steps`."""
    reward: Array
    ended: Array

    def unexplained(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """What the state and the action leave open: of the reward and the ending, and of the state's change.

        Each is (n, f). Most columns are multiplied by a feature of the state and the action, since an input
        may matter only in one place, or tell which action is right.
        """
        chosen = rng.permutation(self.before.shape[1])[: INFLUENCE.most_causes]
        change = self.after - self.before
        plain = _standardised(np.hstack([self.before[:, chosen], self.actions]), 0)
        where = np.column_stack([np.ones(len(plain)), plain, _waves(plain, rng)])
        outcomes = np.column_stack([self.reward, self.ended, change.any(1), change[:, chosen]])
        outcomes = _standardised(outcomes, 0)
        gram = where.T @ where + BEARING.ridge * np.eye(where.shape[1])
        left = outcomes - where @ np.linalg.solve(gram, where.T @ outcomes)
        reward, ending, moved = (where * own[:, None] for own in left.T[:3])
        return np.hstack([reward, ending], dtype=np.float32), np.hstack(
            [moved, left[:, 3:]], dtype=np.float32
        )


def bears_on(readings: Array, effects: Array, starts: Array | None = None) -> Array:
    """Flags the inputs whose readings, or their distances from the mean, go together with any of the effects.

    Args:
        readings: (lags, n, c), at each of n steps and at some steps before it.
        effects: (n, f), from `Outcomes.unexplained`.
        starts: where each independent group of the steps begins. By default every step is one.
    """
    if not readings.shape[2]:
        return np.zeros(0, bool)
    readings = _standardised(readings.transpose(0, 2, 1).astype(float), 2)
    readings = np.concatenate([readings, _standardised(np.abs(readings[:1]), 2)], dtype=np.float32)
    if starts is None:
        return _depends(readings, effects, BEARING.sure)
    groups = zip(np.split(readings, starts[1:], 2), np.split(effects, starts[1:]), strict=True)
    total, squares = np.zeros((2, *readings.shape[:2], effects.shape[1]))
    for own_readings, own_effects in groups:
        score = own_readings @ own_effects
        total, squares = total + score, squares + np.square(score)
    return np.asarray((np.abs(total) > BEARING.sure * np.sqrt(squares)).any((0, 2)))


def _innovations(steps: Steps, inputs: Array) -> Array:
    """(2, c, n): of each input's change, and of its size. With few values, of whether it changed."""
    earlier, before, after = (
        rows.T[inputs].astype(float) for rows in (steps.earlier, steps.before, steps.after)
    )
    changed = before != after
    # An action that draws new noise does not choose it, so there the steps without a change are left out.
    counted = changed | ~is_redrawn(before, after)[:, None]
    past = np.stack([before, before - earlier, before != earlier, np.broadcast_to(steps.level, before.shape)])
    past = np.stack([*_standardised(past, 2), np.ones_like(before)], 1) * counted[:, None]
    inverse = np.linalg.pinv(past @ past.transpose(0, 2, 1), 1e-12, hermitian=True)

    def unpredicted(target: Array, magnitude: Array) -> Array:
        target = (target * counted)[..., None]
        left = (target - past.transpose(0, 2, 1) @ (inverse @ (past @ target)))[..., 0]
        left[left.std(1) <= _ROUNDING * magnitude] = 0
        return np.asarray(left / (np.abs(left).max(1, keepdims=True) + _TINY))

    change = unpredicted(after - before, np.abs(after).max(1))
    continuous = _is_continuous(before, after)
    size = unpredicted(np.where(continuous[:, None], np.abs(change), changed), np.ones(len(inputs)))
    innovations = np.stack([change, size], dtype=np.float32)
    innovations[:, follows_level(after, steps.level)] = 0
    return innovations


def count_values(readings: Array) -> Array:
    """How many distinct readings each input has, of (c, n)."""
    return np.asarray(1 + (np.diff(np.sort(readings)) != 0).sum(1))


def _is_continuous(before: Array, after: Array) -> Array:
    return np.asarray(count_values(after) > INFLUENCE.continuous * (before != after).sum(1))


def is_redrawn(before: Array, after: Array) -> Array:
    """Flags the inputs, (c, n), that take a new random number whenever they change, as a noisy TV does."""
    forgets = np.abs(correlation(before, after, before != after)) < INFLUENCE.redrawn
    return np.asarray(_is_continuous(before, after) & forgets)


def follows_level(readings: Array, level: Array) -> Array:
    """Flags the inputs, (c, n), that have one value at each level, whatever the episode."""
    order = np.argsort(level, kind="stable")
    again = np.diff(level[order]) == 0
    if again.sum() < INFLUENCE.fewest_repeats:
        return np.zeros(len(readings), bool)
    return np.asarray((readings[:, order[1:][again]] == readings[:, order[:-1][again]]).all(1))


def _depends(innovations: Array, causes: Array, sure: float) -> Array:
    """Score tests of each input's innovations, against each of the causes, (n, f), and all at once."""
    causes = _standardised(causes[:, np.ptp(causes, axis=0) > 0].astype(float), 0)
    if not causes.shape[1]:
        return np.zeros(innovations.shape[1], bool)

    def squared_scores(columns: Array) -> Array:
        """Each is χ² with one degree of freedom under independence, whatever the innovations' variances."""
        columns = columns.astype(np.float32)
        variances = np.square(innovations) @ np.square(columns)
        return np.asarray(np.square(innovations @ columns) / (variances + _TINY))

    variances, directions = np.linalg.eigh(causes.T @ causes)
    uncorrelated = causes @ directions[:, variances > 1e-6 * variances[-1]]
    # The cube root of a mean of χ² is close to normal (Wilson and Hilferty).
    spread = 2 / (9 * uncorrelated.shape[1])
    together = (np.cbrt(squared_scores(uncorrelated).mean(2)) - 1 + spread) / spread**0.5
    alone = np.sqrt(squared_scores(causes).max(2))
    return np.asarray((np.maximum(alone, together) > sure).any(0))


def _is_driven(steps: Steps, inputs: Array, causes: Array) -> Array:
    """At a steady speed a position's own past predicts it well, so its innovations show little."""
    change = _standardised((steps.after - steps.before)[:, inputs].astype(float), 0)
    known = _standardised(steps.before[:, causes].astype(float), 0)
    explained = known @ np.linalg.lstsq(known, change, rcond=None)[0]
    return np.asarray(np.square(explained).mean(0) > INFLUENCE.driven)


def _cause_features(steps: Steps, chosen: Array, rng: np.random.Generator) -> Array:
    """Features of the influenced inputs, of their changes and of the actions, (n, f)."""
    before = steps.before[:, chosen].astype(float)
    change = steps.after[:, chosen] - before
    plain = _standardised(np.hstack([before, change, steps.actions]), 0)
    moved = change != 0
    return np.column_stack([plain, _waves(plain, rng), np.abs(change), moved.any(1), moved.mean(1)])


def _waves(plain: Array, rng: np.random.Generator) -> Array:
    mix = rng.normal(size=(plain.shape[1], INFLUENCE.waves))
    mix *= rng.random(mix.shape) < INFLUENCE.causes_per_wave / len(mix)
    return np.asarray(np.sin(plain @ mix + rng.uniform(0, 2 * np.pi, INFLUENCE.waves)))


def _standardised(array: Array, axis: int) -> Array:
    centred = array - array.mean(axis, keepdims=True)
    return np.asarray(centred / (np.sqrt(np.square(centred).mean(axis, keepdims=True)) + _TINY))


def correlation(left: Array, right: Array, counted: Array | bool = True) -> Array:
    """Of each row of `left` with that of `right`, over the counted entries."""
    left, right = (
        (rows - rows.mean(1, float, keepdims=True, where=counted)) * counted for rows in (left, right)
    )
    return np.asarray((left * right).sum(1) / (np.sqrt((left**2).sum(1) * (right**2).sum(1)) + _TINY))
