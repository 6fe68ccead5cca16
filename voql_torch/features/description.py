"""An observation as plain numbers, in which one that is unlike the others lies far from them."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from voql_torch.spaces.layout import Grid, Layout

THUMBNAIL_SIDE = 16
"""A larger picture is averaged down to at most this many cells a side."""


class Description(nn.Module):
    """From rows to (n, `size`): numbers, one-hot codes, and the cells of each picture or grid.

    A distance between cells misses a change to the whole, such as a dark or a blurred frame, or one cell of a
    new kind. So each picture also gives statistics of its channels, and each grid how often each code occurs.

    Attributes:
        groups: the columns of each picture's or grid's cells, and those of the text.
    """

    numbers: Tensor
    text: Tensor
    code_places: Tensor
    code_values: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        text = torch.tensor(layout.text or (False,) * len(layout.low), dtype=torch.bool)
        plain = _outside(layout.number_grids, len(layout.low))
        sizes = torch.tensor(layout.categories, dtype=torch.long)
        sizes = sizes * _outside(layout.code_grids, len(sizes))
        places = torch.repeat_interleave(sizes)
        buffers = {
            "numbers": (plain & ~text).nonzero()[:, 0],
            "text": text.nonzero()[:, 0],
            "code_places": places,
            "code_values": (torch.arange(len(places)) - (sizes.cumsum(0) - sizes)[places]).float(),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

        columns, groups = self._parts(torch.zeros(1, sum(layout.sizes)))
        self.size, self.groups = sum(part.shape[1] for part in columns), list[slice]()
        for group in groups:
            self.groups.append(slice(self.size, self.size + group.shape[1]))
            self.size += group.shape[1]

    def forward(self, rows: Tensor) -> Tensor:
        columns, groups = self._parts(rows.float())
        return torch.cat(columns + groups, 1)

    def _parts(self, rows: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The columns that each stand alone, and the groups."""
        layout, columns, groups = self.layout, [], []
        codes, numbers, *pixels = rows.split(layout.sizes, 1)
        if self.numbers.shape[0]:
            columns.append(numbers[:, self.numbers])
        if self.code_places.shape[0]:
            columns.append((codes[:, self.code_places] == self.code_values).float())
        if self.text.shape[0]:
            groups.append(numbers[:, self.text])
        for grid in layout.code_grids:
            values = torch.arange(max(layout.categories[grid.span]), device=rows.device).float()
            cells = (_channels(codes, grid).flatten(2)[..., None] == values).float()
            columns.append(cells.sum(2).flatten(1))
            groups.append(cells.flatten(1))
        pictures = [part.unflatten(1, shape) for part, shape in zip(pixels, layout.pictures, strict=True)]
        for picture in pictures + [_channels(numbers, grid) for grid in layout.number_grids]:
            columns.append(_statistics(picture))
            cell = [-(-side // THUMBNAIL_SIDE) for side in picture.shape[2:]]
            groups.append(avg_pool2d(picture, (cell[0], cell[1])).flatten(1))
        return columns, groups


def _statistics(picture: Tensor) -> Tensor:
    """Each channel's mean, contrast, sharpness, darkest and brightest value, from (n, C, H, W)."""
    flat = picture.flatten(2)
    mean = flat.mean(2, keepdim=True)
    contrast, sharpness = (flat - mean).abs().mean(2), (flat[..., 1:] - flat[..., :-1]).abs().mean(2)
    return torch.cat([mean[..., 0], contrast, sharpness, flat.amin(2), flat.amax(2)], 1)


def _outside(grids: tuple[Grid, ...], size: int) -> Tensor:
    free = torch.ones(size, dtype=torch.bool)
    for grid in grids:
        free[grid.span] = False
    return free


def _channels(part: Tensor, grid: Grid) -> Tensor:
    cells = part[:, grid.span]
    if grid.channels_last:
        return cells.unflatten(1, (grid.height, grid.width, grid.channels)).permute(0, 3, 1, 2)
    return cells.unflatten(1, (grid.channels, grid.height, grid.width))
