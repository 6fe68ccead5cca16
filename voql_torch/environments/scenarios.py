"""Notices a task that takes its scenarios in turn, and goes back to the first whenever it gets a seed."""

import numbers
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from voql_torch.environments.normalisation import frozen, statistics_of
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import warn


@dataclass(frozen=True)
class _Probe:
    turns: int = 3
    """How many resets without a seed follow each one with a seed."""
    rounds: int = 16
    """How many seeds must agree. Chance then fools it less than once in 10⁷ times for each number."""


_PROBE = _Probe()


def goes_in_turn(envs: Environments, task: Task) -> bool:
    """Whether a start depends on how many resets have passed since the seed. If so, it warns.

    That is so if some number of the observation or of `info` keeps apart from its values one turn earlier,
    whatever the seed. Most tasks are cleared in a round or a few.
    """
    rounds: list[NDArray[np.float64]] = []
    with frozen(statistics_of(envs, task), envs):
        for seed in range(_PROBE.rounds):
            try:
                seeds = [seed * envs.count] + [None] * _PROBE.turns
                starts = np.array([*rounds, [_start(envs, task, own) for own in seeds]])
            except Exception:
                # Playing meets the same error, and can say where. Or else `info` has changed its keys.
                return False
            rounds = list(starts)
            earlier, later = starts[:, 1:-1], starts[:, 2:]
            if not ((later < earlier.min(0)) | (later > earlier.max(0))).all(0).any():
                return False
    warn(
        "the environment takes its scenarios in turn, and a seed sends it back to the first: it is now "
        "seeded only once. Set seed_once=True (--seed-once) to say so from the start"
    )
    return True


def _start(envs: Environments, task: Task, seed: int | None) -> NDArray[np.float64]:
    observation, info = envs.reset(seed, task.actions)
    own = envs.info_of(info, 0)
    values = [own[key] for key in sorted(own, key=str)]
    labels = [zlib.crc32(value.encode(errors="replace")) for value in values if isinstance(value, str)]
    counts = [int(value) for value in values if isinstance(value, numbers.Integral)]
    return np.concatenate([task.encoder(envs.split(observation)[0], 0), labels, counts], dtype=float)
