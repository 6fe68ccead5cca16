"""From encoded rows to a network's inputs, scaled by the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from voql_torch.core.fitted import Fitted
from voql_torch.features.architecture import ARCHITECTURE, Architecture
from voql_torch.features.pictures import Background
from voql_torch.spaces.layout import GRID_CODES, Grid, Layout


@dataclass(frozen=True)
class Scaling:
    """How the numbers' scales and limits are taken from the data."""

    farthest: float = 4.0
    """A number that is nearly constant, with rare spikes, is scaled no further than this."""
    outlier_share: float = 0.02
    """At most this share of the readings at either end may be outliers."""
    small_sample_share: float = 1 / 3
    """Nor more than this share, where rounding up the last would leave too few readings."""
    outlier_gap: float = 30.0
    """They are outliers if a gap of this many times the others' range sets them apart. Rare events, such as
    a robot's touch of a block, leave no such gap."""
    margin: float = 4.0
    """Later readings are clipped this many ranges beyond those so far."""
    outlier_margin: float = 0.5
    """The same at an end that has outliers, which would upset the distances between observations."""
    text_emphasis: float = 0.15
    """One word changes a dozen columns by 2 each, and should count about as much as one code."""
    quiet_emphasis: float = 0.1
    """The numbers that seem to be clutter together count as one of this scale, so that the network does not
    overfit to them."""


@dataclass(frozen=True)
class Chunks:
    """How many observations go through a network at once. Large pieces fragment the process's memory."""

    entries: int = 2**20
    """A piece holds about this many numbers."""
    fewest_rows: int = 64
    most_rows: int = 1024


SCALING, CHUNKS = Scaling(), Chunks()


def chunk_rows(row_length: int) -> int:
    return max(CHUNKS.fewest_rows, min(CHUNKS.most_rows, CHUNKS.entries // row_length))


class Parts(NamedTuple):
    """n observations, sorted by the kind of layer that reads them."""

    vector: Tensor
    """(n, columns): scaled numbers and one-hot codes."""
    cells: list[Tensor]
    """(n, cells, channels) for each grid of codes, all below `GRID_CODES`."""
    images: list[Tensor]
    """(n, C, H, W) for each grid of numbers, and then for each picture."""
    unpack: Callable[[int, Tensor], Tensor]
    """Scales the picture that has this place among the `images`."""

    def take(self, rows: Tensor | slice) -> "Parts":
        """Some of the observations. Pictures that are still bytes become floats."""
        images = [
            image[rows] if isinstance(rows, slice) else image.index_select(0, rows) for image in self.images
        ]
        images = [
            image if image.is_floating_point() else self.unpack(i, image) for i, image in enumerate(images)
        ]
        return Parts(self.vector[rows], [c[rows] for c in self.cells], images, self.unpack)


class Inputs(Fitted):
    """Scales numbers to the variance of a uniform draw on [−1, 1], and takes the background off pictures.

    Goals that are numbers share their scale, and are followed by their difference.

    Args:
        compact: sets the grids apart, and leaves out of the vector what has never changed, such as most of
            a text. Columns join in order of arrival, so a layer's weights keep their meaning as more come.
            Without it, as for a user's trunk, pictures keep their background and lie in [0, 1].
    """

    centre: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    least: Tensor
    most: Tensor
    goals: Tensor
    columns: Tensor
    emphasis: Tensor
    numbers: Tensor
    codes: Tensor
    offsets: Tensor
    sizes: Tensor

    def __init__(self, layout: Layout, compact: bool, architecture: Architecture = ARCHITECTURE) -> None:
        super().__init__()
        self.architecture = architecture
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
        fixed["emphasis"] = torch.where(text, SCALING.text_emphasis, 1.0)
        for name, tensor in fixed.items():
            self.register_buffer(name, tensor, persistent=False)
        self.register_buffer("centre", torch.zeros(len(numbers)))
        self.register_buffer("scale", self.emphasis.clone())
        self.register_buffer("low", torch.full((self.size,), torch.inf))
        self.register_buffer("high", torch.full((self.size,), -torch.inf))
        self.register_buffer("least", torch.full((len(numbers),), -torch.inf))
        self.register_buffer("most", torch.full((len(numbers),), torch.inf))
        self.backgrounds = nn.ModuleList(map(Background, layout.pictures if compact else ()))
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
        codes, numbers, *_ = rows.split(self._split, 1)
        vector = self._vector(numbers[:, self.numbers].float(), codes)
        self.low, self.high = self.low.minimum(vector.amin(0)), self.high.maximum(vector.amax(0))
        joins = self.high > self.low
        joins[self.size - self.sharpened :] = joins[: self.sharpened]
        joins[self.columns] = False
        self.columns = torch.cat([self.columns, joins.nonzero()[:, 0]])

    def fit(self, sample: Tensor, quiet: Sequence[int] = ()) -> None:
        """Takes the scales from the ranges, and from a sample of the observations.

        Args:
            quiet: the places in the row of the inputs to scale down.
        """
        _, numbers, *pixels = sample.split(self._split, 1)
        for background, part in zip(self.backgrounds, pixels, strict=False):
            cast(Background, background).fit(part)
        numbers = numbers[:, self.numbers].double()
        lowest, highest = (bound[: len(self.numbers)].double() for bound in (self.low, self.high))
        ordered = torch.cat([lowest[None], numbers.sort(0).values, highest[None]])
        suspects = math.ceil(SCALING.outlier_share * len(sample))
        trimmed = 1 + min(suspects, int(SCALING.small_sample_share * len(sample)))
        low, high = -_last_inlier(-ordered.flip(0), trimmed), _last_inlier(ordered, trimmed)
        span = torch.where(high > low, high - low, torch.inf)
        least = low - span * torch.where(low > lowest, SCALING.outlier_margin, SCALING.margin)
        most = high + span * torch.where(high < highest, SCALING.outlier_margin, SCALING.margin)
        numbers = numbers.clamp(low, high)
        centre = numbers.mean(0)
        half = (3 * (numbers - centre).square().mean(0)).sqrt().maximum((high - low) / 2 / SCALING.farthest)
        if self.goals.shape[1]:
            desired, achieved = self.goals
            # Goals are compared by distance, so an entry that hardly moves must not be magnified.
            half[self.goals], centre[desired] = half[self.goals].max(), centre[achieved]
            least[self.goals], most[self.goals] = least[self.goals].amin(0), most[self.goals].amax(0)
        self.least, self.most, self.centre = least.float(), most.float(), centre.float()
        is_quiet = torch.isin(self.numbers + len(self.layout.categories), self.numbers.new_tensor(quiet))
        emphasis = torch.where(is_quiet, SCALING.quiet_emphasis / max(1, len(quiet)) ** 0.5, self.emphasis)
        self.scale = torch.where(half > 0, emphasis / half, self.scale).clamp(max=1e30).float()

    def forward(self, rows: Tensor, packed: bool = False) -> Parts:
        """If `packed`, pictures stay bytes, which take a quarter of the room, until `Parts.take`."""
        codes, numbers, *pixels = rows.split(self._split, 1)
        if self.columns.shape[0]:
            plain = (numbers.index_select(1, self.numbers) if self.number_grids else numbers).float()
            vector = self._vector((plain.clamp(self.least, self.most) - self.centre) * self.scale, codes)
            vector = vector.index_select(1, self.columns) if self.compact else vector
        else:
            vector = rows[:, :0].float()
        cells = [_cells(codes, grid) for grid in self.code_grids]
        images = [_channels_first(numbers, grid).float() for grid in self.number_grids]
        for part, shape in zip(pixels, self.layout.pictures, strict=True):
            picture = part.unflatten(1, shape)
            images.append(picture.byte() if packed else self._unpack(len(images), picture))
        return Parts(vector, cells, images, self._unpack)

    def _unpack(self, index: int, picture: Tensor) -> Tensor:
        if not self.compact:
            return picture.to(torch.float32, copy=True).div_(255)
        return self.backgrounds[index - len(self.number_grids)].forward(picture)

    def _vector(self, numbers: Tensor, codes: Tensor) -> Tensor:
        if self.goals.shape[1]:
            numbers = torch.cat(
                [
                    numbers,
                    self.architecture.goal_gain * (numbers[:, self.goals[0]] - numbers[:, self.goals[1]]),
                ],
                1,
            )
        vector = numbers
        if self.codes.shape[0]:
            places = codes.index_select(1, self.codes).long() % self.sizes + self.offsets
            vector = pad(numbers, (0, self.size - self.sharpened - numbers.shape[1])).scatter_(1, places, 1.0)
        if not self.sharpened:
            return vector
        uncentred = numbers + pad(self.centre * self.scale, (0, self.goals.shape[1]))
        return torch.cat([vector, (self.architecture.sharpness * uncentred).tanh()], 1)


def _last_inlier(ordered: Tensor, suspects: int) -> Tensor:
    """Each ascending column's last reading before a wide gap. Only the last `suspects` may lie beyond it."""
    tail = ordered[-1 - suspects :]
    spans = tail[:-1] - ordered[suspects]
    beyond = ((tail.diff(dim=0) > SCALING.outlier_gap * spans) & (spans > 0)).cumsum(0) > 0
    return tail.gather(0, (~beyond).sum(0, keepdim=True))[0]


def _outside(grids: tuple[Grid, ...], size: int) -> Tensor:
    free = torch.ones(size, dtype=torch.bool)
    for grid in grids:
        free[grid.span] = False
    return free.nonzero()[:, 0]


def _cells(codes: Tensor, grid: Grid) -> Tensor:
    own, cells = codes[:, grid.span].long() & (GRID_CODES - 1), grid.height * grid.width
    if grid.channels_last:
        return own.view(-1, cells, grid.channels)
    return own.view(-1, grid.channels, cells).mT.contiguous()


def _channels_first(part: Tensor, grid: Grid) -> Tensor:
    if grid.channels_last:
        return part[:, grid.span].unflatten(1, (grid.height, grid.width, grid.channels)).permute(0, 3, 1, 2)
    return part[:, grid.span].unflatten(1, (grid.channels, grid.height, grid.width))
