"""The 8-puzzle and its larger kin."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from .checks import check_integer
from .choices import ChoiceEnv, Mask, Outcome
from .drawing import BACKGROUND, Picture, draw_grid, palette

_OPPOSITE = (1, 0, 3, 2)


class SlidingPuzzle(ChoiceEnv):
    """Slide the tiles back into order, with the gap at the top left. Only that is rewarded, with 1.

    The observation is the tile in each cell, row by row, and 0 is the gap. The actions move the gap up, down,
    left and right. A move off the board is masked, and does nothing.

    Args:
        size: The board's side.
        depth: An episode begins between 1 and this many random moves from the solution.
    """

    def __init__(self, size: int = 3, depth: int = 12, render_mode: str | None = None) -> None:
        super().__init__(4, render_mode)
        self.size, self.depth = check_integer("size", size, 2), check_integer("depth", depth, 1)
        self._solution = np.arange(self.size**2)
        self.observation_space = spaces.MultiDiscrete([self.size**2] * self.size**2)
        self._tiles, self._gap = self._solution.copy(), 0

    def action_masks(self) -> Mask:
        row, column = divmod(self._gap, self.size)
        return np.array([row > 0, row < self.size - 1, column > 0, column < self.size - 1])

    def _begin(self) -> None:
        self._tiles, self._gap = self._solution.copy(), 0
        # A long walk may come back to the solution.
        while self._is_solved():
            self._scramble(int(self.np_random.integers(1, self.depth + 1)))

    def _scramble(self, moves: int) -> None:
        """No move undoes the one before it."""
        allowed = self.action_masks()
        for _ in range(moves):
            move = int(self.np_random.choice(np.flatnonzero(allowed)))
            self._slide(move)
            allowed = self.action_masks()
            allowed[_OPPOSITE[move]] = False

    def _slide(self, move: int) -> None:
        cell = self._gap + (-self.size, self.size, -1, 1)[move]
        self._tiles[self._gap], self._tiles[cell] = self._tiles[cell], 0
        self._gap = cell

    def _is_solved(self) -> bool:
        return np.array_equal(self._tiles, self._solution)

    def _take(self, action: int) -> Outcome:
        if self.action_masks()[action]:
            self._slide(action)
        solved = self._is_solved()
        return Outcome(float(solved), solved, {"is_success": solved})

    def _observe(self) -> NDArray[Any]:
        return self._tiles.copy()

    def _draw(self) -> Picture:
        """The solution's colours run through the rainbow."""
        colours = palette(self.size**2)
        colours[0] = BACKGROUND
        return draw_grid(colours[self._tiles].reshape(self.size, self.size, 3), None)
