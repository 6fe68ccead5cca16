"""A task that is seen through a camera."""

from typing import Any

import numpy as np
from gymnasium import spaces

from .checks import check_choice, check_integer
from .choices import ChoiceEnv, Outcome
from .drawing import Picture

_MOVES = 0.1 * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
_REACH = 0.12
_NEAREST_START = 0.3
_TILES = 8
"""The floor's tiles along a side. The robot and the target are as large as one."""
_ROBOT, _TARGET = (220, 30, 30), (30, 220, 30)
_FLOOR_LEVELS = (60, 110)
_GREY_CHANNEL = 1
"""A grey camera sees the green channel, where the robot is darker than the floor and the target brighter."""


class CameraReach(ChoiceEnv):
    """A camera looks down on a tiled floor. Drive the red robot onto the green target, for a reward of 1.

    Both begin at random places in the unit square. The actions move the robot right, left, down and up by
    0.1, and it has arrived within 0.12 on both axes.

    Args:
        size: The picture's side, in pixels.
        grey: Whether it has one channel in place of three.
        noise: The sensor adds up to this many levels, of either sign, to each value.
        position: Whether the observation is a Dict of the `image` and the robot's `position`.
    """

    def __init__(
        self,
        size: int = 64,
        grey: bool = False,
        noise: int = 8,
        position: bool = False,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(len(_MOVES), render_mode)
        check_choice("grey", grey, (False, True))
        check_choice("position", position, (False, True))
        self.size, self.noise = check_integer("size", size, 2 * _TILES), check_integer("noise", noise, 0, 255)
        self.grey, self.position = grey, position
        image = spaces.Box(0, 255, (self.size, self.size, 1 if grey else 3), np.uint8)
        place = spaces.Box(0, 1, (2,), np.float32)
        self.observation_space = spaces.Dict(image=image, position=place) if position else image
        tiles = np.random.default_rng(0).integers(*_FLOOR_LEVELS, (_TILES, _TILES, 3), np.uint8)
        tile_of_pixel = np.arange(self.size) * _TILES // self.size
        self._floor = tiles[tile_of_pixel][:, tile_of_pixel]

    def reference_action(self) -> int:
        """Along the axis on which the target is furthest."""
        return int(np.argmax(_MOVES @ (self._target - self._robot)))

    def _distance(self) -> float:
        return float(np.abs(self._target - self._robot).max())

    def _begin(self) -> None:
        while True:
            self._robot, self._target = self.np_random.random((2, 2))
            if self._distance() > _NEAREST_START:
                return

    def _take(self, action: int) -> Outcome:
        self._robot = np.clip(self._robot + _MOVES[action], 0, 1)
        arrived = self._distance() < _REACH
        return Outcome(float(arrived), arrived, {"is_success": arrived})

    def _observe(self) -> Any:
        image = self._draw()
        if self.grey:
            image = image[..., [_GREY_CHANNEL]]
        if self.noise:
            errors = self.np_random.integers(-self.noise, self.noise + 1, image.shape, np.int16)
            image = np.clip(image + errors, 0, 255).astype(np.uint8)
        return {"image": image, "position": self._robot.astype(np.float32)} if self.position else image

    def _draw(self) -> Picture:
        picture, side = self._floor.copy(), self.size // _TILES
        for place, colour in ((self._target, _TARGET), (self._robot, _ROBOT)):
            left, top = (place * (self.size - side)).astype(int)
            picture[top : top + side, left : left + side] = colour
        return picture
