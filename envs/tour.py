"""The travelling salesman's problem, scored once by the tour's length."""

from functools import cache
from itertools import pairwise

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from .checks import check_integer
from .choices import ChoiceEnv, Mask, Outcome, allowed_or_first
from .drawing import AGENT, DEAD, DEEP, Picture, blank_cells

_MOST_SOLVABLE = 16
_SIDE, _MARGIN, _DOT = 320, 12, 4


class Tour(ChoiceEnv):
    """Visit every city in the unit square once, from city 0 and back to it.

    An action names the next city, and those visited are masked. The only reward is minus the tour's length,
    which is also `info["length"]`. The observation has five blocks with a number for each city: whether it
    is still to visit, whether the salesman is there, its x, its y, and its distance from him. Then comes the
    length so far, divided by the number of cities.

    Args:
        layout_seed: Decides where the cities are. With None, each episode draws them.
    """

    def __init__(self, cities: int = 10, layout_seed: int | None = 0, render_mode: str | None = None) -> None:
        self.cities = check_integer("cities", cities, 3)
        super().__init__(self.cities, render_mode)
        self.layout_seed = None if layout_seed is None else check_integer("layout_seed", layout_seed, 0)
        self.max_steps = self.cities - 1
        self.observation_space = spaces.Box(0, 1.5, (5 * self.cities + 1,), np.float32)
        self._route = [0]

    def action_masks(self) -> Mask:
        mask = np.ones(self.cities, bool)
        mask[self._route] = False
        return mask

    def reference_action(self) -> int:
        """The next city of the shortest way on, by Held and Karp's dynamic programme."""
        if self.cities > _MOST_SOLVABLE:
            raise ValueError(f"cities must be at most {_MOST_SOLVABLE} to be solved, got {self.cities}")
        distances = self._distances.tolist()

        @cache
        def shortest(here: int, left: frozenset[int]) -> tuple[float, int]:
            """The length of the way home through the cities `left`, and its first stop."""
            ways = ((distances[here][city] + shortest(city, left - {city})[0], city) for city in left)
            return min(ways, default=(distances[here][0], 0))

        _, city = shortest(self._route[-1], frozenset(np.flatnonzero(self.action_masks()).tolist()))
        return city

    def _begin(self) -> None:
        rng = self.np_random if self.layout_seed is None else np.random.default_rng(self.layout_seed)
        self.places = rng.random((self.cities, 2))
        self._distances = np.linalg.norm(self.places[:, None] - self.places, axis=-1)
        self._route, self._length = [0], 0.0

    def _go(self, city: int) -> None:
        self._length += float(self._distances[self._route[-1], city])
        self._route.append(city)

    def _take(self, action: int) -> Outcome:
        self._go(allowed_or_first(action, self.action_masks()))
        if len(self._route) < self.cities:
            return Outcome(0.0, False, {})
        self._go(0)
        return Outcome(-self._length, True, {"length": self._length})

    def _observe(self) -> NDArray[np.float32]:
        here = self._route[-1]
        blocks = [self.action_masks(), np.arange(self.cities) == here, *self.places.T, self._distances[here]]
        return np.concatenate([*blocks, [self._length / self.cities]], dtype=np.float32)

    def _draw(self) -> Picture:
        picture = blank_cells(_SIDE, _SIDE)
        pixels = (_MARGIN + self.places * (_SIDE - 2 * _MARGIN)).astype(int)
        for start, end in pairwise(self._route):
            columns, rows = np.linspace(pixels[start], pixels[end], 2 * _SIDE).astype(int).T
            picture[rows, columns] = DEAD
        for city, (column, row) in enumerate(pixels):
            colour = AGENT if city == self._route[-1] else DEEP
            picture[row - _DOT : row + _DOT, column - _DOT : column + _DOT] = colour
        return picture
