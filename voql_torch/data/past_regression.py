"""Whether the past matters where observations are real numbers, and so never recur exactly.

The reward and the change of the observation are regressed on the present. The past matters if it predicts, on
episodes that were held out, much of what that leaves: a speed that is not observed, or a cue that has gone.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.spaces.layout import Layout


@dataclass(frozen=True)
class PastRegression:
    fewest_rows: int = 256
    most_rows: int = 1536
    """The test reads a sample of between these many steps."""
    most_inputs: int = 64
    """It is left out if more of an observation's entries vary."""
    random_features: int = 96
    """The present is read through this many random ReLU units, as well as linearly."""
    ridge: float = 1.0
    """Of every regression, on inputs with a variance of about 1."""
    motion: float = 0.5
    """The last step must explain this share of the variance of some entry's change, beyond the present."""
    unexplained_reward: float = 0.2
    """The reward is tested if the present leaves this share of its variance."""
    reward: float = 0.25
    """An earlier observation must then explain this share of what is left."""
    lags: int = 8
    """Those tried are the episode's first, and each of this many latest."""
    action_size: int = 6
    """An action is projected on at most this many numbers."""
    fewest_episodes: int = 8
    """Odd episodes are held out from even ones if there are this many,"""
    stretch: int = 32
    """and otherwise stretches of this many steps."""


PAST_REGRESSION = PastRegression()


def past_predicts(replay: Replay, layout: Layout, rng: np.random.Generator) -> bool:
    """`replay` has one row for each step."""
    test = PAST_REGRESSION
    if len(replay) < test.fewest_rows or not layout.low or layout.pictures:
        return False
    rows = rng.choice(len(replay), min(len(replay), test.most_rows), replace=False)
    regressions = _Regressions(replay, rows, rng)
    if not 0 < len(regressions.columns) <= test.most_inputs:
        return False
    return regressions.motion() >= test.motion or regressions.reward() >= test.reward


class _Regressions:
    def __init__(self, replay: Replay, rows: Array, rng: np.random.Generator) -> None:
        test = PAST_REGRESSION
        self.replay, self.rows, self.rng = replay, rows, rng
        self.first = np.append(0, replay.run_ends + 1)[replay.run[rows]]
        many = len(replay.run_ends) >= test.fewest_episodes
        self.odd = (replay.run[rows] if many else rows // test.stretch) % 2 == 1
        seen = replay.store.observations["row"][replay.observation[rows]]
        self.columns = np.flatnonzero(seen.max(0) > seen.min(0))
        seen = seen[:, self.columns].astype(float)
        self.centre, self.spread = seen.mean(0), seen.std(0)
        choices = int(replay.action.max()) + 1 if replay.action.ndim == 1 else replay.action.shape[1]
        few = choices <= test.action_size
        self.codes = np.eye(choices) if few else rng.standard_normal((choices, test.action_size))
        self._present: Array | None = None

    def motion(self) -> float:
        """The largest share of the variance of an entry's change that the step before adds to the present."""
        replay, now = self.replay, self._seen(self.replay.observation[self.rows])
        change = _standardised(self._seen(replay.next_observation[self.rows]) - now)
        before = np.maximum(self.rows - 1, self.first)
        last_step = _standardised(
            np.hstack([now - self._seen(replay.observation[before]), self._action(before)])
        )
        left = self._left(self._present_features(), change)
        return float(
            self._gain(left, self._left(np.hstack([self._present_features(), last_step]), change)).max()
        )

    def reward(self) -> float:
        """The largest share of the reward's unexplained variance that an earlier observation explains."""
        present = self._present_features()
        left = self._left(present, _standardised(self.replay.reward[self.rows, None]))
        if (variance := np.square(left).mean()) < PAST_REGRESSION.unexplained_reward:
            return 0.0
        # A cue may be asked for at only a few places, which the size of the errors shows.
        doubt = (np.abs(left) - self._left(present, np.abs(left))).clip(0)
        action = np.column_stack([_standardised(self._action(self.rows)), np.ones(len(left))]) * doubt
        gains = []
        for earlier in self._earlier():
            features = (self._seen(self.replay.observation[earlier])[:, :, None] * action[:, None]).reshape(
                len(left), -1
            )
            gains.append(self._gain(left, self._left(features, left))[0] / variance)
        return float(max(gains))

    def _earlier(self) -> Iterator[Array]:
        yield self.first
        for lag in range(1, PAST_REGRESSION.lags + 1):
            yield np.maximum(self.rows - lag, self.first)

    def _present_features(self) -> Array:
        if self._present is None:
            now = self._seen(self.replay.observation[self.rows])
            plain = np.column_stack([now, _standardised(self._action(self.rows)), np.ones(len(now))])
            mix = self.rng.standard_normal((plain.shape[1], PAST_REGRESSION.random_features))
            self._present = np.hstack([plain, np.maximum(plain @ mix / plain.shape[1] ** 0.5, 0)])
        return self._present

    def _seen(self, observations: Array) -> Array:
        rows = self.replay.store.observations["row"][np.ix_(observations, self.columns)]
        return np.asarray((rows - self.centre) / self.spread)

    def _action(self, rows: Array) -> Array:
        action = self.replay.action[rows]
        return np.asarray(self.codes[action] if action.ndim == 1 else action @ self.codes)

    def _left(self, features: Array, targets: Array) -> Array:
        """The errors of ridge regressions, each on the half of the rows that it was not fitted on."""
        errors, ridge = np.empty_like(targets), PAST_REGRESSION.ridge * np.eye(features.shape[1])
        for half in (self.odd, ~self.odd):
            own = features[half]
            weight = np.linalg.solve(own.T @ own + ridge, own.T @ targets[half])
            errors[~half] = targets[~half] - features[~half] @ weight
        return errors

    def _gain(self, before: Array, after: Array) -> Array:
        """How far each column's mean squared error has fallen, in the half where it fell less."""
        fall = np.square(before) - np.square(after)
        # A fit that is worse than none must not make the other look good.
        most = 1 - np.square(after)
        halves = (self.odd, ~self.odd)
        return np.min([part[half].sum(0) / max(1, half.sum()) for part in (fall, most) for half in halves], 0)


def _standardised(columns: Array) -> Array:
    spread = columns.std(0)
    return np.asarray((columns - columns.mean(0)) / np.where(spread > 1e-9, spread, np.inf))
