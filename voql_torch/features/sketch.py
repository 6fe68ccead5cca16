"""A short random projection of an observation that keeps distances. Nothing in it is trained."""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor, nn
from torch.nn.functional import embedding_bag

from voql_torch.features.inputs import Inputs, Parts
from voql_torch.spaces.layout import GRID_CODES


class Sketch(nn.Module):
    """A few numbers, centred, with a total variance of 1. A short vector is not projected."""

    dense: Tensor
    codes: Tensor
    offsets: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: Inputs, generator: Generator) -> None:
        super().__init__()
        self.side, widest = inputs.architecture.thumbnail, inputs.architecture.sketch_width
        size = inputs.size + sum(math.prod(thumbnail_shape(s, self.side)) for s in inputs.image_shapes)
        codes = sum(grid.channels * grid.height * grid.width for grid in inputs.code_grids)
        self.width = widest if codes else min(size, widest)
        dense = (
            torch.eye(size)
            if self.width == size and not codes
            else torch.randn(size, widest, generator=generator)
        )
        self.register_buffer("dense", dense)
        self.register_buffer("codes", torch.randn(codes * GRID_CODES, self.width, generator=generator))
        self.register_buffer("offsets", GRID_CODES * torch.arange(codes), persistent=False)
        self.register_buffer("centre", torch.zeros(self.width))
        self.register_buffer("spread", torch.ones(()))

    def fit(self, sample: Parts) -> None:
        projected = self._project(sample)
        self.centre = projected.mean(0)
        spread = (projected - self.centre).square().sum(1).mean().sqrt()
        self.spread = torch.where(spread > 1e-4 * self.centre.norm(), spread, 1.0)

    def forward(self, parts: Parts) -> Tensor:
        return (self._project(parts) - self.centre) / self.spread

    def _project(self, parts: Parts) -> Tensor:
        flat = flatten(parts.vector, parts.images, self.side)
        projected = flat @ self.dense[: flat.shape[1]]
        if not parts.cells:
            return projected
        codes = torch.cat([cells.flatten(1) for cells in parts.cells], 1)
        return projected + embedding_bag(codes + self.offsets, self.codes, mode="sum")


def flatten(vector: Tensor, images: list[Tensor], side: int) -> Tensor:
    """Thumbnails of the images, and then the vector."""
    if not images:
        return vector
    small = [image if max(image.shape[2:]) <= side else _thumbnail(image, side) for image in images]
    return torch.cat([*[image.flatten(1) for image in small], vector], 1)


def _thumbnail(image: Tensor, side: int) -> Tensor:
    """`adaptive_avg_pool2d` as two products, which take a third of its time."""
    height, width = (image.new_tensor(_averages(int(length), side)) for length in image.shape[2:])
    return height.T @ (image @ width)


@cache
def _averages(length: int, side: int) -> NDArray[np.float32]:
    """(length, at most `side`): each column averages one stretch."""
    side = min(length, side)
    places, stretches = np.arange(length)[:, None], np.arange(side)
    inside = ((places + 1) * side > stretches * length) & (places * side < (stretches + 1) * length)
    return (inside / inside.sum(0)).astype(np.float32)


def thumbnail_shape(shape: tuple[int, ...], side: int) -> tuple[int, int, int]:
    return shape[0], min(shape[1], side), min(shape[2], side)
