"""The default trunk, and the adapter for a user's own."""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from voql_torch.errors import VOQLError
from voql_torch.features.layout import Layout

HIDDEN = 128


class Trunk(nn.Module):
    """One hidden layer over the vector and over a small convolutional network for each picture."""

    def __init__(self, vector_size: int, layout: Layout, outputs: int) -> None:
        super().__init__()
        # Few of the one-hot columns are on at once, so the fan-in counts codes and not columns.
        fan_in = max(1, min(len(layout.low) + len(layout.categories), 64))
        self.weight = nn.Parameter(torch.randn(vector_size, HIDDEN) / fan_in**0.5)
        self.bias = nn.Parameter(torch.rand(HIDDEN) - 0.5)
        self.towers = nn.ModuleList(_tower(shape) for shape in layout.pictures)
        self.output = nn.Linear(HIDDEN, outputs)

    def forward(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        hidden = torch.addmm(self.bias, vector, self.weight[: vector.shape[1]])
        for tower, picture in zip(self.towers, pictures, strict=True):
            hidden = hidden + tower(picture - 0.5)
        return relu(self.output(relu(hidden)))


def _tower(shape: tuple[int, int, int]) -> nn.Module:
    stride = max(1, min(4, min(shape[1:]) // 8))
    layers = nn.Sequential(
        nn.Conv2d(shape[0], 16, stride if stride > 2 else 3, stride, padding=int(stride <= 2)),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, 2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
    )
    return layers.append(nn.Linear(layers(torch.zeros(1, *shape)).shape[1], HIDDEN))


class UserTrunk(nn.Module):
    """Feeds any module: (n, C, H, W) if the observation is one picture, and otherwise one flat vector."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        if len(pictures) == 1 and not vector.shape[1]:
            inputs = pictures[0]
        else:
            inputs = torch.cat([vector, *[picture.flatten(1) for picture in pictures]], 1)
        try:
            if not torch.compiler.is_compiling() and not len(inputs):
                # The first plan has no data, and many modules cannot take an empty batch.
                return self.module(inputs.new_zeros(1, *inputs.shape[1:])).flatten(1)[:0]
            return self.module(inputs).flatten(1)
        except RuntimeError as error:
            raise VOQLError(
                f"the trunk failed on its input, of shape (n, *{tuple(inputs.shape[1:])}): {error}"
            ) from error
