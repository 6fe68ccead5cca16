"""The encoders in ONNX: from an input for each part of the observation to its row."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from PIL import Image

from voql_torch.data.seen import Seen
from voql_torch.data.store import Array
from voql_torch.environments.normalisation import NormalisingEncoder, Statistics
from voql_torch.errors import VOQLError
from voql_torch.export.frozen import features_of
from voql_torch.export.graph import Graph, Value, join
from voql_torch.spaces.frozen import Reader
from voql_torch.spaces.leaves import DIGIT, SPREAD_CODES, Leaf, channels_last_in, is_text
from voql_torch.spaces.observations import Path, leaves

_FIXED_POINT = 2**22
"""Pillow resizes bytes with weights that are whole multiples of one over this."""


def name_of(kind: str, path: Path) -> str:
    return ".".join([kind, *map(str, path)])


def constant_texts(encoder: Any, seen: Seen) -> dict[Path, Array]:
    """The encoding of each text that has never varied. Any other is refused."""
    texts, start = {}, 0
    for path, leaf in encoder.parts:
        own = slice(start, start := start + sum(leaf.layout.sizes))
        if isinstance(leaf.encode, Reader) and any(map(is_text, leaf.encode.spaces.values())):
            raise VOQLError("a frozen encoder that reads text cannot be exported: use predict")
        if any(leaf.layout.text):
            if seen.example is None or seen.varied[own].any():
                raise VOQLError(
                    f"{name_of('observation', path)} is text, which cannot be exported unless it was the "
                    "same in every step of training: turn it into numbers with a wrapper, or leave it out "
                    "with gymnasium.wrappers.FilterObservation, and train again"
                )
            texts[path] = seen.example[own]
    if len(texts) == len(encoder.parts):
        raise VOQLError("the observation is only text, which cannot be exported: turn it into numbers")
    return texts


def declare(graph: Graph, space: spaces.Space[Any], texts: Mapping[Path, Array]) -> dict[Path, Value]:
    """An input for each part that is not text."""
    return {
        path: graph.input(
            name_of("observation", path), np.dtype(leaf.dtype), leaf.shape or (), _meaning(leaf)
        )
        for path, leaf in leaves(space)
        if path not in texts
    }


def encode(
    encoder: Any, space: spaces.Space[Any], inputs: Mapping[Path, Value], texts: Mapping[Path, Array]
) -> Value:
    """The rows as float32, (n, row length). `space` is the one that the encoder was made for."""
    own, parts = dict(leaves(space)), {}

    def read(path: Path, leaf: Leaf | None) -> Value:
        """One input, flat. Without a leaf it keeps its values."""
        flat = inputs[path].shaped(math.prod(own[path].shape or ()))
        complaint = f"{inputs[path].name} is not finite, or is outside its space"
        if flat.dtype.kind == "f":
            finite = flat.cast(np.float32).op("Abs") < np.inf
            flat = flat.provided(finite.all(1), complaint)
        if isinstance(encoder, NormalisingEncoder):
            flat = _normalised(flat, path, encoder.statistics)
        return flat if leaf is None else _encoded(flat, own[path], leaf, complaint).cast(np.float32)

    for path, leaf in encoder.parts:
        if isinstance(reader := leaf.encode, Reader):
            given = {below: read(path + below, reader.pictures.get(below)) for below in reader.spaces}
            parts[path] = features_of(reader, given)
        elif path in inputs:
            parts[path] = read(path, leaf)
    zero = next(iter(parts.values())).take([0], 1) * 0
    return join([parts[path] if path in parts else zero + texts[path] for path, _ in encoder.parts])


def _meaning(space: spaces.Space[Any]) -> str:
    return f"From a {type(space).__name__} space, as the environment gives it."


def _normalised(flat: Value, path: Path, statistics: Statistics) -> Value:
    moments = statistics["observation"][0]
    if "keys" in moments and (moments := moments["keys"].get(path[0])) is None:
        return flat
    mean, clip = moments["mean"].ravel(), statistics["clip"]
    spread = np.sqrt(moments["var"] + statistics["epsilon"]).ravel()
    scaled = (flat.cast(np.result_type(flat.dtype, mean)) - mean) / spread
    return scaled.clip(-clip, clip).cast(np.float32)


def _encoded(flat: Value, space: Any, leaf: Leaf, complaint: str) -> Value:
    if isinstance(space, spaces.Discrete):
        return _digits(flat, np.ravel(space.n), np.ravel(space.start), complaint)
    if isinstance(space, spaces.MultiDiscrete):
        return _digits(flat, space.nvec.ravel(), space.start.ravel(), complaint)
    if leaf.layout.pictures:
        return _picture(flat, space, leaf.spread, *leaf.layout.pictures[0])
    if leaf.decode is not None and (origin := leaf.decode(np.zeros(len(leaf.layout.low)))).any():
        return flat.cast(np.float64) - origin
    return flat


def _digits(flat: Value, sizes: Array, starts: Array, complaint: str) -> Value:
    codes = flat.cast(np.int64) - starts
    codes = codes.provided(((codes > -1) & (codes < sizes)).all(1), complaint)
    digits = [
        (i, DIGIT**power)
        for i, size in enumerate(sizes.tolist())
        for power in range(8)
        if not power or DIGIT**power < size
    ]
    sources, divisors = zip(*digits, strict=True)
    return codes.take(sources, 1) / divisors % DIGIT


def _picture(flat: Value, space: spaces.Box, spread: bool, channels: int, height: int, width: int) -> Value:
    low, span = float(space.low.min()), float(space.high.max()) - float(space.low.min())
    if flat.dtype != np.uint8 or span != 255:
        real = flat if flat.dtype == np.float32 else flat.cast(np.float64)
        flat = ((real - low) * (255 / span)).op("Round").clip(0, 255)
    if spread:
        flat = flat.graph.constant(SPREAD_CODES.astype(np.float32)).op("Gather", flat.cast(np.int64))
    if channels_last_in(space.shape):
        full = space.shape[-3:-1]
        planes = flat.shaped(-1, math.prod(full), space.shape[-1]).op("Transpose", perm=[0, 1, 3, 2])
    else:
        full, planes = space.shape[-2:], flat
    planes = planes.shaped(channels, *full)
    if full != (height, width):
        planes = planes.cast(np.float64)
        for before, after in ((full[1], width), (full[0], height)):
            shrunk = (planes @ _box_filter(before, after) + 0.5).op("Floor")
            planes = shrunk.op("Transpose", perm=[0, 1, 3, 2])
    return planes.shaped(channels * height * width)


def _box_filter(before: int, after: int) -> Array:
    """(before, after). Pillow itself shows which pixels each new one averages."""
    identity = Image.fromarray(np.eye(before, dtype=np.float32))
    inside = np.asarray(identity.resize((after, before), Image.Resampling.BOX)) > 0
    return np.floor(inside / inside.sum(0) * _FIXED_POINT + 0.5) / _FIXED_POINT
