"""Every finite action space, and a grid over a bounded Box, as the indices 0 … A − 1."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from numpy.typing import NDArray

from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.observations import leaves, pick

MAX_ACTIONS = 4096
MASK_KEYS = ("action_mask", "action_masks")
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
            for axis in _axes(leaf, min(bins, MAX_ACTIONS + 1)):
                self.count *= len(axis)
                if self.count > MAX_ACTIONS:
                    raise VOQLError(
                        f"{_one_line(space)} has more joint actions than the limit of {MAX_ACTIONS:,}: "
                        "offer fewer with a wrapper or, for a Box, lower action_bins"
                    )
                self._axes.append(axis)
        self._sizes, self._warned = [len(axis) for axis in self._axes], False

    def __getitem__(self, index: int) -> Any:
        """The action as the environment takes it: a Python int for Discrete, and otherwise a new array."""
        if isinstance(self.space, spaces.Discrete):
            return int(self.space.start) + index
        values = []
        for axis in reversed(self._axes):
            index, place = divmod(index, len(axis))
            values.append(axis[place])
        return _build(self.space, reversed(values))

    def batch(self, indices: Sequence[int]) -> Any:
        """The actions laid out as a vector environment takes them."""
        actions = [self[i] for i in indices]
        if isinstance(self.space, spaces.Discrete):
            return np.array(actions, dtype=self.space.dtype)
        empty: Any = create_empty_array(self.space, len(indices))
        return concatenate(self.space, actions, empty)

    def index(self, action: Any) -> int:
        """The index of an action, or for a real Box of the nearest on the grid."""
        index = 0
        try:
            values = [
                value for path, leaf in leaves(self.space) for value in _parts(leaf, pick(action, path))
            ]
            for value, axis in zip(values, self._axes, strict=True):
                index = index * len(axis) + _place(axis, value)
        except (TypeError, ValueError, LookupError) as error:
            raise VOQLError(f"the action {_one_line(action)} is not in {_one_line(self.space)}") from error
        return index

    def mask(self, given: Any) -> Mask | None:
        """Which joint actions are allowed, or None for all.

        Takes the flags of each component, end to end or nested as the space is, or else one flag for each
        joint action. A mask that allows nothing, as at an episode's end, counts as none.
        """
        if given is None:
            return None
        try:
            flags = _flags(self.space, given)
        except (TypeError, ValueError, LookupError) as error:
            raise VOQLError(f"the action mask {_one_line(given)} is not made of flags, 1 or 0") from error
        if len(self._sizes) > 1 and len(flags) == sum(self._sizes):
            parts = np.split(flags, np.cumsum(self._sizes)[:-1])
            combined = reduce(lambda left, right: np.logical_and.outer(left, right).ravel(), parts)
            two_ways = len(flags) == self.count and not _is_nested(given)
            flags = self._either(flags, combined) if two_ways else combined
        elif len(flags) != self.count:
            raise VOQLError(
                f"an action mask has {len(flags)} entries, "
                f"but {_one_line(self.space)} has {self.count} actions"
            )
        return flags if 0 < np.count_nonzero(flags) < self.count else None

    def mask_at(self, observation: Any, given: Any) -> Mask | None:
        """`mask` of the one given or, without one, of that in a Dict observation."""
        if given is not None or not isinstance(observation, Mapping):
            return self.mask(given)
        key = next((key for key in MASK_KEYS if key in observation), None)
        try:
            return None if key is None else self.mask(observation[key])
        except VOQLError as error:
            if not self._warned:
                self._warned = True
                warn(f"observation[{key!r}] is not used as a mask: {error}")
            return None

    def _either(self, joint: Mask, by_component: Mask) -> Mask:
        """As Stable-Baselines3 reads it, by component, unless that would allow nothing."""
        if not self._warned and not np.array_equal(joint, by_component):
            self._warned = True
            warn(
                f"a mask of {self.count} flags for {_one_line(self.space)} is ambiguous. It is read as each "
                "component's flags, end to end, unless that allows nothing: give a tuple with a mask for "
                f"each component or, to mask joint actions, use Discrete({self.count})"
            )
        return by_component if by_component.any() else joint


class _Choices(Sequence[Any]):
    """The one axis of a OneOf: each action of each alternative, as (alternative, action)."""

    def __init__(self, space: "spaces.OneOf[Any]", bins: int) -> None:
        self.children = [Actions(child, bins) for child in space.spaces]
        self.pairs = [(i, j) for i, child in enumerate(self.children) for j in range(child.count)]

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, place: Any) -> Any:
        i, j = self.pairs[place]
        return np.int64(i), self.children[i][j]


def _axes(space: spaces.Space[Any], bins: int) -> Iterator[Sequence[Any]]:
    if isinstance(space, spaces.Discrete):
        yield _whole_numbers(space.start, space.n)
    elif isinstance(space, spaces.MultiDiscrete):
        yield from map(_whole_numbers, space.start.flat, space.nvec.flat)
    elif isinstance(space, spaces.MultiBinary):
        yield from (range(2) for _ in range(math.prod(space.shape)))
    elif isinstance(space, spaces.OneOf):
        yield _Choices(space, bins)
    elif not isinstance(space, spaces.Box):
        raise VOQLError(
            f"{type(space).__name__} actions are not supported: map them to a finite space with a wrapper"
        )
    elif not space.is_bounded() or np.abs([space.low, space.high], dtype=float).max(initial=0) > 1e18:
        raise VOQLError(
            f"the actions {_one_line(space)} are unbounded, and the limit is a grid of {MAX_ACTIONS:,} "
            "joint actions: give them finite bounds with gymnasium.wrappers.TransformAction"
        )
    else:
        for low, high in zip(space.low.flat, space.high.flat, strict=True):
            if np.issubdtype(space.dtype, np.floating):
                yield np.linspace(float(low), float(high), bins if high > low else 1).tolist()
            else:
                yield _whole_numbers(low, int(high) - int(low) + 1)


def _whole_numbers(start: Any, count: Any) -> range:
    return range(int(start), int(start) + min(int(count), MAX_ACTIONS + 1))


def _build(space: spaces.Space[Any], values: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _build(child, values) for key, child in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_build(child, values) for child in space.spaces)
    if isinstance(space, spaces.Discrete | spaces.OneOf):
        return next(values)
    shape = space.shape or ()
    return np.array([next(values) for _ in range(math.prod(shape))], dtype=space.dtype).reshape(shape)


def _parts(space: spaces.Space[Any], action: Any) -> list[Any]:
    if isinstance(space, spaces.OneOf):
        return [action]
    return np.reshape(np.asarray(action), math.prod(space.shape or ())).tolist()


def _place(axis: Sequence[Any], value: Any) -> int:
    if isinstance(axis, _Choices):
        return axis.pairs.index((value[0], axis.children[value[0]].index(value[1])))
    if isinstance(axis, range):
        return axis.index(value)
    return int(np.abs(np.subtract(axis, np.asarray_chkfinite(value))).argmin())


def _is_nested(given: Any) -> bool:
    return isinstance(given, Mapping) or (
        isinstance(given, tuple | list) and len(given) > 0 and not np.isscalar(given[0])
    )


def _flags(space: spaces.Space[Any] | None, given: Any) -> Mask:
    """A nested mask, end to end. A dict's parts go in the order of the space's keys."""
    parts: Any
    if isinstance(given, Mapping) and isinstance(space, spaces.Dict):
        parts = [(child, given[key]) for key, child in space.spaces.items()]
    elif isinstance(given, tuple | list) and _is_nested(given):
        children = space.spaces if isinstance(space, spaces.Tuple) else [None] * len(given)
        parts = zip(children, given, strict=True)
    else:
        flags = np.asarray(given)
        flags = np.array(flags.tolist()) if flags.dtype == object else flags
        # A mask to add to logits has 0 for what is allowed, and would be read the wrong way round.
        if flags.dtype.kind not in "biuf" or not flags.min(initial=0) >= 0:
            raise TypeError
        return flags.ravel() != 0
    return np.concatenate([_flags(child, part) for child, part in parts])


def _one_line(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 120 else f"{text[:120]} …"
