"""Tells one observation from a batch, in each layout that batches come in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.errors import VOQLError
from voql_torch.spaces.observations import leaves, pick, unbatch


@dataclass(frozen=True)
class One:
    """Marks an observation that would pass for a batch, as one with an extra leading axis does."""

    observation: Any


def as_one(space: spaces.Space[Any], observation: Any) -> Any:
    """What `read_batch` reads as this one observation."""
    return observation if _is_one(space, observation) else One(observation)


def read_batch(space: spaces.Space[Any], given: Any) -> tuple[list[Any], bool]:
    """Each observation, and whether they came as a batch.

    A batch is a list of observations, or has a leading axis on each part, as in a vector environment.
    """
    if isinstance(given, One):
        return [given.observation], False
    if _is_sequence(given) and not len(given) and space.shape is not None:
        raise VOQLError("the batch of observations is empty")
    if _is_list_of_observations(space, given):
        return list(given), True
    try:
        size = _leading_axis(space, given)
        return ([given], False) if size is None else ([unbatch(space, given, i) for i in range(size)], True)
    except (TypeError, ValueError, LookupError) as error:
        raise VOQLError(f"the observation does not fit the observation space: {error!r}") from error


def each_mask(masks: Any, count: int) -> Any:
    """A batch's action masks, from one for each observation or one for all."""
    if isinstance(masks, Mapping):
        parts = {key: each_mask(part, count) for key, part in masks.items()}
        return [{key: part[i] for key, part in parts.items()} for i in range(count)]
    if masks is None or np.isscalar(masks) or not len(masks):
        return [masks] * count
    if getattr(masks[0], "ndim", None) == 0 or np.isscalar(masks[0]):
        return [masks] * count
    if len(masks) != count:
        raise VOQLError(f"action_masks is for {len(masks)} observations, and there are {count}")
    return masks


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _is_one(space: spaces.Space[Any], value: Any) -> bool:
    """Whether it is nested and shaped as one observation is."""
    if isinstance(space, spaces.Dict):
        children = space.spaces.items()
        return isinstance(value, Mapping) and all(k in value and _is_one(s, value[k]) for k, s in children)
    if isinstance(space, spaces.Tuple):
        return _is_sequence(value) and len(value) == len(space) and all(map(_is_one, space.spaces, value))
    try:
        if space.shape is None:
            return isinstance(value, str) or space.contains(value)
        return np.shape(value) == space.shape
    except (TypeError, ValueError):
        return False


def _is_list_of_observations(space: spaces.Space[Any], given: Any) -> bool:
    """For a Dict or a Tuple. In any other space a list is a leading axis."""
    if not (isinstance(space, spaces.Dict | spaces.Tuple) and _is_sequence(given) and len(given)):
        return False
    if isinstance(space, spaces.Dict):
        return all(isinstance(item, Mapping) for item in given)
    if not all(_is_one(space, item) for item in given):
        return False
    if len(given) != len(space) or (len(given) == 1 == len(space) and not isinstance(given, tuple)):
        return True
    # As many observations as parts. A vector environment gives a tuple of arrays, or of tuples of texts.
    tuples = all(isinstance(item, tuple) for item in given)
    if isinstance(given, tuple) and (not tuples or all(part.shape is None for part in space.spaces)):
        return False
    if tuples and not isinstance(given, tuple):
        return True
    raise VOQLError(
        f"this batch reads both as {len(given)} observations and as the {len(given)} parts of the Tuple: "
        "give a list of tuples, or a tuple of arrays"
    )


def _leading_axis(space: spaces.Space[Any], given: Any) -> int | None:
    found = list(leaves(space))
    path, leaf = next((item for item in found if item[1].shape is not None), found[0])
    part = pick(given, path)
    if leaf.shape is not None:
        shape = np.shape(part)
        further = len(shape) > len(leaf.shape) + 1 and math.prod(shape[1:]) == math.prod(leaf.shape)
        return shape[0] if further or len(shape) == len(leaf.shape) + 1 else None
    # Texts, graphs and sequences come in a tuple.
    if isinstance(part, str) or not isinstance(part, tuple | list | np.ndarray) or not len(part):
        return None
    several = not leaf.contains(part) and (isinstance(part[0], str) or leaf.contains(part[0]))
    return len(part) if several else None
