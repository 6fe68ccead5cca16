"""Every finite action space, and a grid over a bounded Box, as the indices 0 … A − 1."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from numpy.typing import NDArray

from voql_torch.errors import VOQLError
from voql_torch.spaces.observations import leaves, pick

MAX_ACTIONS = 4096
Mask = NDArray[np.bool_]


class Actions:
    """Enumerates the joint actions, with the last component changing fastest.

    Args:
        bins: how many evenly spaced values, bounds included, each real component of a Box takes.
    """

    def __init__(self, space: spaces.Space[Any], bins: int) -> None:
        self.space = space
        self._axes: list[Sequence[Any]] = []
        self.count = 1
        for _, leaf in leaves(space):
            for axis in _axes(leaf, bins):
                self.count *= len(axis)
                if self.count > MAX_ACTIONS:
                    raise VOQLError(
                        f"{space} has more joint actions than the limit of {MAX_ACTIONS:,}: "
                        "offer fewer with a wrapper or, for a Box, lower action_bins"
                    )
                self._axes.append(axis)
        self._sizes = [len(axis) for axis in self._axes]

    def __getitem__(self, index: int) -> Any:
        """The action as the environment takes it: a Python int for Discrete, and otherwise a new array."""
        if isinstance(self.space, spaces.Discrete):
            return int(self.space.start) + index
        places = np.unravel_index(index, self._sizes)
        return _build(self.space, (axis[place] for axis, place in zip(self._axes, places, strict=True)))

    def batch(self, indices: Sequence[int]) -> Any:
        """The actions laid out as a vector environment takes them."""
        if isinstance(self.space, spaces.Discrete):
            return np.asarray(indices, dtype=self.space.dtype) + self.space.start
        return concatenate(
            self.space, [self[i] for i in indices], create_empty_array(self.space, len(indices))
        )

    def index(self, action: Any) -> int:
        """The index of an action, or for a real Box of the nearest on the grid."""
        places, axes = [], iter(self._axes)
        for path, leaf in leaves(self.space):
            values = np.ravel(pick(action, path))
            if len(values) != math.prod(leaf.shape or ()):
                raise VOQLError(f"the action {action!r} does not fit {self.space}")
            for value, axis in zip(values, axes, strict=False):
                distances = np.abs(np.asarray(axis, dtype=float) - value)
                if not distances.min() <= (0 if isinstance(axis, range) else np.finfo(float).max):
                    raise VOQLError(f"the action {action!r} is outside {self.space}")
                places.append(int(distances.argmin()))
        return int(np.ravel_multi_index(places, self._sizes))

    def mask(self, given: Any) -> Mask | None:
        """Which joint actions are allowed, or None for all.

        Takes one flag for each joint action, or the flags of each component, end to end or as a tuple.
        A mask that allows nothing, as at an episode's end, counts as none.
        """
        if given is None:
            return None
        by_component = isinstance(given, tuple) and np.ndim(given[0]) > 0
        flags = (np.concatenate([np.ravel(part) for part in given]) if by_component else np.ravel(given)) != 0
        if by_component or len(flags) != self.count:
            if len(flags) != sum(self._sizes):
                raise VOQLError(
                    f"an action mask has {len(flags)} entries, but {self.space} has {self.count} actions"
                )
            flags = reduce(np.logical_and.outer, np.split(flags, np.cumsum(self._sizes)[:-1])).ravel()
        return flags if flags.any() and not flags.all() else None


def _axes(space: spaces.Space[Any], bins: int) -> Iterator[Sequence[Any]]:
    if isinstance(space, spaces.Discrete):
        yield range(int(space.start), int(space.start) + int(space.n))
    elif isinstance(space, spaces.MultiDiscrete):
        yield from (
            range(int(s), int(s) + int(n)) for s, n in zip(space.start.flat, space.nvec.flat, strict=True)
        )
    elif isinstance(space, spaces.MultiBinary):
        yield from (range(2) for _ in range(math.prod(space.shape)))
    elif not isinstance(space, spaces.Box):
        raise VOQLError(
            f"{type(space).__name__} actions are not supported: map them to a finite space with a wrapper"
        )
    elif not space.is_bounded() or max(-float(space.low.min()), float(space.high.max())) > 1e18:
        raise VOQLError(
            f"the actions {space} are unbounded, and the limit is a grid of {MAX_ACTIONS:,} joint actions: "
            "give them finite bounds with gymnasium.wrappers.TransformAction"
        )
    else:
        for low, high in zip(space.low.flat, space.high.flat, strict=True):
            if np.issubdtype(space.dtype, np.floating):
                yield np.linspace(float(low), float(high), bins if high > low else 1).tolist()
            else:
                yield range(int(low), int(high) + 1)


def _build(space: spaces.Space[Any], values: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _build(child, values) for key, child in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_build(child, values) for child in space.spaces)
    if isinstance(space, spaces.Discrete):
        return int(next(values))
    shape = space.shape or ()
    return np.array([next(values) for _ in range(math.prod(shape))], dtype=space.dtype).reshape(shape)
