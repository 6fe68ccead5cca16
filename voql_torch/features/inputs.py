"""From encoded rows to a network's inputs, scaled by the data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.fitted import Fitted
from voql_torch.data.thresholds import RARE
from voql_torch.spaces.layout import Grid, Layout

_FARTHEST = 4
"""A number that is nearly constant, with rare spikes, is scaled no further than this."""
GOAL_GAIN = 3.0
"""The difference of the goals is magnified, since it matters most where it is small."""
SHARPNESS = 8.0
"""With goals, each number also enters as tanh of this times its scaled distance from 0. Contact turns on
small offsets and speeds, which a network is slow to tell apart."""
_GAP = 30
"""Rare readings at either end are outliers, and are clipped, if a gap of this many times the others' range
sets them apart. Rare events, such as a robot's touch of a block, leave no such gap."""
_TEXT_EMPHASIS = 0.15
"""One word changes a dozen columns by 2 each, and should count about as much as one code."""


def chunk_rows(row_length: int) -> int:
    """How many observations go through a network at once. Large pieces fragment the process's memory."""
    return max(64, min(1024, 2**20 // row_length))


class Parts(NamedTuple):
    """n observations, sorted by the kind of layer that reads them."""

    vector: Tensor
    """(n, columns): scaled numbers and one-hot codes."""
    cells: list[Tensor]
    """(n, cells, channels) for each grid of codes."""
    images: list[Tensor]
    """(n, C, H, W) for each grid of numbers, and then for each picture, in [0, 1]."""
    brightest: Tensor
    """The byte that stands for 1."""

    def take(self, rows: Tensor | slice) -> "Parts":
        """Some of the observations. Pictures that are still bytes become floats."""
        images = [image[rows] for image in self.images]
        images = [image if image.is_floating_point() else image / self.brightest for image in images]
        return Parts(self.vector[rows], [c[rows] for c in self.cells], images, self.brightest)


class Inputs(Fitted):
    """Scales numbers to the variance of a uniform draw on [−1, 1], and pictures by their brightest byte.

    Goals that are numbers share their scale, and are followed by their difference.

    Args:
        compact: sets the grids apart, and leaves out of the vector what has never changed, such as most of
            a text. Columns join in order of arrival, so a layer's weights keep their meaning as more come.
    """

    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    least: Tensor
    most: Tensor
    brightest: Tensor
    goals: Tensor
    columns: Tensor
    emphasis: Tensor
    numbers: Tensor
    codes: Tensor
    offsets: Tensor
    sizes: Tensor

    def __init__(self, layout: Layout, compact: bool) -> None:
        super().__init__()
        self.layout, self.compact, self._split = layout, compact, layout.sizes
        self.code_grids = layout.code_grids if compact else ()
        self.number_grids = layout.number_grids if compact else ()
        numbers = _outside(self.number_grids, len(layout.low))
        codes = _outside(self.code_grids, len(layout.categories))
        sizes = torch.tensor(layout.categories, dtype=torch.long)[codes]
        goals = torch.tensor([layout.desired_goal, layout.achieved_goal], dtype=torch.long)
        goals = goals - len(layout.categories)
        goals = torch.searchsorted(numbers, goals[:, torch.isin(goals, numbers).all(0)].contiguous())
        self.sharpened = len(numbers) + goals.shape[1] if compact and goals.shape[1] else 0
        self.size = len(numbers) + goals.shape[1] + int(sizes.sum()) + self.sharpened
        text = torch.tensor(layout.text or (False,) * len(layout.low), dtype=torch.bool)[numbers]
        fixed = {"numbers": numbers, "codes": codes, "sizes": sizes, "goals": goals}
        fixed["offsets"] = len(numbers) + goals.shape[1] + sizes.cumsum(0) - sizes
        fixed["emphasis"] = torch.where(text, _TEXT_EMPHASIS, 1.0)
        for name, tensor in fixed.items():
            self.register_buffer(name, tensor, persistent=False)
        self.register_buffer("centre", torch.zeros(len(numbers)))
        self.register_buffer("scale", self.emphasis.clone())
        self.register_buffer("low", torch.full((self.size,), torch.inf))
        self.register_buffer("high", torch.full((self.size,), -torch.inf))
        self.register_buffer("least", torch.full((len(numbers),), -torch.inf))
        self.register_buffer("most", torch.full((len(numbers),), torch.inf))
        # A user's trunk may rely on the usual scale of pixels.
        self.register_buffer("brightest", torch.tensor(1.0 if compact else 255.0))
        self.register_buffer("columns", torch.arange(0 if compact else self.size))

    @property
    def image_shapes(self) -> list[tuple[int, int, int]]:
        return [*((g.channels, g.height, g.width) for g in self.number_grids), *self.layout.pictures]

    def notice(self, rows: Tensor) -> None:
        """Widens each column's range to hold these rows. Call it with every new row."""
        if self.layout.desired_goal:
            # Any goal that was achieved may be replayed as a desired one.
            reached = rows.clone()
            reached[:, list(self.layout.desired_goal)] = rows[:, list(self.layout.achieved_goal)]
            rows = torch.cat([rows, reached])
        codes, numbers, *pixels = rows.split(self._split, 1)
        vector = self._vector(numbers[:, self.numbers].float(), codes)
        self.low, self.high = self.low.minimum(vector.amin(0)), self.high.maximum(vector.amax(0))
        joins = self.high > self.low
        joins[self.size - self.sharpened :] = joins[: self.sharpened]
        joins[self.columns] = False
        self.columns = torch.cat([self.columns, joins.nonzero()[:, 0]])
        for picture in pixels:
            self.brightest = self.brightest.maximum(picture.max().float())

    def fit(self, sample: Tensor) -> None:
        """Takes the scales from the ranges, and from a sample of the observations."""
        numbers = sample.split(self._split, 1)[1][:, self.numbers].double()
        lowest, highest = (bound[: len(self.numbers)].double() for bound in (self.low, self.high))
        ordered = torch.cat([lowest[None], numbers.sort(0).values, highest[None]])
        trimmed = 1 + min(math.ceil(RARE * len(sample)), len(sample) // 3)
        low, high = -_last_inlier(-ordered.flip(0), trimmed), _last_inlier(ordered, trimmed)
        # Far from the rest, an outlier would still upset the distances between observations.
        span = torch.where(high > low, high - low, torch.inf)
        least = low - span * torch.where(low > lowest, 1 / 2, _FARTHEST)
        most = high + span * torch.where(high < highest, 1 / 2, _FARTHEST)
        numbers = numbers.clamp(low, high)
        centre = numbers.mean(0)
        half = (3 * (numbers - centre).square().mean(0)).sqrt().maximum((high - low) / 2 / _FARTHEST)
        if self.goals.shape[1]:
            desired, achieved = self.goals
            # Goals are compared by distance, so an entry that hardly moves must not be magnified.
            half[self.goals], centre[desired] = half[self.goals].max(), centre[achieved]
            least[self.goals], most[self.goals] = least[self.goals].amin(0), most[self.goals].amax(0)
        self.least, self.most, self.centre = least.float(), most.float(), centre.float()
        self.scale = torch.where(half > 0, self.emphasis / half, self.scale).clamp(max=1e30).float()

    def forward(self, rows: Tensor, packed: bool = False) -> Parts:
        """If `packed`, pictures stay bytes, which take a quarter of the room, until `Parts.take`."""
        codes, numbers, *pixels = rows.split(self._split, 1)
        if self.columns.shape[0]:
            plain = (numbers.index_select(1, self.numbers) if self.number_grids else numbers).float()
            vector = self._vector(
                (plain.maximum(self.least).minimum(self.most) - self.centre) * self.scale, codes
            )
            vector = vector.index_select(1, self.columns) if self.compact else vector
        else:
            vector = rows[:, :0].float()
        cells = [_channels_first(codes, g).flatten(2).mT.long().contiguous() for g in self.code_grids]
        images = [_channels_first(numbers, grid).float() for grid in self.number_grids]
        for part, shape in zip(pixels, self.layout.pictures, strict=True):
            picture = part.unflatten(1, shape)
            images.append(picture.byte() if packed else picture.float() / self.brightest)
        return Parts(vector, cells, images, self.brightest)

    def _vector(self, numbers: Tensor, codes: Tensor) -> Tensor:
        if self.goals.shape[1]:
            numbers = torch.cat(
                [numbers, GOAL_GAIN * (numbers[:, self.goals[0]] - numbers[:, self.goals[1]])], 1
            )
        vector = numbers
        if self.codes.shape[0]:
            places = codes.index_select(1, self.codes).long() % self.sizes + self.offsets
            vector = pad(numbers, (0, self.size - self.sharpened - numbers.shape[1])).scatter_(1, places, 1.0)
        if not self.sharpened:
            return vector
        uncentred = numbers + pad(self.centre * self.scale, (0, self.goals.shape[1]))
        return torch.cat([vector, (SHARPNESS * uncentred).tanh()], 1)


def _last_inlier(ordered: Tensor, suspects: int) -> Tensor:
    """Each ascending column's last reading before a wide gap. Only the last `suspects` may lie beyond it."""
    tail = ordered[-1 - suspects :]
    spans = tail[:-1] - ordered[suspects]
    beyond = ((tail.diff(dim=0) > _GAP * spans) & (spans > 0)).cumsum(0) > 0
    return tail.gather(0, (~beyond).sum(0, keepdim=True))[0]


def _outside(grids: tuple[Grid, ...], size: int) -> Tensor:
    free = torch.ones(size, dtype=torch.bool)
    for grid in grids:
        free[grid.span] = False
    return free.nonzero()[:, 0]


def _channels_first(part: Tensor, grid: Grid) -> Tensor:
    if grid.channels_last:
        return part[:, grid.span].unflatten(1, (grid.height, grid.width, grid.channels)).permute(0, 3, 1, 2)
    return part[:, grid.span].unflatten(1, (grid.channels, grid.height, grid.width))
