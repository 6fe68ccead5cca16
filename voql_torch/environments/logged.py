"""Reads a logged episode, in each layout that logs come in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError


@dataclass(frozen=True)
class Logged:
    """An episode of n steps, in the environment's own units."""

    observations: list[Any]
    masks: list[Any]
    """n + 1 of each. A mask may be None."""
    actions: list[Any]
    rewards: list[float]
    terminated: bool
    infos: list[Mapping[str, Any]] | None
    """What each of the n steps returned, if it was logged."""


def read_episode(
    envs: Environments,
    observations: Any,
    actions: Any,
    rewards: Any,
    terminated: Any,
    masks: Any = None,
    infos: Any = None,
) -> Logged:
    """Takes the arguments of `VOQL.add_episode`."""
    rewards = _listed("rewards", rewards)
    steps = len(rewards)
    observations = _each("observations", envs.observation_space, observations, steps + 1)
    actions = _each("actions", envs.action_space, actions, steps)
    if not len(observations) - 1 == len(actions) == steps > 0:
        raise VOQLError(
            f"an episode of n ≥ 1 steps has n + 1 observations, n actions and n rewards, "
            f"not {len(observations)}, {len(actions)} and {steps}"
        )
    try:
        numbers = np.array(rewards, float).reshape(steps).tolist()
    except (TypeError, ValueError) as error:
        raise VOQLError(f"each reward must be one number: {error}") from error
    infos = _infos(infos, steps)
    if masks is None:
        masks = [info.get("action_mask") for info in infos or [{}] * (steps + 1)]
    masks = _each("action_masks", envs.action_space, masks, steps + 1)
    if len(masks) != steps + 1:
        raise VOQLError(f"{steps + 1} observations need as many action masks, not {len(masks)}")
    return Logged(observations, masks, actions, numbers, _terminated(terminated, steps), infos and infos[1:])


def _each(name: str, space: spaces.Space[Any] | None, given: Any, count: int) -> list[Any]:
    """One entry for each step, from a list of them or from a dict or a tuple of arrays."""
    if isinstance(given, Mapping):
        children = space.spaces if isinstance(space, spaces.Dict) else {}
        parts = {key: _each(f"{name}[{key!r}]", children.get(key), given[key], count) for key in given}
        if len({len(part) for part in parts.values()}) > 1:
            lengths = ", ".join(f"{key!r} has {len(part)}" for key, part in parts.items())
            raise VOQLError(f"the arrays in the dict of {name} must have one length, but {lengths}")
        return [dict(zip(parts, values, strict=True)) for values in zip(*parts.values(), strict=True)]
    entries = _listed(name, given)
    if isinstance(space, spaces.Tuple) and _is_by_part(space, given, count):
        columns = [_each(f"{name}[{i}]", space[i], part, count) for i, part in enumerate(entries)]
        if len({len(column) for column in columns}) > 1:
            lengths = ", ".join(str(len(column)) for column in columns)
            raise VOQLError(f"the arrays in the tuple of {name} must have one length, not {lengths}")
        return list(zip(*columns, strict=True))
    return entries


def _is_by_part(space: "spaces.Tuple[Any]", given: Any, count: int) -> bool:
    """With as many steps as parts, a list or a tuple of tuples holds steps, and a tuple of arrays parts."""
    if not isinstance(given, tuple | list) or len(given) != len(space):
        return False
    if len(given) == count and (isinstance(given, list) or any(part is None for part in given)):
        return False
    steps = all(isinstance(item, tuple) and len(item) == len(space) for item in given)
    return not steps or (len(given) != count and all(isinstance(part, spaces.Tuple) for part in space.spaces))


def _listed(name: str, given: Any) -> list[Any]:
    try:
        if isinstance(given, str | Mapping):
            raise TypeError
        return list(given)
    except TypeError:
        raise VOQLError(f"{name} must be a list or an array of the steps, not {given!r:.60}") from None


def _terminated(given: Any, steps: int) -> bool:
    try:
        flags = np.asarray(False if given is None else given).ravel()
    except ValueError:
        flags = np.zeros(0)
    if flags.dtype.kind not in "biuf" or len(flags) not in (1, steps) or not np.isin(flags, (0, 1)).all():
        raise VOQLError(f"terminated must be true or false, or a flag for each of the {steps} steps")
    if flags[:-1].any():
        raise VOQLError(
            f"terminated is true at step {flags.argmax() + 1} of {steps}: add one episode at a time"
        )
    return bool(flags[-1])


def _infos(given: Any, steps: int) -> list[Mapping[str, Any]] | None:
    """n + 1 of them, with that of `reset` first."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        return _columns(given, steps) if given else None
    infos: list[Any] = [{} if info is None else info for info in _listed("infos", given)]
    if len(infos) not in (steps, steps + 1):
        raise VOQLError(f"{steps} steps need as many infos, or one more for reset's, not {len(infos)}")
    if wrong := [info for info in infos if not isinstance(info, Mapping)]:
        raise VOQLError(f"each of the infos must be a dict, not {wrong[0]!r:.60}")
    return [{}, *infos][-steps - 1 :]


def _columns(given: Mapping[str, Any], steps: int) -> list[Any]:
    """From a dict of arrays. One with n rows is missing from the info of `reset`."""
    infos: list[dict[str, Any]] = [{} for _ in range(steps + 1)]
    for key, part in given.items():
        column = _columns(part, steps) if isinstance(part, Mapping) else _listed(f"infos[{key!r}]", part)
        if len(column) not in (steps, steps + 1):
            raise VOQLError(f"infos[{key!r}] has {len(column)} entries for {steps} steps")
        for info, value in zip(infos[-len(column) :], column, strict=True):
            info[key] = value
    return infos
