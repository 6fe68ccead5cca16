"""Any action space as components: one for the joint actions if they are few, or else one for each part."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from numpy.typing import NDArray

from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.components import POINTS, Components, Meanings
from voql_torch.spaces.observations import leaves, pick

FEW_ACTIONS = 256
"""Up to this many joint actions each get a value of their own."""
MOST_JOINT = 4096
"""The most joint actions that can be listed, as a table or a linear class needs."""
MOST_VALUES = 16_384
"""The limit on the number of components times the choices of the largest."""
GRID_BINS = 3
"""Where a real component must be a grid and `action_bins` is not given, it takes this many values."""
MASK_KEYS = ("action_mask", "action_masks")
Mask = NDArray[np.bool_]
Code = Any
"""An action as the learner has it: see `Components`."""


class Interval(NamedTuple):
    """A real component's bounds."""

    low: float
    high: float


class Actions:
    """Turns the learner's codes into the environment's actions, and back.

    Args:
        bins: how many evenly spaced values, bounds included, each real component takes. None keeps it real.
        most_joint: up to this many joint actions are enumerated, with the last component changing fastest.

    Attributes:
        axes: each component's choices or `Interval`, in the order of the space.
        order: for each of the learner's components, its place among `axes`.
        count: the number of joint actions, or 0 if a component is real.
    """

    def __init__(self, space: spaces.Space[Any], bins: int | None, most_joint: int = FEW_ACTIONS) -> None:
        self.space, self._warned = space, False
        self.axes: list[Sequence[Any]] = []
        for _, leaf in leaves(space):
            for axis in _axes(leaf, bins and min(bins, MOST_VALUES + 1)):
                self.axes.append(axis)
                if len(self.axes) > MOST_VALUES:
                    raise _too_many(space)
        real = [isinstance(axis, Interval) for axis in self.axes]
        self.order = sorted(range(len(real)), key=real.__getitem__)
        self._sizes = [len(axis) for axis in self.axes if not isinstance(axis, Interval)]
        self.count = 0 if any(real) else math.prod(self._sizes)
        joint = 0 < self.count <= most_joint
        self.components = Components((self.count,) if joint else tuple(self._sizes), sum(real))
        if math.prod(self.components.shape) > MOST_VALUES:
            raise _too_many(space)

    def __getitem__(self, code: Code) -> Any:
        """The action as the environment takes it: a Python int for Discrete, and otherwise a new array."""
        if isinstance(self.space, spaces.Discrete):
            return int(self.space.start) + code
        if self.components.joint:
            places: NDArray[Any] = _unravel(code, self._sizes)
        else:
            places = np.empty(len(self.axes))
            places[self.order] = code
        return _build(self.space, map(_value, self.axes, places.tolist()))

    def batch(self, codes: Sequence[Code]) -> Any:
        """The actions laid out as a vector environment takes them."""
        actions = [self[code] for code in codes]
        if isinstance(self.space, spaces.Discrete):
            return np.array(actions, dtype=self.space.dtype)
        empty: Any = create_empty_array(self.space, len(codes))
        return concatenate(self.space, actions, empty)

    def index(self, action: Any) -> Code:
        """An action's code. A real number is kept within its bounds or, on a grid, goes to the nearest."""
        try:
            values = [
                value for path, leaf in leaves(self.space) for value in _parts(leaf, pick(action, path))
            ]
            places = [_place(axis, value) for value, axis in zip(values, self.axes, strict=True)]
        except (TypeError, ValueError, LookupError) as error:
            raise VOQLError(f"the action {_one_line(action)} is not in {_one_line(self.space)}") from error
        if self.components.joint:
            return int(np.dot(places, _strides(self._sizes)))
        return np.array(places, np.float32)[self.order]

    def first_allowed(self, mask: Mask | None = None) -> Code:
        """Any code that the environment will accept."""
        if self.components.joint:
            return 0 if mask is None else int(mask.argmax())
        shape = self.components.shape
        return (np.zeros(shape[0]) if mask is None else mask.reshape(shape).argmax(1)).astype(np.float32)

    def meanings(self) -> Meanings:
        shape = (len(self.axes),) if self.space.shape is None else self.space.shape
        joint, (parts, choices) = self.components.joint, self.components.shape
        places = np.arange(len(self.axes)) if joint else np.argsort(self.order)
        grid = None if joint else self._grid()
        if any(isinstance(axis, _Choices) for axis in self.axes):
            return Meanings(None, places, shape, grid)
        numbers = [
            np.linspace(*axis, POINTS) if isinstance(axis, Interval) else np.array(axis) for axis in self.axes
        ]
        if joint:
            columns = zip(numbers, _unravel(np.arange(choices), self._sizes), strict=True)
            values = np.stack([own[chosen] for own, chosen in columns], 1)
        else:
            values = np.stack(
                [np.pad(numbers[i], (0, choices - len(numbers[i])), "edge") for i in self.order]
            )
        if values.dtype.kind == "f":
            values = values.astype(np.float64 if self.space.dtype == np.float64 else np.float32)
        return Meanings(values.reshape(parts, choices, -1), places, shape, grid)

    def _grid(self) -> NDArray[np.int64] | None:
        for bins in (GRID_BINS, 2):
            points = np.linspace(0, POINTS - 1, bins).astype(int)
            axes = [points if isinstance(axis, Interval) else np.arange(len(axis)) for axis in self.axes]
            if math.prod(sizes := [len(axis) for axis in axes]) <= MOST_JOINT:
                places = _unravel(np.arange(math.prod(sizes)), sizes)
                return np.stack([axes[i][places[i]] for i in self.order], 1)
        return None

    def mask(self, given: Any) -> Mask | None:
        """Which joint actions, or which choices of each component, are allowed. None is all.

        Takes the flags of each finite component, end to end or nested as the space is, or else one flag for
        each joint action. A mask that allows nothing, as at an episode's end, counts as none.
        """
        if given is None:
            return None
        try:
            flags = _flags(self.space, given)
        except (TypeError, ValueError, LookupError) as error:
            raise VOQLError(f"the action mask {_one_line(given)} is not made of flags, 1 or 0") from error
        if not self.components.joint:
            return self._by_component(flags)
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

    def _by_component(self, flags: Mask) -> Mask | None:
        if len(flags) != sum(self._sizes):
            raise VOQLError(
                f"an action mask has {len(flags)} entries, but {_one_line(self.space)} takes one for each "
                f"choice of each finite component, {sum(self._sizes)} in all"
            )
        mask = np.ones(self.components.shape, bool)
        for row, part in zip(mask, np.split(flags, np.cumsum(self._sizes, dtype=int))[:-1], strict=False):
            if not part.any():
                return None
            row[: len(part)], row[len(part) :] = part, part[-1]
        return None if mask.all() else mask.ravel()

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
        self.children = [Actions(child, bins, MOST_JOINT) for child in space.spaces]
        if not all(child.components.joint for child in self.children):
            raise VOQLError(f"each alternative of {_one_line(space)} may have {MOST_JOINT:,} actions at most")
        self.pairs = [(i, j) for i, child in enumerate(self.children) for j in range(child.count)]

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, place: Any) -> Any:
        i, j = self.pairs[place]
        return np.int64(i), self.children[i][j]


def _axes(space: spaces.Space[Any], bins: int | None) -> Iterator[Sequence[Any]]:
    if isinstance(space, spaces.Discrete):
        yield _whole_numbers(space.start, space.n)
    elif isinstance(space, spaces.MultiDiscrete):
        yield from map(_whole_numbers, space.start.flat, space.nvec.flat)
    elif isinstance(space, spaces.MultiBinary):
        yield from (range(2) for _ in range(math.prod(space.shape)))
    elif isinstance(space, spaces.OneOf):
        yield _Choices(space, bins or GRID_BINS)
    elif not isinstance(space, spaces.Box):
        raise VOQLError(
            f"{type(space).__name__} actions are not supported: map them to a finite space with a wrapper"
        )
    elif not space.is_bounded() or np.abs([space.low, space.high], dtype=float).max(initial=0) > 1e18:
        raise VOQLError(
            f"the actions {_one_line(space)} are unbounded: "
            "leave out ClipAction if that hides their bounds, or else give them finite ones with "
            "gymnasium.wrappers.TransformAction"
        )
    else:
        for low, high in zip(space.low.flat, space.high.flat, strict=True):
            if not np.issubdtype(space.dtype, np.floating):
                yield _whole_numbers(low, int(high) - int(low) + 1)
            elif bins is None and high > low:
                yield Interval(float(low), float(high))
            else:
                yield np.linspace(float(low), float(high), bins if bins and high > low else 1).tolist()


def _strides(sizes: Sequence[int]) -> NDArray[np.int64]:
    return math.prod(sizes) // np.cumprod(sizes)


def _unravel(codes: Any, sizes: Sequence[int]) -> NDArray[np.int64]:
    """`np.unravel_index`, which takes at most 64 components."""
    return (np.asarray(codes)[..., None] // _strides(sizes) % sizes).T


def _too_many(space: spaces.Space[Any]) -> VOQLError:
    return VOQLError(
        f"{_one_line(space)} has too many actions: its components times the choices of the largest, where a "
        f"real one counts {POINTS}, are above the limit of {MOST_VALUES:,}. Offer fewer with a wrapper"
    )


def _whole_numbers(start: Any, count: Any) -> range:
    return range(int(start), int(start) + min(int(count), MOST_VALUES + 1))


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


def _value(axis: Sequence[Any], place: float) -> Any:
    if isinstance(axis, Interval):
        return min(max(axis.low + (place + 1) / 2 * (axis.high - axis.low), axis.low), axis.high)
    return axis[int(place)]


def _place(axis: Sequence[Any], value: Any) -> float:
    if isinstance(axis, Interval):
        share = (float(np.asarray_chkfinite(value)) - axis.low) / (axis.high - axis.low)
        return min(max(2 * share - 1, -1), 1)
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
    if given is None and isinstance(space, spaces.Box):
        return np.zeros(0, bool)
    if isinstance(given, Mapping) and isinstance(space, spaces.Dict):
        parts = [(child, given.get(key)) for key, child in space.spaces.items()]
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
