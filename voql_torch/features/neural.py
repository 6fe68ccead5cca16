"""Neural features: the trunk's last layer, alone or beside untrained Fourier features."""

import copy
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import normalize, pad

from voql_torch.errors import VOQLError
from voql_torch.features.action_values import ActionValues
from voql_torch.features.architecture import ARCHITECTURE, Architecture
from voql_torch.features.base import Features
from voql_torch.features.cues import Cues
from voql_torch.features.fourier import Fourier
from voql_torch.features.inputs import Inputs, Parts, chunk_rows
from voql_torch.features.memory import Memory, Past
from voql_torch.features.sketch import Sketch
from voql_torch.features.trunks import Trunk, UserStage
from voql_torch.spaces.components import Components
from voql_torch.spaces.layout import Layout


class NeuralFeatures(Features):
    """φ(x), (n, d).

    Attributes:
        whole: if so, φ is the whole last layer and a 1, and the trunk reads its memory. Otherwise φ has
            length 1, and is the layer's first `outputs` units beside the Fourier features.
    """

    def __init__(
        self,
        layout: Layout,
        components: Components,
        fourier: int,
        outputs: int,
        own: nn.Module | None,
        generator: Generator,
        architecture: Architecture = ARCHITECTURE,
    ) -> None:
        super().__init__()
        self.architecture = architecture
        self.inputs = Inputs(layout, own is None, architecture)
        self.sketch = Sketch(self.inputs, generator)
        self.action_values = ActionValues(components, architecture)
        self.cues = Cues(self.inputs, self.action_values, generator)
        sharp = architecture.novelty_features - len(self.cues.centre)
        waves = architecture.waves_per_feature * fourier
        self.fourier = Fourier(self.sketch.width, fourier, waves, sharp, generator)
        example = self.inputs(torch.zeros(1, sum(layout.sizes)))
        width = architecture.control_width if components.real or layout.desired_goal else architecture.width
        stage = None if own is None else UserStage(own, example, width, generator)
        memory = Memory(len(self.cues.centre), self.cues.actions.shape[1], width, architecture)
        sizes = memory, width, max(outputs, width), self.action_values.size
        self.trunk = Trunk(self.inputs, *sizes, generator, stage)
        self.outputs, self.whole = outputs, False
        self.eval()

    @property
    def carry_size(self) -> int:
        return self.trunk.memory.carry_size if self.whole else 0

    @property
    def recordable(self) -> bool:
        return self.inputs.compact

    @property
    def own_module(self) -> nn.Module | None:
        """The user's trunk, if there is one."""
        return next((stage.module for stage in self.trunk.modules() if isinstance(stage, UserStage)), None)

    def prepare(self, rows: Tensor) -> Parts:
        return self.inputs.forward(rows)

    def encode(self, inputs: Parts, carry: Tensor | Past | None) -> Tensor:
        past = carry if self.carry_size else None
        if isinstance(past, Tensor):
            past = self.trunk.memory.past(self.cues.forward(inputs), past)
        hidden = self.trunk.forward(inputs, past)
        if self.whole:
            return pad(hidden, (0, 1), value=1.0)
        dense = normalize(hidden[:, : self.outputs], dim=1, eps=1e-6)
        if not self.fourier.projection.shape[1]:
            return dense
        waves, share = self.fourier.forward(self.sketch.forward(inputs)), self.architecture.fourier_share
        return torch.cat([dense * (1 - share) ** 0.5, waves * share**0.5], 1)

    def by_action(self, outputs: Tensor) -> Tensor:
        """Heads on the whole last layer give coefficients, (…, K), and others the actions' values."""
        return self.action_values.forward(outputs).flatten(-2) if self.whole else outputs

    def next_carry(self, inputs: Parts, carry: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        return self.trunk.memory.next_carry(carry, self.step_code(self.cues.forward(inputs), actions))

    def step_code(self, cues: Tensor, actions: Tensor) -> Tensor:
        """What the memory keeps of steps with these cues and these actions' codes."""
        if self.action_values.components.joint:
            codes = self.cues.actions.index_select(0, actions)
        else:
            codes = self.action_values.basis(actions) @ self.cues.actions
        return torch.cat([cues, codes], 1)

    def for_novelty(self, rows: Tensor) -> Tensor:
        """Features in which a new observation stands out: the last layer, fixed waves, and what is in
        view."""
        parts = self.inputs(rows)
        learnt = normalize(self.trunk(parts, None)[:, : self.outputs], dim=1, eps=1e-6)
        return torch.cat([learnt, self.fourier.for_novelty(self.sketch(parts)), self.cues(parts)], 1)

    def view(self, whole: bool) -> "NeuralFeatures":
        """The same weights, read in one way or the other."""
        view = copy.copy(self)
        view.whole = whole
        return view

    def clone(self) -> "NeuralFeatures":
        """A copy to fit and train. It shares the untrained buffers, which are replaced and never changed."""
        untrained = (self.inputs, self.sketch, self.fourier, self.cues, self.action_values)
        shared: dict[int, Any] = {id(buffer): buffer for part in untrained for buffer in part.buffers()}
        return copy.deepcopy(self, shared | {id(self.inputs.layout): self.inputs.layout})

    def with_weights(self, weights: dict[str, Tensor]) -> "NeuralFeatures":
        """A copy with these weights, which must be all that it has."""
        features = copy.deepcopy(self)
        try:
            features.load_state_dict(weights)
        except RuntimeError as error:
            raise VOQLError(
                f"the trunk does not match the one that was saved: {' '.join(str(error).split())}"
            ) from error
        return features

    def inheriting(self, old: dict[str, Tensor]) -> tuple["NeuralFeatures", list[str]]:
        """A copy with the weights of another architecture that match by name and shape.

        Also returns the names of the parameters and fitted buffers for which there were none.
        """
        own = self.state_dict()
        taken = {name: old[name] for name in own if name in old and old[name].shape == own[name].shape}
        if "inputs.low" in taken:
            # The columns in use grow with the data, and say what the first layer's rows stand for.
            taken["inputs.columns"] = old["inputs.columns"]
        return self.with_weights(own | taken), [name for name in own if name not in taken]

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.whole)

    def set_extra_state(self, state: Tensor) -> None:
        self.whole = bool(state)


@torch.no_grad()
def in_chunks(features: nn.Module, rows: Tensor, pasts: Any) -> Tensor:
    """Keeps the inputs and activations of many observations from filling the memory.

    Args:
        pasts: None, or what a slice turns into the carries of those rows.
    """
    size = chunk_rows(rows.shape[1])
    pieces = [slice(start, start + size) for start in range(0, max(1, len(rows)), size)]
    found = [features(rows[piece], None if pasts is None else pasts[piece]) for piece in pieces]
    return found[0] if len(found) == 1 else torch.cat(found)
