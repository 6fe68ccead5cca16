"""Short codes that stand for an observation and for an action. Nothing in them is trained."""

import math

import torch
from torch import Generator, Tensor, nn

from voql_torch.features.action_values import ActionValues
from voql_torch.features.inputs import Inputs, Parts
from voql_torch.features.sketch import flatten, thumbnail_shape
from voql_torch.spaces.layout import GRID_CODES


class Cues(nn.Module):
    """What the memory keeps of an observation, and a part of the intrinsic reward's features.

    Of a grid, the cue holds what was in view and not where. With more detail every episode has a past of its
    own, and the trunk memorises the episodes instead of learning the task.

    Buffers:
        actions: a code for each joint action, or for each entry of ψ(a).
    """

    mix: Tensor
    centre: Tensor
    scale: Tensor
    actions: Tensor

    def __init__(self, inputs: Inputs, values: ActionValues, generator: Generator) -> None:
        super().__init__()
        self.architecture = architecture = inputs.architecture
        self.planes, side = len(inputs.number_grids), architecture.thumbnail
        size = inputs.size + sum(math.prod(thumbnail_shape(shape, side)) for shape in inputs.layout.pictures)
        size += sum(GRID_CODES * g.channels for g in inputs.code_grids) + sum(
            g.channels for g in inputs.number_grids
        )
        width = min(size, architecture.cue_size)
        # The entries are dealt out to the cue's numbers in turn, with random signs.
        signs = 2.0 * torch.randint(2, (size, 1), generator=generator) - 1
        self.register_buffer(
            "mix", signs * (torch.arange(size)[:, None] % max(width, 1) == torch.arange(width))
        )
        self.register_buffer("centre", torch.zeros(width))
        self.register_buffer("scale", torch.ones(width))
        actions = values.components.sizes[0] if values.components.joint else values.size
        if actions <= (length := architecture.action_size):
            codes = torch.eye(actions)
        else:
            codes = torch.randn(actions, length, generator=generator) / length**0.5
        self.register_buffer("actions", codes)

    def fit(self, sample: Parts) -> None:
        """Centres each number of the cue, and scales it to a range of 1."""
        mixed = self._mixed(sample)
        reach = mixed.amax(0) - mixed.amin(0)
        self.centre, self.scale = mixed.mean(0), torch.where(reach > 1e-4, 1 / reach, 1.0)

    def forward(self, parts: Parts) -> Tensor:
        return (self._mixed(parts) - self.centre) * self.scale

    def _mixed(self, parts: Parts) -> Tensor:
        present = [
            parts.vector.new_zeros(*cells.shape[::2], GRID_CODES).scatter_(2, cells.mT, 1.0).flatten(1)
            for cells in parts.cells
        ]
        present += [planes.amax((2, 3)) for planes in parts.images[: self.planes]]
        flat = flatten(parts.vector, parts.images[self.planes :], self.architecture.thumbnail)
        if present:
            flat = torch.cat([*present, flat], 1)
        return flat @ self.mix[: flat.shape[1]]
