"""Neural features: the trained trunk's last layer, beside untrained Fourier features."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import normalize

from voql_torch.features.fourier import Fourier
from voql_torch.features.history import History
from voql_torch.features.inputs import Inputs
from voql_torch.features.sketch import Sketch
from voql_torch.features.trunks import HIDDEN, Trunk, UserStage
from voql_torch.spaces.layout import Layout

NOVELTY_FEATURES = 80
"""How many untrained features novelty is measured on."""


class Features(NamedTuple):
    """What a function class makes of n observations."""

    dense: Tensor
    """φ: (n, d), or (n, A, d) if it depends on the action."""
    estimates: Tensor | None = None
    """The trunk's, (n, 3, A)."""


class NeuralFeatures(nn.Module):
    """φ(x), of length at most 1.

    Attributes:
        trust: how far the heads rely on the trunk, from 0 to 1. As it grows, the history gains a say and
            the Fourier features lose theirs.
    """

    def __init__(
        self,
        layout: Layout,
        actions: int,
        fourier: int,
        outputs: int,
        history: bool,
        own: nn.Module | None,
        generator: Generator,
    ) -> None:
        super().__init__()
        self.inputs = Inputs(layout, compact=own is None)
        self.sketch = Sketch(self.inputs, generator)
        self.history = History(self.inputs, actions, history, generator)
        sharp = NOVELTY_FEATURES - len(self.history.centre)
        self.fourier = Fourier(self.sketch.width, fourier, sharp, generator)
        example = self.inputs(torch.zeros(1, sum(layout.sizes)))
        stage = None if own is None else UserStage(own, example, generator)
        self.trunk = Trunk(self.inputs, self.history.size, max(outputs, HIDDEN), actions, generator, stage)
        self.outputs, self.trust = outputs, 0.0
        self.eval()

    def forward(self, rows: Tensor, history: Tensor | None = None) -> Features:
        parts = self.inputs(rows)
        if history is None:
            history = parts.vector.new_zeros(rows.shape[0], self.history.size)
        hidden, estimates = self.trunk(parts, history if self.trust == 1 else self.trust * history)
        dense = normalize(hidden[:, : self.outputs], dim=1, eps=1e-6)
        if self.trust < 1 and self.fourier.projection.shape[1]:
            share = (1 - self.trust) / 2
            dense = torch.cat([(1 - share) ** 0.5 * dense, share**0.5 * self.fourier(self.sketch(parts))], 1)
        return Features(dense, estimates)

    def remember(self, history: Tensor, rows: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        """See `History`."""
        return self.history(history, self.inputs(rows), actions, new)

    def for_novelty(self, rows: Tensor) -> Tensor:
        """Untrained features in which a new observation stands out: sharp waves, and what is in view."""
        parts = self.inputs(rows)
        return torch.cat([self.fourier.for_novelty(self.sketch(parts)), self.history.cue(parts)], 1)

    def clone(self) -> "NeuralFeatures":
        """A copy to fit and train. It shares the untrained buffers, which are replaced and never changed."""
        untrained = (self.inputs, self.sketch, self.fourier, self.history)
        shared: dict[int, Any] = {id(buffer): buffer for part in untrained for buffer in part.buffers()}
        return copy.deepcopy(self, shared | {id(self.inputs.layout): self.inputs.layout})

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.trust, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.trust = float(state)
