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

from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.layout import GRID_CODES, Grid, Layout

DIGIT = 256
"""A code with more values than this is split into digits."""
LARGEST_GRID = 32
LARGEST_PICTURE = 64
"""Pictures are shrunk to this height and width."""
PICTURE_RANGES = ((0, 255), (0, 1), (-1, 1))
"""Other bounds do not say how fine the values are, so rounding to a byte could erase them."""
SPREAD_CODES = np.interp(range(256), (0, GRID_CODES - 1, 255), (0, 180, 255)).round().astype(np.uint8)
"""What each byte of a large map of codes becomes before shrinking, whose averages would round codes away.
Larger values keep their order, in case it is a picture whose first frame was dark."""
TEXT_COLUMNS = 128
MAX_NUMBERS = 100_000
"""The most inputs of one observation, with each code counted as its one-hot columns. Pictures for a user's
encoder do not count."""
Resize = Callable[[tuple[int, int]], tuple[int, int]]
"""From a picture's height and width to those that it is given."""


@dataclass(frozen=True)
class Leaf:
    layout: Layout
    encode: Callable[[Any], Any]
    """Observation -> its part of the row."""
    fits_a_byte: bool = True
    values: float = math.inf
    """How many observations there are."""
    decode: Callable[[NDArray[Any]], Any] | None = None
    """The inverse of `encode` for a batch, (n, ·), if nothing was lost."""
    spread: bool = False
    """Whether it is a picture that goes through `SPREAD_CODES`."""


def leaf_for(space: spaces.Space[Any], is_grid: bool, resize: Resize | None = None) -> Leaf:
    """Without `resize`, a picture is shrunk to `LARGEST_PICTURE`."""
    if isinstance(space, spaces.Discrete):
        return _codes(np.array([space.n]), np.array([space.start]))
    if isinstance(space, spaces.MultiDiscrete):
        return _codes(space.nvec.ravel(), space.start.ravel())
    if isinstance(space, spaces.MultiBinary):
        size = check_size(math.prod(space.shape))
        layout = Layout(low=(0.0,) * size, high=(1.0,) * size)
        return Leaf(layout, _flat(size), values=2.0 ** min(size, 64), decode=np.asarray)
    if is_text(space):
        return Leaf(
            Layout(low=(0.0,) * TEXT_COLUMNS, high=(1.0,) * TEXT_COLUMNS, text=(True,) * TEXT_COLUMNS), _text
        )
    if not isinstance(space, spaces.Box):
        raise VOQLError(
            f"{type(space).__name__} observations are not supported: give them a fixed size with "
            "gymnasium.wrappers.TransformObservation, or pass features=LinearFeatures(phi)"
        )
    if sides := picture_sides(space, is_grid):
        if resize is not None:
            return _picture(space, resize(sides), spread=is_grid and resize(sides) != sides)
        small = min(sides[0], LARGEST_PICTURE), min(sides[1], LARGEST_PICTURE)
        check_size(math.prod(space.shape) // math.prod(sides) * math.prod(small))
        return _picture(space, small, spread=is_grid)
    return _grid(space.shape) if is_grid else _numbers(space)


def is_text(space: spaces.Space[Any]) -> bool:
    return isinstance(space, spaces.Text) or type(space).__name__.endswith("MissionSpace")


def picture_sides(space: spaces.Space[Any], is_grid: bool) -> tuple[int, int] | None:
    """Its height and width, if it is read as a picture."""
    if not (isinstance(space, spaces.Box) and (_is_shrunk(space) if is_grid else _is_picture(space))):
        return None
    height, width = _sides(space.shape)
    return height, width


def may_be_grid(space: spaces.Space[Any]) -> bool:
    """Whether the space alone cannot tell a picture from a grid of category codes, as in MiniGrid."""
    if not isinstance(space, spaces.Box) or space.dtype != np.uint8:
        return False
    return _is_shrunk(space) or (
        len(space.shape) in (3, 4)
        and max(space.shape) <= LARGEST_GRID
        and 0 < math.prod(space.shape) * GRID_CODES <= MAX_NUMBERS
    )


def looks_like_grid(observation: Any) -> bool:
    return bool(0 < np.max(observation) < GRID_CODES)


def check_size(size: int) -> int:
    if size > MAX_NUMBERS:
        raise VOQLError(
            f"an observation has {size:,} inputs, above the limit of {MAX_NUMBERS:,}: use a wrapper"
        )
    return size


def _array(observation: Any) -> NDArray[Any]:
    """Numbers in an array of objects get the dtype that they would have in a list."""
    array = np.asarray(observation)
    return np.array(array.tolist()) if array.dtype == object else array


def _flat(size: int) -> Callable[[Any], NDArray[Any]]:
    return lambda observation: _array(observation).reshape(size)


def _numbers(space: spaces.Box) -> Leaf:
    size = check_size(math.prod(space.shape))
    low, high, flat = space.low.ravel().astype(float), space.high.ravel().astype(float), _flat(size)
    with np.errstate(all="ignore"):
        values = math.inf if space.dtype.kind == "f" else float(np.prod(high - low + 1))
        # Far from 0, a narrow range would collapse in float32.
        origin = np.where(np.abs(low) > 1e4 * (high - low + (high == low) * np.abs(low)), low, 0)
    # Planes of flags or shares, such as one for each kind of object, suit a convolution.
    planes = len(space.shape) == 3 and sorted(space.shape)[1] >= 5 and low.min() >= -1 and high.max() <= 1
    planes = planes and min(_cells(space.shape).height, _cells(space.shape).width) >= 3
    layout = Layout(
        low=tuple((low - origin).tolist()),
        high=tuple((high - origin).tolist()),
        number_grids=(_cells(space.shape),) if planes else (),
    )
    if origin.any():
        return Leaf(layout, lambda seen: flat(seen) - origin, False, values, lambda rows: rows + origin)
    return Leaf(layout, flat, space.dtype in (np.uint8, np.bool_), values, np.asarray)


def _cells(shape: tuple[int, ...]) -> Grid:
    """Stacked frames count as further rows, or as further channels if those come first."""
    if channels_last_in(shape):
        return Grid(0, shape[-1], math.prod(shape[:-2]), shape[-2], True)
    return Grid(0, math.prod(shape[:-2]), shape[-2], shape[-1], False)


def _grid(shape: tuple[int, ...]) -> Leaf:
    size = math.prod(shape)
    flat, warned = _flat(size), False

    def encode(observation: Any) -> NDArray[Any]:
        nonlocal warned
        codes = flat(observation)
        if not warned and codes.max() >= GRID_CODES:
            warned = True
            warn(
                f"a uint8 observation was taken for a grid of category codes, since the first stayed below "
                f"{GRID_CODES}, and now holds {codes.max()}: if it is a picture, give it as floats in [0, 1]"
            )
        return codes

    return Leaf(Layout(categories=(GRID_CODES,) * size, code_grids=(_cells(shape),)), encode)


def _codes(sizes: NDArray[Any], starts: NDArray[Any]) -> Leaf:
    check_size(len(sizes))
    sizes, starts = sizes.astype(np.int64), starts.astype(np.int64)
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
        codes = _array(observation).reshape(len(sizes)) - starts
        if not ((codes >= 0) & (codes < sizes)).all():
            raise ValueError(f"{observation} is outside its space")
        if codes.dtype.kind == "f" and (codes % 1).any():
            raise ValueError(f"it is {observation}, but its space is of whole numbers: declare a Box")
        return codes.astype(np.int64)[source_array] // divisor_array % DIGIT

    def decode(rows: NDArray[Any]) -> NDArray[Any]:
        firsts = np.flatnonzero(divisor_array == 1)
        return np.add.reduceat(rows.astype(np.int64) * divisor_array, firsts, 1) + starts

    values = math.prod(map(float, sizes))
    return Leaf(Layout(categories=tuple(categories)), encode, values=values, decode=decode)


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
    bounds = space.low.min(), space.high.max()
    uniform = bounds == (space.low.max(), space.high.min())
    return len(space.shape) > 2 and side >= 16 and uniform and bounds in PICTURE_RANGES


def _sides(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A picture's height and width."""
    return shape[-3:-1] if channels_last_in(shape) else shape[-2:]


def _is_shrunk(space: spaces.Box) -> bool:
    return _is_picture(space) and max(_sides(space.shape)) > LARGEST_PICTURE


def channels_last_in(shape: tuple[int, ...]) -> bool:
    """The channels are the odd one out beside a square, and otherwise the shorter end."""
    if len(shape) == 2 or shape[-2] == shape[-1]:
        return False
    return shape[-3] == shape[-2] or shape[-1] < shape[-3]


def _picture_loss(picture: NDArray[Any], low: float, span: float) -> str:
    """What turning it into bytes would erase, if anything."""
    least, most = float(picture.min()), float(picture.max())
    values = f"has values from {least:g} to {most:g} in a space from {low:g} to {low + span:g}"
    if least < low - span / 255 or most > low + span + span / 255:
        return f"{values}, and is clipped to that range"
    if span == 255 and most <= 1 and picture.dtype.kind == "f" and (picture % 1).any():
        return f"{values}, and is rounded to whole numbers"
    return ""


def _picture(space: spaces.Box, small: tuple[int, int], spread: bool) -> Leaf:
    """Stacked frames become channels."""
    shape, channels_last = space.shape, channels_last_in(space.shape)
    height, width = _sides(shape)
    channels = math.prod(shape) // (height * width)
    low, span = float(space.low.min()), float(space.high.max()) - float(space.low.min())
    warned = False

    def encode(observation: Any) -> NDArray[np.uint8]:
        nonlocal warned
        picture = _array(observation)
        if picture.squeeze().shape != tuple(side for side in shape if side != 1):
            raise ValueError(f"it has the shape {picture.shape}, and its space {shape}")
        picture = picture.reshape(shape)
        if picture.dtype != np.uint8 or span != 255:
            if not np.isfinite(picture).all():
                raise ValueError("it holds NaN or infinity")
            if not warned and (loss := _picture_loss(picture, low, span)):
                warned = True
                warn(f"a picture {loss}: make its space's bounds and dtype those of its values")
            picture = ((picture - low) * (255 / span)).round().clip(0, 255).astype(np.uint8)
        planes = (np.moveaxis(picture, -1, -3) if channels_last else picture).reshape(channels, height, width)
        if small != (height, width):
            full = SPREAD_CODES[planes] if spread else planes
            images = (Image.fromarray(plane).resize(small[::-1], Image.Resampling.BOX) for plane in full)
            planes = np.stack([np.asarray(image) for image in images])
            if not warned and np.ptp(full[np.ptp(planes, axis=(1, 2)) == 0], axis=(1, 2)).any():
                warned = True
                warn(
                    f"shrinking a picture to {small[0]} × {small[1]} erased all that one of its channels "
                    "showed: make its marks brighter or larger, or shrink it yourself with a wrapper"
                )
        return planes.ravel()

    return Leaf(Layout(pictures=((channels, *small),)), encode, spread=spread)
