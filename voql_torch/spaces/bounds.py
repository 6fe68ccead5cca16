"""Lets an agent play in an environment whose boxes have other bounds than those it was made for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.errors import warn
from voql_torch.spaces.observations import leaves

Bounds = list[dict[str, Any]]
_FAR = 0.5
"""A bound that has moved by this share of its range suggests other units."""
_UNBOUNDED = 1e30


def bounds_of(space: spaces.Space[Any]) -> Bounds:
    """The bounds of each Box in the space, as a checkpoint holds them."""

    def compact(bound: Any) -> Any:
        values = bound.astype(float).ravel()
        return values[:1] if (values == values[:1]).all() else values

    boxes = [leaf for _, leaf in leaves(space) if isinstance(leaf, spaces.Box)]
    return [
        {
            "low": compact(box.low),
            "high": compact(box.high),
            "shape": list(box.shape),
            "dtype": box.dtype.name,
        }
        for box in boxes
    ]


def with_bounds(space: spaces.Space[Any], bounds: Bounds, kind: str) -> spaces.Space[Any]:
    """`space` with the agent's bounds on each Box that can take them.

    Args:
        kind: "observation", "action", or "normalised" for observations that are normalised before the agent
            sees them, so that neither their bounds nor their dtype matter.
    """
    if kind == "normalised" and not isinstance(space, spaces.Box) and space.shape is not None:
        space = spaces.Box(-np.inf, np.inf, space.shape)
    return _rebuilt(space, iter(bounds), kind)


def _rebuilt(space: spaces.Space[Any], bounds: Iterator[dict[str, Any]], kind: str) -> spaces.Space[Any]:
    if isinstance(space, spaces.Dict):
        return spaces.Dict([(key, _rebuilt(child, bounds, kind)) for key, child in space.spaces.items()])
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple([_rebuilt(child, bounds, kind) for child in space.spaces])
    if not isinstance(space, spaces.Box) or (own := next(bounds, None)) is None:
        return space
    dtype = np.dtype(own["dtype"])
    same_numbers = dtype == space.dtype or dtype.kind == "f" == space.dtype.kind
    if tuple(own["shape"]) != space.shape or not (same_numbers or kind == "normalised"):
        return space
    low, high = (np.resize(own[end], space.shape).astype(dtype) for end in ("low", "high"))
    if kind == "action" and ((low < space.low).any() or (high > space.high).any()):
        return space
    old, new = np.array([low, high], float), np.array([space.low, space.high], float)
    bounded = (np.abs(old) < _UNBOUNDED).all(0) & (np.abs(new) < _UNBOUNDED).all(0)
    old, new = old[:, bounded], new[:, bounded]
    if (same_numbers or kind != "normalised") and (np.abs(new - old) > _FAR * (old[1] - old[0])).any():
        warn(f"this environment's {kind} bounds are far from the agent's: check that the units are the same")
    return spaces.Box(low, high, space.shape, dtype.type)
