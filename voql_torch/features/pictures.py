"""How the network reads a picture: where things are, and beside that what the picture shows in detail."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import conv2d

from voql_torch.features.architecture import Architecture
from voql_torch.features.weights import random_weight


@dataclass(frozen=True)
class Contrast:
    least: float = 0.25
    """A picture that hardly changes is magnified as if it left its background by this many levels."""
    before_data: float = 64.0
    """The difference that is assumed until there are pictures to measure it on."""


@dataclass(frozen=True)
class FirstKeypoints:
    threshold: float = 0.5
    """A keypoint begins by following what exceeds the background by this many usual differences."""
    texture: float = 0.3
    """The size of the random pattern in the kernels of those that follow no single channel."""


CONTRAST, FIRST_KEYPOINTS = Contrast(), FirstKeypoints()


class Background(nn.Module):
    """Subtracts the mean picture, and divides by the usual difference from it, so what moves stands out."""

    mean: Tensor
    gain: Tensor

    def __init__(self, shape: tuple[int, int, int]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("gain", torch.tensor(1 / CONTRAST.before_data))

    def fit(self, pictures: Tensor) -> None:
        """From a sample, (n, C·H·W)."""
        pictures = pictures.to(torch.float32, copy=True).unflatten(1, self.mean.shape)
        self.mean = pictures.mean(0)
        self.gain = 1 / pictures.sub_(self.mean).square_().mean().sqrt().clamp(min=CONTRAST.least)

    def forward(self, pictures: Tensor) -> Tensor:
        # In place, since each further copy of a batch would cost as much as its convolution.
        return pictures.to(torch.float32, copy=True).sub_(self.mean).mul_(self.gain)


def keypoints(maps: Tensor, places: Tensor) -> Tensor:
    """Each map's centre of mass, Σ w·place / (1 + Σ w) with w = max(0, map)²: (n, K, m), (m, 2) -> (n, K, 2).

    It is the spatial softmax of arXiv 1504.00702 with a square for the exponential. An empty background then
    has no weight, and a thing that lies across two places is found between them. An empty map gives 0.
    """
    weights = maps.relu().square()
    return weights @ places / (1 + weights.sum(2, keepdim=True))


class PictureEncoder(nn.Module):
    """One strided convolution, whose maps become keypoints or go on through a second convolution.

    A few coordinates generalise from few episodes. The second convolution keeps what they lose, such as the
    tiles of a maze, but has so many outputs that it would memorise the episodes. So it is scaled down,
    and has extra weight decay while the pictures do not recur.
    """

    places: Tensor

    def __init__(
        self, shape: tuple[int, int, int], width: int, architecture: Architecture, generator: Generator
    ) -> None:
        super().__init__()
        self.architecture, colours, channels = architecture, shape[0], architecture.channels
        self.stride = max(1, min(architecture.longest_stride, min(shape[1:]) // architecture.map_side))
        side = max(architecture.kernel, self.stride)
        self.padding = side // 2 if self.stride < side else 0
        self.count = min(max(architecture.fewest_keypoints, 2 * colours), architecture.most_keypoints)

        self.finders = nn.Parameter(_first_finders(self.count, colours, side, generator))
        self.thresholds = nn.Parameter(torch.full((self.count,), FIRST_KEYPOINTS.threshold))
        patch = architecture.patch_features
        self.first = random_weight(generator, colours * side**2, patch, colours, side, side)
        side = architecture.second_stride
        self.second = random_weight(generator, patch * side**2, channels, patch, side, side)
        self.first_bias, self.second_bias = (
            nn.Parameter(torch.zeros(patch)),
            nn.Parameter(torch.zeros(channels)),
        )

        with torch.no_grad():
            found, shown = self._maps(torch.zeros(1, *shape))
            details = self._details(shown).shape[1]
        axes = (torch.linspace(-1, 1, length) for length in found.shape[2:])
        self.register_buffer("places", torch.cartesian_prod(*axes), persistent=False)
        self.keypoint_weight = random_weight(generator, 2 * self.count, 2 * self.count, width)
        self.detail_weight = random_weight(generator, details, details, width)

    def forward(self, pictures: Tensor, total: Tensor) -> Tensor:
        """Adds its part to the first hidden layer."""
        found, shown = self._maps(pictures)
        points = keypoints(found.flatten(2), self.places).flatten(1)
        total = torch.addmm(total, points, self.keypoint_weight, alpha=self.architecture.keypoint_gain)
        return torch.addmm(
            total, self._details(shown), self.detail_weight, alpha=self.architecture.detail_gain
        )

    def _maps(self, pictures: Tensor) -> tuple[Tensor, ...]:
        """Those for the keypoints, and those for the details."""
        # A finder averages over its patch. Adam then changes its pattern slowly, whatever the patch's size.
        kernels = torch.cat([self.finders / math.prod(self.finders.shape[2:]), self.first])
        biases = torch.cat([-self.thresholds, self.first_bias])
        maps = conv2d(pictures, kernels, biases, self.stride, self.padding)
        return maps.split_with_sizes([self.count, len(self.first)], 1)

    def _details(self, maps: Tensor) -> Tensor:
        stride = self.architecture.second_stride
        # Padding keeps the last row and column of a map whose sides are odd.
        padding = [-length % stride for length in maps.shape[2:]]
        return conv2d(maps.relu(), self.second, self.second_bias, stride, padding).relu_().flatten(1)


def _first_finders(count: int, colours: int, side: int, generator: Generator) -> Tensor:
    """Pairs that follow what is brighter and what is darker: in each channel, and then in random patterns."""
    pairs = torch.randn(count // 2, colours, 1, 1, generator=generator) / colours**0.5
    pairs = pairs + FIRST_KEYPOINTS.texture * torch.randn(
        count // 2, colours, side, side, generator=generator
    )
    if colours <= len(pairs):
        pairs[:colours] = torch.eye(colours)[..., None, None]
    return torch.cat([pairs, -pairs])
