"""`Actions` in ONNX: from a mask to the choices that it allows, and from choices to the action."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from voql_torch.export.graph import Graph, Value, join
from voql_torch.export.observations import name_of
from voql_torch.spaces.actions import MASK_KEYS, Actions, Interval
from voql_torch.spaces.components import POINTS
from voql_torch.spaces.observations import Path, leaves


def mask_lengths(actions: Actions) -> list[int]:
    """A mask has a flag for each choice of each finite component, or for each joint action."""
    lengths = {sum(_sizes(actions)), actions.count if actions.components.joint else 0}
    return sorted(lengths - {0})


def mask_input(graph: Graph, actions: Actions) -> Value:
    """Declares `action_mask`, and gives what it allows, (n, P·M)."""
    lengths = mask_lengths(actions)
    meaning = f"True for what is allowed, in {' or '.join(map(str, lengths))} flags."
    flags = graph.input("action_mask", bool, lengths if len(lengths) == 1 else ["flags"], meaning)
    if len(lengths) == 1:
        return _allowed(actions, flags, lengths[0])
    width = flags.op("Shape", dtype=np.int64, start=1)
    numbers = flags.cast(np.float32).provided(
        width.equals(lengths[0]) | width.equals(lengths[1]), f"action_mask must have one of {lengths} flags"
    )
    padded = numbers.op("Pad", graph.constant([0, 0, 0, lengths[1]], np.int64)) > 0
    short, long = (_allowed(actions, padded.take(range(n), 1), n) & width.equals(n) for n in lengths)
    return short | long


def mask_in_observation(
    actions: Actions, space: spaces.Space[Any], inputs: Mapping[Path, Value]
) -> Value | None:
    """What the mask in a Dict observation allows, if there is one that fits."""
    key = next((key for key in MASK_KEYS if isinstance(space, spaces.Dict) and key in space.spaces), None)
    sizes = {path: math.prod(leaf.shape or ()) for path, leaf in leaves(space) if path[:1] == (key,)}
    if sum(sizes.values()) not in mask_lengths(actions) or not sizes.keys() <= inputs.keys():
        return None
    order = {(key, *path): i for i, (path, _) in enumerate(leaves(actions.space))}
    paths = sorted(sizes, key=lambda path: order.get(path, 0))
    numbers = join([inputs[path].shaped(sizes[path]).cast(np.float32) for path in paths])
    # Negative numbers are no flags, and count as no mask.
    return _allowed(actions, numbers > 0, sum(sizes.values())) | (numbers < 0).any(1)


def declare(actions: Actions, choices: Value) -> None:
    """An output for each part of the action, from each component's choice, (n, P)."""
    graph, sizes = choices.graph, _sizes(actions)
    if actions.components.joint:
        places = choices / [math.prod(sizes[i + 1 :]) for i in range(len(sizes))] % sizes
    else:
        places = choices.take(np.argsort(actions.order), 1)
    start = 0
    for path, leaf in leaves(actions.space):
        shape = leaf.shape or ()
        own = range(start, start := start + math.prod(shape))
        numbers = [_numbers(actions.axes[i]) for i in own]
        counts = np.array([len(axis) for axis in numbers], np.int64)
        # A component with fewer choices than the others repeats its last.
        chosen = places.take(own, 1).op("Min", counts - 1) + (counts.cumsum() - counts)
        action = graph.constant([number for axis in numbers for number in axis], leaf.dtype).take(chosen)
        meaning = f"For a {type(leaf).__name__} space, in the environment's units."
        graph.output(name_of("action", path), action.shaped(*shape), shape, meaning)


def _sizes(actions: Actions) -> list[int]:
    return [len(axis) for axis in actions.axes if not isinstance(axis, Interval)]


def _numbers(axis: Sequence[Any]) -> Sequence[Any]:
    return np.linspace(axis.low, axis.high, POINTS).tolist() if isinstance(axis, Interval) else axis


def _allowed(actions: Actions, flags: Value, length: int) -> Value:
    """`Actions.mask`, with all true in place of None."""
    sizes = np.array(_sizes(actions))
    firsts = sizes.cumsum() - sizes
    if not actions.components.joint:
        parts, choices = actions.components.shape
        places = np.zeros((parts, choices), np.int64)
        places[: len(sizes)] = firsts[:, None] + np.minimum(np.arange(choices), sizes[:, None] - 1)
        mask = flags.take(places, 1) | (np.arange(parts) >= len(sizes))[:, None]
        return mask.shaped(parts * choices) | ~mask.any(2, keep=False).all(1)
    mask = flags
    if len(sizes) > 1 and length == sizes.sum():
        places = firsts + np.transpose(np.unravel_index(np.arange(actions.count), tuple(sizes)))
        mask = flags.take(places, 1).all(2, keep=False)
        if length == actions.count:
            mask = mask | flags & ~mask.any(1)
    return mask | ~mask.any(1)
