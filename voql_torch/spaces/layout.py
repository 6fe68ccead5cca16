"""How an encoded observation is laid out."""

import math
from dataclasses import dataclass
from typing import NamedTuple

GRID_CODES = 16
"""A small uint8 picture whose first observation stays below this holds category codes."""


class Grid(NamedTuple):
    """A stretch of the codes or of the numbers that holds a few channels for each cell of a grid."""

    start: int
    channels: int
    height: int
    width: int
    channels_last: bool

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.channels * self.height * self.width)


@dataclass(frozen=True)
class Layout:
    """An encoded observation is one row: category codes, then numbers, then pictures."""

    categories: tuple[int, ...] = ()
    """How many values each code takes."""
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    """The declared bounds of the numbers."""
    text: tuple[bool, ...] = ()
    """Which of the numbers are a text's. It may be left empty if none are."""
    pictures: tuple[tuple[int, int, int], ...] = ()
    """(channels, height, width) of each picture, with values from 0 to 255."""
    code_grids: tuple[Grid, ...] = ()
    number_grids: tuple[Grid, ...] = ()
    achieved_goal: tuple[int, ...] = ()
    desired_goal: tuple[int, ...] = ()
    """The goals' places in the row, if goals can be replaced in hindsight."""

    @property
    def sizes(self) -> list[int]:
        """The lengths of the row's parts: the codes, the numbers, and each picture."""
        return [len(self.categories), len(self.low), *map(math.prod, self.pictures)]

    def __add__(self, other: "Layout") -> "Layout":
        """The layout of a row that holds both, with `other`'s entries after these in each part."""

        def moved(grids: tuple[Grid, ...], by: int) -> tuple[Grid, ...]:
            return tuple(grid._replace(start=grid.start + by) for grid in grids)

        return Layout(
            self.categories + other.categories,
            self.low + other.low,
            self.high + other.high,
            tuple(flag for part in (self, other) for flag in part.text or (False,) * len(part.low)),
            self.pictures + other.pictures,
            self.code_grids + moved(other.code_grids, len(self.categories)),
            self.number_grids + moved(other.number_grids, len(self.low)),
        )
