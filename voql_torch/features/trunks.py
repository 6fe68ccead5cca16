"""The trunk: the network that is trained by gradient descent. Its first stage may be a user's own."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Self, cast

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import conv2d, embedding_bag, layer_norm

from voql_torch.errors import VOQLError
from voql_torch.features.architecture import Architecture
from voql_torch.features.inputs import Inputs, Parts
from voql_torch.features.memory import Memory, Past
from voql_torch.features.pictures import PictureEncoder
from voql_torch.features.weights import random_weight
from voql_torch.nn.heads import VOQLHeads
from voql_torch.spaces.layout import GRID_CODES


@dataclass(frozen=True)
class Initialisation:
    """The fan-ins that scale first weights, where a layer's number of inputs would mislead."""

    most_vector_inputs: int = 64
    """The vector's fan-in is at most this, since most entries of a long one never change."""
    cell_inputs: int = 20
    """The fan-in of the embedding of cells."""


INITIALISATION = Initialisation()


class Trunk(nn.Module):
    """Two hidden layers with LayerNorm, and VOQL's heads. Draws its weights from `generator` alone."""

    def __init__(
        self,
        inputs: Inputs,
        memory: Memory,
        width: int,
        outputs: int,
        coefficients: int,
        generator: Generator,
        own: "UserStage | None",
    ) -> None:
        super().__init__()
        architecture = inputs.architecture
        if own is None:
            stages: list[nn.Module] = [
                _Cells(g.channels, g.height * g.width, i, width, architecture, generator)
                for i, g in enumerate(inputs.code_grids)
            ]
            grids = len(inputs.number_grids)
            stages += [
                (_Planes if i < grids else PictureStage)(shape, i, width, architecture, generator)
                for i, shape in enumerate(inputs.image_shapes)
            ]
            stages.append(_Vector(inputs, width, generator))
        else:
            stages = [own]
        self.stages = nn.ModuleList(stages)
        self.memory = memory
        self.bias = nn.Parameter(torch.rand(width, generator=generator) - 0.5)
        self.second = random_weight(generator, width, width, outputs)
        self.gains = nn.ParameterList(torch.ones(size) for size in (width, outputs))
        self.shifts = nn.ParameterList(torch.zeros(size) for size in (width, outputs))
        # The heads' outputs are the coefficients that `ActionValues` reads.
        self.heads = VOQLHeads(outputs, coefficients, gain=architecture.output_scale)

    def forward(self, parts: Parts, past: Past | None) -> Tensor:
        """The last hidden layer, (n, outputs)."""
        if past is None:
            hidden = self.bias.expand(parts.vector.shape[0], -1)
        else:
            hidden = self.bias + self.memory.forward(past)
        for stage in self.stages:
            hidden = stage.forward(parts, hidden)
        # For one observation, the lists' own iterators would take as long as the layers.
        first_gain, gain = cast(Iterable[Tensor], self.gains._parameters.values())
        first_shift, shift = cast(Iterable[Tensor], self.shifts._parameters.values())
        hidden = layer_norm(hidden, first_gain.shape, first_gain, first_shift).relu_() @ self.second
        return layer_norm(hidden, gain.shape, gain, shift).relu_()


class _Vector(nn.Module):
    def __init__(self, inputs: Inputs, width: int, generator: Generator) -> None:
        super().__init__()
        # Few of the one-hot columns are on at once, so the fan-in counts codes and not columns.
        fan_in = min(len(inputs.numbers) + len(inputs.codes), INITIALISATION.most_vector_inputs)
        self.weight = random_weight(generator, fan_in, inputs.size, width)

    def forward(self, parts: Parts, total: Tensor) -> Tensor:
        columns = parts.vector.shape[1]
        return torch.addmm(total, parts.vector, self.weight[:columns]) if columns else total


class _Cells(nn.Module):
    """Every cell of a grid of codes shares one embedding, so what is learnt of a thing holds anywhere."""

    offsets: Tensor
    digits: Tensor

    def __init__(
        self,
        channels: int,
        cells: int,
        index: int,
        width: int,
        architecture: Architecture,
        generator: Generator,
    ) -> None:
        super().__init__()
        self.index, length = index, architecture.cell_features
        self.embedding = random_weight(generator, INITIALISATION.cell_inputs, channels * GRID_CODES, length)
        self.weight = random_weight(generator, cells * length, cells * length, width)
        self.register_buffer("offsets", GRID_CODES * torch.arange(channels), persistent=False)
        self.register_buffer("digits", 4 * torch.arange(channels), persistent=False)

    def forward(self, parts: Parts, total: Tensor) -> Tensor:
        codes = parts.cells[self.index].flatten(0, 1)
        if self.training and len(self.digits) < 16:
            # There are few kinds of cell, and the gradient through them costs a fifth as much.
            packed = reduce(torch.add, (c << d for c, d in zip(codes.T, self.digits, strict=True)))
            kinds, places = packed.unique(return_inverse=True)
            codes = kinds[:, None] >> self.digits & (GRID_CODES - 1)
            cells = self.embedding[codes + self.offsets].sum(1).index_select(0, places)
        else:
            cells = embedding_bag(codes + self.offsets, self.embedding, mode="sum")
        return torch.addmm(total, cells.view(-1, self.weight.shape[0]), self.weight)


class _Planes(nn.Module):
    """One convolution for a grid of numbers."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        index: int,
        width: int,
        architecture: Architecture,
        generator: Generator,
    ) -> None:
        super().__init__()
        self.index, (planes, *sides) = index, shape
        channels, side = architecture.channels, architecture.kernel
        kernel = random_weight(generator, planes * side**2, channels, planes, side, side)
        # Checkpoints name them as the first entries of lists.
        self.kernels, self.biases = nn.ParameterList([kernel]), nn.ParameterList([torch.zeros(channels)])
        size = channels * math.prod(length - side + 1 for length in sides)
        self.weight = random_weight(generator, size, size, width)

    def forward(self, parts: Parts, total: Tensor) -> Tensor:
        maps = conv2d(parts.images[self.index], self.kernels[0], self.biases[0]).relu_()
        return torch.addmm(total, maps.permute(0, 2, 3, 1).flatten(1), self.weight)


class PictureStage(nn.Module):
    def __init__(
        self,
        shape: tuple[int, int, int],
        index: int,
        width: int,
        architecture: Architecture,
        generator: Generator,
    ) -> None:
        super().__init__()
        self.index, self.encoder = index, PictureEncoder(shape, width, architecture, generator)

    def forward(self, parts: Parts, total: Tensor) -> Tensor:
        return self.encoder.forward(parts.images[self.index], total)


class UserStage(nn.Module):
    """Feeds any module: (n, C, H, W) if the observation is one picture, and otherwise one flat vector.

    Layers that were given in eval mode, or whose parameters are all frozen, never enter training mode.

    Args:
        example: one observation. The module is called on it, which makes lazy layers draw their weights.
    """

    def __init__(self, module: nn.Module, example: Parts, width: int, generator: Generator) -> None:
        super().__init__()
        self.kept_in_eval = _frozen_layers(module)
        self.module = module.eval()
        with torch.no_grad():
            size = call_own(module, example.vector, example.images).shape[1]
        self.weight = random_weight(generator, size, size, width)

    def forward(self, parts: Parts, total: Tensor) -> Tensor:
        return torch.addmm(total, call_own(self.module, parts.vector, parts.images), self.weight)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        layers = dict(self.module.named_modules())
        for name in self.kept_in_eval:
            layers[name].training = False
        return self


def _frozen_layers(module: nn.Module) -> list[str]:
    """The names of the layers that are in eval mode, or lie within one whose parameters are all frozen."""
    frozen: set[nn.Module] = set()
    for layer in module.modules():
        trainable = [parameter.requires_grad for parameter in layer.parameters()]
        if trainable and not any(trainable):
            frozen.update(layer.modules())
    return [name for name, layer in module.named_modules() if layer in frozen or not layer.training]


def call_own(module: nn.Module, vector: Tensor, pictures: list[Tensor]) -> Tensor:
    if len(pictures) == 1 and not vector.shape[1]:
        inputs = pictures[0]
    else:
        inputs = torch.cat([vector, *[picture.flatten(1) for picture in pictures]], 1)
    try:
        if not torch.compiler.is_compiling() and not len(inputs):
            # The first update has no data, and many modules cannot take an empty batch.
            return module(inputs.new_zeros(1, *inputs.shape[1:])).flatten(1)[:0]
        return module(inputs).flatten(1)
    except RuntimeError as error:
        raise VOQLError(
            f"the trunk failed on its input, of shape (n, *{tuple(inputs.shape[1:])}): {error}"
        ) from error
