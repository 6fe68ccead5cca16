"""`predict`: the deployed policy's actions, with each episode's level and memory carried in `state`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from voql_torch.acting.policy import Policy
from voql_torch.environments.task import Task
from voql_torch.errors import VOQLError
from voql_torch.experience.store import Array
from voql_torch.spaces.batches import each_mask, read_batch

TEMPERATURE = 0.01
"""Sampled actions follow a softmax at this share of the range of returns."""
REMEMBERED = 4096
"""Repeats are counted for this many observations. Each step copies the counts, so they must not grow on."""


class Progress(NamedTuple):
    """One episode so far."""

    level: int
    repeats: dict[bytes, Array]
    """For each observation, how often each action was taken."""
    history: Tensor | None = None
    """The policy's memory. None is no past."""


State = tuple[Progress, ...]


def encode(task: Task, observation: Any, levels: Any = 0) -> Array:
    """The rows of one observation or of a batch, (n, row length)."""
    return _rows(task, read_batch(task.observation_space, observation)[0], levels)


def _rows(task: Task, singles: list[Any], levels: Any) -> Array:
    try:
        pairs = zip(singles, np.broadcast_to(levels, len(singles)).tolist(), strict=True)
        return np.stack([task.encoder(single, level) for single, level in pairs])
    except (ValueError, LookupError) as error:
        raise VOQLError(f"the observation cannot be used: {error}") from error


def predict(
    policy: Policy,
    task: Task,
    observation: Any,
    state: State | None,
    episode_start: Any,
    masks: Any,
    rng: np.random.Generator | None,
) -> tuple[Any, State]:
    """Greedy actions, or sampled ones if there is an `rng`."""
    singles, batched = read_batch(task.observation_space, observation)
    count = len(singles)
    starts = np.ravel(False if episode_start is None else episode_start)
    if len(starts) not in (1, count):
        raise VOQLError(f"episode_start is for {len(starts)} observations, and there are {count}")
    if state is not None and len(state) != count and not starts.all():
        raise VOQLError(f"state is for {len(state)} observations, and there are {count}")
    starts = np.broadcast_to(starts, count)
    episodes = [Progress(0, {}) if state is None or starts[i] else state[i] for i in range(count)]
    levels = [episode.level for episode in episodes]
    rows, device = _rows(task, singles, levels), policy.span.device
    inputs, no_past = torch.as_tensor(rows, device=device), torch.zeros(policy.history_size, device=device)
    # Training may have replaced the policy since the last step, by one that has a memory.
    pasts = [episode.history for episode in episodes]
    history = torch.stack(
        [no_past if past is None or past.shape != no_past.shape else past for past in pasts]
    )
    with torch.no_grad():
        outputs = policy.values_and_penalties(inputs, torch.tensor(levels, device=device), history)
    values, penalties = (output.cpu().numpy().astype(float) for output in outputs)
    if rng is not None:
        values += TEMPERATURE * rng.gumbel(size=values.shape)
    masks = map(task.actions.mask_at, singles, each_mask(masks, count) if batched else [masks])

    indices, new, counted = [], [], []
    for episode, row, value, penalty, mask in zip(episodes, rows, values, penalties, masks, strict=True):
        if mask is not None:
            value[~mask] = -np.inf
        counts = episode.repeats.get(key := row.tobytes(), 0)
        indices.append(int((value - penalty * counts).argmax()))
        new.append(key not in episode.repeats)
        counted.append(episode.repeats | {key: counts + (np.arange(len(value)) == indices[-1])})
        if len(counted[-1]) > REMEMBERED:
            del counted[-1][next(iter(counted[-1]))]
    history = policy.remember(history, inputs, *(torch.tensor(x, device=device) for x in (indices, new)))
    after = tuple(map(Progress, [level + 1 for level in levels], counted, history))
    return task.actions.batch(indices) if batched else task.actions[indices[0]], after
