"""The 0-1 knapsack problem, scored once by the value packed."""

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from .checks import check_integer
from .choices import ChoiceEnv, Mask, Outcome, allowed_or_first
from .drawing import DEAD, DEEP, GOAL, Picture, blank_cells, draw_grid

_LARGEST = 20
"""Weights and values are whole numbers from 1 to this."""
_SHARE_THAT_FITS = 0.35


class Knapsack(ChoiceEnv):
    """Pack items until no more fit. The knapsack holds 35% of their weight, or else the heaviest one.

    An action names an item, and those that are packed or too heavy are masked. The only reward is the value
    packed, which is also `info["value"]`. The observation has four blocks with a number for each item:
    whether it is packed, whether it is allowed, its weight and its value. Then come the share of the
    capacity that is free, and the share of all the value that is packed.

    Args:
        layout_seed: Decides the weights and values. With None, each episode draws them.
    """

    def __init__(self, items: int = 15, layout_seed: int | None = 0, render_mode: str | None = None) -> None:
        self.items = check_integer("items", items, 2)
        super().__init__(self.items, render_mode)
        self.layout_seed = None if layout_seed is None else check_integer("layout_seed", layout_seed, 0)
        self.max_steps = self.items
        self.observation_space = spaces.Box(0, 1, (4 * self.items + 2,), np.float32)
        self._begin()

    def action_masks(self) -> Mask:
        return ~self._packed & (self.weights <= self._room)

    def reference_action(self) -> int:
        """An item of the best way to fill the room that is left, by dynamic programming over the weight."""
        best_value, an_item = np.zeros(self._room + 1, int), np.zeros(self._room + 1, int)
        for item in np.flatnonzero(self.action_masks()):
            weight = self.weights[item]
            with_item = best_value[:-weight] + self.values[item]
            an_item[weight:][with_item > best_value[weight:]] = item
            best_value[weight:] = np.maximum(best_value[weight:], with_item)
        return int(an_item[-1])

    def _begin(self) -> None:
        rng = self.np_random if self.layout_seed is None else np.random.default_rng(self.layout_seed)
        self.weights, self.values = rng.integers(1, _LARGEST + 1, (2, self.items))
        self.capacity = int(max(_SHARE_THAT_FITS * self.weights.sum(), self.weights.max()))
        self._packed, self._room = np.zeros(self.items, bool), self.capacity

    def _take(self, action: int) -> Outcome:
        item = allowed_or_first(action, self.action_masks())
        self._packed[item] = True
        self._room -= int(self.weights[item])
        if self.action_masks().any():
            return Outcome(0.0, False, {})
        value = int(self.values[self._packed].sum())
        return Outcome(float(value), True, {"value": value})

    def _observe(self) -> NDArray[np.float32]:
        blocks = [self._packed, self.action_masks(), self.weights / _LARGEST, self.values / _LARGEST]
        shares = [self._room / self.capacity, self.values[self._packed].sum() / self.values.sum()]
        return np.concatenate([*blocks, shares], dtype=np.float32)

    def _draw(self) -> Picture:
        """A row for each item, with its weight to the left and its value to the right. Gold is packed."""
        cells, allowed = blank_cells(self.items, 2 * _LARGEST + 1), self.action_masks()
        for item in range(self.items):
            colour = GOAL if self._packed[item] else DEEP if allowed[item] else DEAD
            cells[item, _LARGEST - self.weights[item] : _LARGEST] = colour
            cells[item, _LARGEST + 1 : _LARGEST + 1 + self.values[item]] = colour
        return draw_grid(cells, None)
