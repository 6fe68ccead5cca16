"""A heat map with a title, axes and a colour scale, drawn with Pillow."""

import io
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from voql_torch.logs.records import Array

SIZE = 350, 260
"""As wide as TensorBoard's cards, whose rescaling would mangle the text."""
_LEFT, _TOP, _WIDTH, _HEIGHT = 64, 26, 214, 192
_BAR_LEFT, _BAR_WIDTH = _LEFT + _WIDTH + 8, 10
# One byte a pixel keeps the PNG small and quick: 128 greys for the text, then 128 colours.
_BLACK, _EMPTY, _WHITE, _FIRST_COLOUR, _COLOURS = 0, 119, 127, 128, 128
_STOPS = np.array([[60, 20, 100], [50, 90, 145], [30, 150, 140], [100, 200, 95], [250, 225, 40]])


@dataclass(frozen=True)
class Axis:
    """Labels are ASCII, which is all that Pillow's own font has."""

    label: str
    low: float
    high: float
    log: bool = False
    cells: int = 0
    """If given, the axis counts whole things, from `low` to `high` inclusive, in this many cells."""

    def place(self, values: Array) -> Array:
        """From 0 at `low` to 1 at `high`."""
        scale = np.log if self.log else np.asarray
        low, high = scale([self.low, self.high])
        return (scale(values) - low) / (high - low or 1)

    def ticks(self) -> list[tuple[float, str]]:
        """Places from 0 to 1, with their text."""
        if self.cells:
            whole = np.unique(np.linspace(self.low, self.high, 3).astype(int))
            return [((v - self.low + 0.5) / (self.high - self.low + 1), _number(v)) for v in whole]
        if self.low == self.high:
            return [(0.0, _number(self.low))]
        values = (np.geomspace if self.log else np.linspace)(self.low, self.high, 3)
        return list(zip((0.0, 0.5, 1.0), map(_number, values), strict=True))


def heat_map(title: str, cells: Array, x: Axis, y: Axis, label: str, log: bool = False) -> bytes:
    """A PNG of `cells`, indexed [x, y]. NaN is grey. `label` and `log` are the colour scale's."""
    known = ~np.isnan(cells)
    low, high = (cells[known].min(), cells[known].max()) if known.any() else (1, 1)
    scale = Axis(label, low, high, log)
    shades = np.full(cells.shape, _EMPTY, np.uint8)
    shades[known] = _FIRST_COLOUR + np.round((_COLOURS - 1) * scale.place(cells[known]))
    bar = np.arange(_FIRST_COLOUR, _FIRST_COLOUR + _COLOURS).astype(np.uint8)[None]

    canvas, bottom = Image.new("L", SIZE, _WHITE), _TOP + _HEIGHT
    for block, left, width in ((shades, _LEFT, _WIDTH), (bar, _BAR_LEFT, _BAR_WIDTH)):
        upright = Image.fromarray(np.ascontiguousarray(block.T[::-1]))
        canvas.paste(upright.resize((width, _HEIGHT), Image.Resampling.NEAREST), (left, _TOP))

    def put(text: str, at: tuple[float, float], anchor: float = 0.5, turned: bool = False) -> None:
        """`anchor` is 0 for text that starts at `at`, and 1 for text that ends there."""
        mask = _lettering(text, turned)
        canvas.paste(_BLACK, (round(at[0] - anchor * mask.width), round(at[1] - mask.height / 2)), mask)

    put(title, (SIZE[0] / 2, 11))
    put(x.label, (_LEFT + _WIDTH / 2, bottom + 31))
    put(y.label, (8, _TOP + _HEIGHT / 2), turned=True)
    put(label, (SIZE[0] - 8, _TOP + _HEIGHT / 2), turned=True)
    for place, text in x.ticks():
        across = _LEFT + round(place * (_WIDTH - 1))
        canvas.paste(_BLACK, (across, bottom, across + 1, bottom + 4))
        put(text, (across, bottom + 15))
    for place, text in y.ticks():
        down = bottom - 1 - round(place * (_HEIGHT - 1))
        canvas.paste(_BLACK, (_LEFT - 4, down, _LEFT, down + 1))
        put(text, (_LEFT - 6, down), anchor=1)
    for place, text in scale.ticks() if known.any() else []:
        put(text, (_BAR_LEFT + _BAR_WIDTH + 3, bottom - place * _HEIGHT), anchor=0)

    canvas.putpalette(_palette())
    encoded = io.BytesIO()
    canvas.save(encoded, "PNG", compress_level=3)
    return encoded.getvalue()


def _number(value: float) -> str:
    if 1e4 <= abs(value) < 1e9:
        return f"{value / 1e3:.3g}k" if abs(value) < 999_500 else f"{value / 1e6:.3g}M"
    if 100 <= abs(value) < 1e4:
        return f"{value:.0f}"
    return (
        f"{value:.3g}" if 0.1 <= abs(value) < 100 else f"{value:.2g}" if abs(value) > 1e-3 else f"{value:.1g}"
    )


@lru_cache(maxsize=256)
def _lettering(text: str, turned: bool) -> Image.Image:
    """Cached, since setting text is most of the cost of a picture."""
    mask = Image.new("L", (int(_font().getlength(text)) + 1, 16))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _font())
    return mask.transpose(Image.Transpose.ROTATE_90) if turned else mask


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(12)


@cache
def _palette() -> bytes:
    greys = np.linspace(0, 255, _FIRST_COLOUR).repeat(3).reshape(-1, 3)
    places = np.linspace(0, len(_STOPS) - 1, _COLOURS)
    colours = np.stack([np.interp(places, range(len(_STOPS)), channel) for channel in _STOPS.T], 1)
    return np.concatenate([greys, colours]).round().astype(np.uint8).tobytes()
