"""How an encoded observation is laid out."""

import math
from dataclasses import dataclass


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

    @property
    def sizes(self) -> list[int]:
        """The lengths of the row's parts: the codes, the numbers, and each picture."""
        return [len(self.categories), len(self.low), *map(math.prod, self.pictures)]
