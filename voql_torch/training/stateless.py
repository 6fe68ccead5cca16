"""Notices a caller who drops `predict`'s state where it would have changed the action."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from voql_torch.data.store import Store
from voql_torch.errors import VOQLError, warn

_MOST_CHECKS = 2000
"""Each check costs two more predictions, so the checks stop after this many."""


@dataclass(frozen=True)
class _OneStepEpisodes:
    """After an episode of one step, a caller who does keep the state passes None twice in a row."""

    recent: int = 100
    """They are counted among this many of the latest episodes."""
    common: float = 0.1
    """From this share on, no number of calls without a state proves anything."""
    calls: int = 4
    """Below that share, it takes this many in a row."""


_ONE_STEP = _OneStepEpisodes()


class StateWatch:
    """Carries the state that the caller drops, and warns once if the two would act differently."""

    def __init__(self, horizon: int, store: Store) -> None:
        # The watch cannot see an episode end, so it begins afresh well before the horizon.
        self._span = max(2, horizon // 2) if horizon > 1 else 0
        self._state: Any = None
        self._store = store
        self._calls = self._stateless = self._checks = self._version = 0

    def see(self, state: Any, episode_start: Any, version: int, greedy: Callable[[Any], Any]) -> None:
        """Call with each `predict`. `greedy` repeats it from a state, and `version` names the policy."""
        if state is not None or (episode_start is not None and np.any(np.asarray(episode_start))):
            self._calls = self._stateless = 0
            return
        self._stateless += 1
        if not self._span or self._checks >= _MOST_CHECKS:
            return
        if version != self._version or self._calls > self._span:
            self._calls, self._version = 0, version
        self._calls, self._checks = self._calls + 1, self._checks + 1
        action, fresh = greedy(None)
        if self._calls == 1:
            self._state = fresh
            return
        try:
            carried, self._state = greedy(self._state)
        except VOQLError:
            self._calls = 0  # A batch of another size is no next step.
            return
        if not _equal(action, carried) and not self._may_all_be_starts():
            self._checks = _MOST_CHECKS
            warn(
                "predict is being called without its state, and would act differently with it: write "
                "`action, state = agent.predict(observation, state)`. If each call does begin an episode, "
                "pass episode_start=True"
            )

    def _may_all_be_starts(self) -> bool:
        steps = self._store.steps
        short = steps["level"][steps["last"]][-_ONE_STEP.recent :] == 0
        if not len(short) or short.mean() >= _ONE_STEP.common:
            return True
        return bool(short.any()) and self._stateless < _ONE_STEP.calls


def _equal(left: Any, right: Any) -> bool:
    if isinstance(left, dict):
        return all(_equal(left[key], right[key]) for key in left)
    if isinstance(left, tuple):
        return all(map(_equal, left, right))
    return np.array_equal(left, right)
