"""Pictures of a grid of coloured cells with the agent on one of them, drawn with numpy alone."""

from colorsys import hsv_to_rgb
from typing import Any

import numpy as np
from numpy.typing import NDArray

Picture = NDArray[np.uint8]
Colour = tuple[int, int, int]

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 6}

BACKGROUND: Colour = (245, 245, 240)
SHALLOW: Colour = (160, 208, 235)
DEEP: Colour = (24, 68, 128)
GOAL: Colour = (250, 196, 40)
DECOY: Colour = (196, 164, 132)
DEAD: Colour = (125, 128, 135)
AGENT: Colour = (220, 50, 47)

_LONGEST_SIDE = 480
_SMALLEST_CELL, _LARGEST_CELL = 6, 48


def blank_cells(rows: int, columns: int) -> Picture:
    """The colours of an empty grid: (rows, columns, 3)."""
    return np.full((rows, columns, 3), BACKGROUND, dtype=np.uint8)


def blend(start: Colour, end: Colour, fractions: NDArray[np.floating[Any]]) -> Picture:
    """Colours between `start` (at 0) and `end` (at 1): (...,) -> (..., 3)."""
    weights = fractions[..., None]
    return np.rint((1 - weights) * np.array(start) + weights * np.array(end)).astype(np.uint8)


def palette(count: int) -> Picture:
    """Colours of evenly spaced hues: (count, 3)."""
    return (255 * np.array([hsv_to_rgb(index / count, 0.65, 0.85) for index in range(count)])).astype(
        np.uint8
    )


def draw_grid(cells: Picture, agent: tuple[int, int] | None) -> Picture:
    """Enlarge `cells` (rows, columns, 3) to a picture, with a disc on the cell `agent` = (row, column)."""
    # An even side keeps the picture's sides even, as video encoders require.
    side = 2 * (min(max(_LONGEST_SIDE // max(cells.shape[:2]), _SMALLEST_CELL), _LARGEST_CELL) // 2)
    picture = cells.repeat(side, axis=0).repeat(side, axis=1)
    picture[::side] = BACKGROUND
    picture[:, ::side] = BACKGROUND
    if agent is not None:
        top, left = agent[0] * side, agent[1] * side
        offsets = np.arange(side) - side / 2
        disc = np.hypot(offsets[:, None], offsets) <= 0.36 * side
        picture[top : top + side, left : left + side][disc] = AGENT
    return picture
