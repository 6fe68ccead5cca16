"""Neural features: the trunk's last layer, alone or beside untrained Fourier features."""

import copy
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import normalize, pad

from voql_torch.features.action_values import ActionValues
from voql_torch.features.fourier import Fourier
from voql_torch.features.history import History
from voql_torch.features.inputs import Inputs, chunk_rows
from voql_torch.features.sketch import Sketch
from voql_torch.features.trunks import HIDDEN, Trunk, UserStage
from voql_torch.spaces.components import Components
from voql_torch.spaces.layout import Layout

NOVELTY_FEATURES = 80
"""How many untrained features novelty is measured on."""


class NeuralFeatures(nn.Module):
    """φ(x), (n, d).

    Attributes:
        whole: if so, φ is the whole last layer and a 1, and the trunk reads the history. Otherwise φ has
            length 1, and is the layer's first `outputs` units beside the Fourier features.
    """

    def __init__(
        self,
        layout: Layout,
        components: Components,
        fourier: int,
        outputs: int,
        history: bool,
        own: nn.Module | None,
        generator: Generator,
    ) -> None:
        super().__init__()
        self.inputs = Inputs(layout, compact=own is None)
        self.sketch = Sketch(self.inputs, generator)
        self.action_values = ActionValues(components)
        self.history = History(self.inputs, self.action_values, history, generator)
        sharp = NOVELTY_FEATURES - len(self.history.centre)
        self.fourier = Fourier(self.sketch.width, fourier, sharp, generator)
        example = self.inputs(torch.zeros(1, sum(layout.sizes)))
        # Real actions and changing goals need a wider network.
        width = 2 * HIDDEN if components.real or layout.desired_goal else HIDDEN
        stage = None if own is None else UserStage(own, example, width, generator)
        sizes = self.history.size, width, max(outputs, width), self.action_values.size
        self.trunk = Trunk(self.inputs, *sizes, generator, stage)
        self.outputs, self.whole = outputs, False
        self.eval()

    def forward(self, rows: Tensor, history: Tensor | None = None) -> Tensor:
        parts = self.inputs(rows)
        hidden = self.trunk(parts, history if self.whole else None)
        if self.whole:
            return pad(hidden, (0, 1), value=1.0)
        dense = normalize(hidden[:, : self.outputs], dim=1, eps=1e-6)
        if not self.fourier.projection.shape[1]:
            return dense
        return torch.cat([dense, self.fourier(self.sketch(parts))], 1) * 0.5**0.5

    def remember(self, history: Tensor, rows: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        """See `History`."""
        return self.history(history, self.inputs(rows), self.action_code(actions), new)

    def action_code(self, actions: Tensor) -> Tensor:
        """What the history keeps of each action."""
        if self.action_values.components.joint:
            return self.history.actions[actions]
        return self.action_values.basis(actions) @ self.history.actions

    def for_novelty(self, rows: Tensor) -> Tensor:
        """Features in which a new observation stands out: the last layer, fixed waves, and what is in
        view."""
        parts = self.inputs(rows)
        learnt = normalize(self.trunk(parts, None)[:, : self.outputs], dim=1, eps=1e-6)
        return torch.cat([learnt, self.fourier.for_novelty(self.sketch(parts)), self.history.cue(parts)], 1)

    def view(self, whole: bool) -> "NeuralFeatures":
        """The same weights, read in one way or the other."""
        view = copy.copy(self)
        view.whole = whole
        return view

    def clone(self) -> "NeuralFeatures":
        """A copy to fit and train. It shares the untrained buffers, which are replaced and never changed."""
        untrained = (self.inputs, self.sketch, self.fourier, self.history, self.action_values)
        shared: dict[int, Any] = {id(buffer): buffer for part in untrained for buffer in part.buffers()}
        return copy.deepcopy(self, shared | {id(self.inputs.layout): self.inputs.layout})

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.whole)

    def set_extra_state(self, state: Tensor) -> None:
        self.whole = bool(state)


def by_action(features: nn.Module, outputs: Tensor) -> Tensor:
    """Heads on the whole last layer give coefficients, (…, K), and others the actions' values, (…, A)."""
    if isinstance(features, NeuralFeatures) and features.whole:
        return features.action_values(outputs).flatten(-2)
    return outputs


@torch.no_grad()
def in_chunks(features: nn.Module, rows: Tensor, history: Tensor | None) -> Tensor:
    """Keeps the inputs and activations of many observations from filling the memory."""
    size = chunk_rows(rows.shape[1])
    if len(rows) <= size:
        return features(rows, history)
    pieces = [slice(start, start + size) for start in range(0, len(rows), size)]
    return torch.cat([features(rows[piece], None if history is None else history[piece]) for piece in pieces])
