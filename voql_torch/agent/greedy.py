"""Plays a policy, with masks, action repeat and the repeat penalty. Trials and `predict` both use it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from voql_torch.agent.policy import Policy
from voql_torch.data.store import Array, State
from voql_torch.features import recording
from voql_torch.spaces.actions import Code

MOST_COUNTED = 4096
"""Repeats are counted for this many of an episode's latest distinct states."""
TEMPERATURE = 0.01
"""Sampled actions follow a softmax at this share of the range of returns."""


class Progress(NamedTuple):
    """One episode so far."""

    level: int = 0
    repeats: dict[int, Any] = {}  # noqa: RUF012
    """For each state's key, how often each action was taken. It is copied, and never changed."""
    history: Array | None = None
    """The policy's memory. None is no past."""
    choices: Any = None
    mask: Any = None
    """Each component's last choice, and the mask that it was made under."""

    def past(self, size: int) -> Array:
        """The memory for a policy whose history has this length.

        Training may have replaced the policy since the last step, by one that has a memory.
        """
        if self.history is None or self.history.shape != (size,):
            return np.zeros(size, np.float32)
        return self.history


def play(
    policy: Policy,
    episodes: Sequence[Progress],
    states: Sequence[State],
    rng: np.random.Generator | None = None,
) -> tuple[list[Code], list[Progress]]:
    """An action for each episode, and the episode after it. With an `rng` the actions are sampled."""
    history_size, held = policy.history_size, int(policy.held)
    pasts = [episode.past(history_size) for episode in episodes]
    device, recordable = policy.span.device, policy.features.recordable
    rows, carry = np.array([state.row for state in states]), np.array(pasts)
    levels = np.array([episode.level for episode in episodes])
    sameness = policy.sameness
    keys = [sameness.key(state.row, state.key) for state in states]
    places = policy.index.find_known(rows, keys)
    values = recording.run(policy.values_at, [rows, places, levels, carry], device, recordable)
    penalties = policy.penalty.cpu().numpy()[places]

    choices, counted, new = [], [], []
    for episode, state, key, value, penalty in zip(episodes, states, keys, values, penalties, strict=True):
        # A task that never ends counts its repeats afresh at each horizon.
        repeats = episode.repeats if episode.level % policy.horizon else {}
        counts = repeats.get(key, 0)
        scores = np.where(state.mask, value - penalty * np.float64(counts), -np.inf)
        if rng is not None:
            scores += TEMPERATURE * rng.gumbel(size=scores.shape)
        choices.append(scores.reshape(policy.components.shape).argmax(1))
        if episode.level % held and np.array_equal(episode.mask, state.mask):
            choices[-1] = episode.choices
        new.append(key not in repeats)
        taken = np.arange(len(scores)) == choices[-1][0] if policy.components.joint else 0
        counted.append(repeats | {key: counts + taken})
        if len(repeats) >= MOST_COUNTED:
            del counted[-1][next(iter(repeats))]  # Each step copies the counts, so they must not grow on.

    chosen = np.array(choices)
    if policy.components.joint:
        codes: list[Code] = chosen[:, 0].tolist()
    else:
        codes = list(policy.codes.cpu().numpy()[np.arange(chosen.shape[1]), chosen])
    if history_size:
        pasts = list(
            recording.run(policy.carry_after, [rows, carry, chosen, np.array(new)], device, recordable)
        )
    levels_after, masks = (episode.level + 1 for episode in episodes), (state.mask for state in states)
    return codes, list(map(Progress, levels_after, counted, pasts, choices, masks))
