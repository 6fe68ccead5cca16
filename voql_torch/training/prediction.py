"""`predict` and `uncertainty`, with each episode's level and memory carried in `state`."""

from typing import Any

import numpy as np

from voql_torch.agent.greedy import Progress, play
from voql_torch.agent.learner import Learner
from voql_torch.agent.policy import Policy
from voql_torch.agent.uncertainty import Uncertainty, assess
from voql_torch.data import store
from voql_torch.data.store import Array
from voql_torch.environments.task import Task
from voql_torch.errors import VOQLError
from voql_torch.spaces.batches import each_mask, read_batch
from voql_torch.spaces.hashing import key_of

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
    episodes, states, batched = _read(task, observation, state, episode_start, masks)
    codes, after = play(policy, episodes, states, rng)
    return task.actions.batch(codes) if batched else task.actions[codes[0]], tuple(after)


def uncertainty(
    learner: Learner, task: Task, observation: Any, state: State | None, masks: Any
) -> Uncertainty:
    """See `VOQL.uncertainty`."""
    carried = isinstance(state, tuple | list) and all(isinstance(own, Progress) for own in state)
    if not (state is None or carried):
        raise VOQLError(
            f"state must be None or the state that predict returned, not this {type(state).__name__}"
        )
    episodes, states, batched = _read(task, observation, state, None, masks)
    found = assess(learner.estimators.current(), learner.policy, episodes, states)
    return Uncertainty(*(found.T if batched else found[0].tolist()))


def _read(
    task: Task, observation: Any, state: State | None, episode_start: Any, masks: Any
) -> tuple[list[Progress], list[store.State], bool]:
    """Each episode so far and where it stands, and whether they came as a batch."""
    singles, batched = read_batch(task.observation_space, observation)
    count = len(singles)
    starts = np.ravel(False if episode_start is None else episode_start)
    if len(starts) not in (1, count):
        raise VOQLError(f"episode_start is for {len(starts)} observations, and there are {count}")
    if state is not None and len(state) != count and not starts.all():
        raise VOQLError(f"state is for {len(state)} observations, and there are {count}")
    starts = np.broadcast_to(starts, count)
    episodes = [Progress() if state is None or starts[i] else state[i] for i in range(count)]
    rows, everything = _rows(task, singles, [e.level for e in episodes]), np.ones(task.problem.actions, bool)
    masks = map(task.actions.mask_at, singles, each_mask(masks, count) if batched else [masks])
    states = [
        store.State(row, key_of(row), everything if m is None else m)
        for row, m in zip(rows, masks, strict=True)
    ]
    return episodes, states, batched
