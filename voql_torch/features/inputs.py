"""From encoded rows to a network's inputs, scaled by the data."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.fitted import Fitted
from voql_torch.features.layout import Layout

_LARGEST_USEFUL_BOUND = 1e6
_COLUMNS_AT_ONCE = 64
_FARTHEST = 4
"""A number that is nearly constant, with rare spikes, is scaled no further than this."""
_TEXT_EMPHASIS = 0.15
"""One word changes a dozen columns by 2 each, and should count about as much as one code."""


class Inputs(Fitted):
    """Numbers scaled to the variance of a uniform draw on [−1, 1], one-hot codes, and pictures in [0, 1].

    Most of the columns of a grid of codes or of a text never change. `compact` keeps only those that have
    changed in the data, in order of arrival, so the first layer's weights keep their meaning as more come.
    """

    centre: Tensor
    scale: Tensor
    offsets: Tensor
    sizes: Tensor
    emphasis: Tensor
    columns: Tensor

    def __init__(self, layout: Layout, compact: bool) -> None:
        super().__init__()
        self.layout, self.compact = layout, compact
        self.size = len(layout.low) + sum(layout.categories)
        low, high = torch.tensor([layout.low, layout.high], dtype=torch.float64)
        bounded = (high > low) & (high - low < _LARGEST_USEFUL_BOUND)
        self.register_buffer("centre", torch.where(bounded, (high + low) / 2, 0).float())
        self.register_buffer("scale", torch.where(bounded, 2 / (high - low), 1).float())
        sizes = torch.tensor(layout.categories, dtype=torch.long)
        self.register_buffer("offsets", len(layout.low) + sizes.cumsum(0) - sizes, persistent=False)
        self.register_buffer("sizes", sizes, persistent=False)
        text = torch.tensor(layout.text or (False,) * len(layout.low), dtype=torch.bool)
        self.register_buffer("emphasis", torch.where(text, _TEXT_EMPHASIS, 1.0), persistent=False)
        self.register_buffer("columns", torch.arange(0 if compact else self.size))

    def fit(self, rows: Tensor) -> None:
        """Takes the scales, and the columns that change, from all the data so far."""
        codes, numbers, *_ = rows.split(self.layout.sizes, 1)
        low, high = numbers.amin(0).double(), numbers.amax(0).double()
        varies = high > low
        self.centre = torch.where(varies, (high + low) / 2, self.centre).float()
        variance = torch.cat([_variance(part) for part in numbers.split(_COLUMNS_AT_ONCE, 1)])
        half = (3 * variance).sqrt().maximum((high - low) / 2 / _FARTHEST)
        self.scale = torch.where(varies, 1 / half, self.scale).clamp(max=1e30).float()
        if self.compact:
            counts = torch.bincount(self._places(codes).flatten(), minlength=self.size)
            changes = (counts > 0) & (counts < len(rows))
            changes[: len(varies)] = varies
            changes[self.columns] = False
            self.columns = torch.cat([self.columns, changes.nonzero()[:, 0]])

    def forward(self, rows: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The vector (n, len(columns)), and each picture (n, C, H, W)."""
        codes, numbers, *pixels = rows.split(self.layout.sizes, 1)
        vector = (numbers - self.centre) * (self.scale * self.emphasis)
        if self.layout.categories:
            vector = pad(vector, (0, self.size - vector.shape[1])).scatter_(1, self._places(codes), 1.0)
        if self.compact:
            vector = vector.index_select(1, self.columns)
        shapes = self.layout.pictures
        return vector, [
            part.unflatten(1, shape).float() / 255 for part, shape in zip(pixels, shapes, strict=True)
        ]

    def _places(self, codes: Tensor) -> Tensor:
        return codes.long() % self.sizes + self.offsets


def _variance(numbers: Tensor) -> Tensor:
    """In float64, which for a wide store would not fit in memory all at once."""
    return (numbers - numbers.double().mean(0)).square().mean(0)
