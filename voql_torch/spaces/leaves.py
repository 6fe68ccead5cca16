"""Encoders of single observation spaces. Each gives codes, numbers or a picture."""

import math
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from PIL import Image

from voql_torch.errors import VOQLError
from voql_torch.features.layout import Layout

DIGIT = 256
"""A code with more values than this is split into digits."""
GRID_CODES = 16
"""A small uint8 picture whose first observation stays below this holds category codes."""
LARGEST_GRID = 32
LARGEST_PICTURE = 64
"""Pictures are shrunk to this height and width."""
TEXT_COLUMNS = 128
MAX_NUMBERS = 100_000
"""The most inputs of one observation, with each code counted as its one-hot columns."""


@dataclass(frozen=True)
class Leaf:
    layout: Layout
    encode: Callable[[Any], Any]
    """Observation -> its part of the row."""
    fits_a_byte: bool = True
    values: float = math.inf
    """How many observations there are."""


def leaf_for(space: spaces.Space[Any], is_grid: bool) -> Leaf:
    if isinstance(space, spaces.Discrete):
        return _codes(np.array([space.n]), np.array([space.start]))
    if isinstance(space, spaces.MultiDiscrete):
        return _codes(space.nvec.ravel(), space.start.ravel())
    if isinstance(space, spaces.MultiBinary):
        size = check_size(math.prod(space.shape))
        return Leaf(Layout(low=(0.0,) * size, high=(1.0,) * size), _flat(size), values=2 ** min(size, 64))
    if isinstance(space, spaces.Text) or type(space).__name__.endswith("MissionSpace"):
        return Leaf(Layout(low=(0.0,) * TEXT_COLUMNS, high=(1.0,) * TEXT_COLUMNS), _text)
    if not isinstance(space, spaces.Box):
        raise VOQLError(
            f"{type(space).__name__} observations are not supported: give them a fixed size with "
            "gymnasium.wrappers.TransformObservation, or pass features=LinearFeatures(phi)"
        )
    size = math.prod(space.shape)
    if is_grid:
        return Leaf(Layout(categories=(GRID_CODES,) * size), _flat(size))
    if _is_picture(space):
        return _picture(space)
    check_size(size)
    low, high = (tuple(bound.ravel().astype(float).tolist()) for bound in (space.low, space.high))
    return Leaf(Layout(low=low, high=high), _flat(size), fits_a_byte=space.dtype in (np.uint8, np.bool_))


def may_be_grid(space: spaces.Space[Any]) -> bool:
    """Whether the space alone cannot tell a picture from a grid of category codes, as in MiniGrid."""
    return (
        isinstance(space, spaces.Box)
        and space.dtype == np.uint8
        and len(space.shape) in (3, 4)
        and max(space.shape) <= LARGEST_GRID
    )


def looks_like_grid(observation: Any) -> bool:
    return bool(0 < np.max(observation) < GRID_CODES)


def check_size(size: int) -> int:
    if size > MAX_NUMBERS:
        raise VOQLError(
            f"an observation has {size:,} inputs, above the limit of {MAX_NUMBERS:,}: reduce it with a wrapper"
        )
    return size


def _flat(size: int) -> Callable[[Any], NDArray[Any]]:
    return lambda observation: np.asarray(observation).reshape(size)


def _codes(sizes: NDArray[Any], starts: NDArray[Any]) -> Leaf:
    source, divisors, categories = [], [], []
    for i, size in enumerate(sizes.tolist()):
        divisor = 1
        while divisor == 1 or divisor < size:
            source.append(i)
            divisors.append(divisor)
            categories.append(min(DIGIT, -(-size // divisor)))
            divisor *= DIGIT
    source_array, divisor_array = np.array(source), np.array(divisors)

    def encode(observation: Any) -> NDArray[Any]:
        codes = np.asarray(observation).reshape(len(sizes)) - starts
        if not ((codes >= 0) & (codes < sizes)).all():
            raise ValueError(f"{observation} is outside its space")
        return codes.astype(np.int64)[source_array] // divisor_array % DIGIT

    return Leaf(Layout(categories=tuple(categories)), encode, values=math.prod(sizes.tolist()))


@lru_cache(maxsize=4096)
def _text(text: str) -> NDArray[np.uint8]:
    """Words, neighbouring words and the whole text, each hashed to two columns."""
    words = re.findall(r"\w+", text.lower())
    columns = np.zeros(TEXT_COLUMNS, np.uint8)
    for token in [*words, *map(" ".join, pairwise(words)), f"<{text}>"]:
        code = zlib.crc32(token.encode(errors="replace")) * 0x9E3779B1 >> 16
        for column in (code % TEXT_COLUMNS, code // TEXT_COLUMNS % TEXT_COLUMNS):
            columns[column] = min(255, int(columns[column]) + 1)
    return columns


def _is_picture(space: spaces.Box) -> bool:
    if len(space.shape) not in (2, 3, 4):
        return False
    side = sorted(space.shape)[-2]
    if space.dtype == np.uint8 and space.high.min() == 255:
        return side >= (16 if len(space.shape) == 2 else 4)
    same_bounds = space.is_bounded() and np.ptp(space.low) == np.ptp(space.high) == 0
    return len(space.shape) > 2 and side >= 16 and bool(same_bounds)


def _picture(space: spaces.Box) -> Leaf:
    """Stacked frames become channels."""
    shape = space.shape
    channels_last = len(shape) > 2 and shape[-1] < shape[-3]
    height, width = shape[-3:-1] if channels_last else shape[-2:]
    small = min(height, LARGEST_PICTURE), min(width, LARGEST_PICTURE)
    channels = math.prod(shape) // (height * width)
    check_size(channels * math.prod(small))
    low, span = float(space.low.min()), float(space.high.max()) - float(space.low.min())

    def encode(observation: Any) -> NDArray[np.uint8]:
        picture = np.asarray(observation).reshape(shape)
        if picture.dtype != np.uint8 or span != 255:
            if not np.isfinite(picture).all():
                raise ValueError("it holds NaN or infinity")
            picture = ((picture - low) * (255 / span)).round().clip(0, 255).astype(np.uint8)
        planes = (np.moveaxis(picture, -1, -3) if channels_last else picture).reshape(channels, height, width)
        if small != (height, width):
            planes = np.stack(
                [Image.fromarray(plane).resize(small[::-1], Image.Resampling.BOX) for plane in planes]
            )
        return planes.ravel()

    return Leaf(Layout(pictures=((channels, *small),)), encode)
