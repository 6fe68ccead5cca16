"""The network between updates: its features, its optimiser, and the unit of its values."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.config import Config
from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange
from voql_torch.data.store import Array, Store
from voql_torch.deep.optimiser import Optimiser
from voql_torch.deep.tape import Pasts, Tape, stored_cues
from voql_torch.features.architecture import ARCHITECTURE, Architecture
from voql_torch.features.neural import NeuralFeatures, in_chunks
from voql_torch.features.trunks import PictureStage
from voql_torch.nn.heads import Output, VOQLHeads
from voql_torch.seeding import derive, seeded_torch
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Scaling:
    sample: int = 1024
    """The inputs' scales and the Fourier features are fitted on this many distinct states."""
    picture_sample: int = 256
    """The same where the observations hold pictures."""
    most_growth: float = 100.0
    """When the unit of value shrinks, the outputs grow to match, by at most this factor."""


SCALING = Scaling()
_CHUNK = 1024
"""New observations are read this many at a time, to save memory."""


@dataclass(frozen=True)
class Model:
    """Each update trains a copy, since earlier Q-functions and policies keep their features."""

    features: NeuralFeatures
    optimiser: Optimiser
    units: ValueRange
    scaled: int = 0
    """How many observations the scales were fitted on."""

    @staticmethod
    def untrained(
        config: Config,
        problem: Problem,
        trunk: nn.Module | None,
        seed: int,
        device: torch.device,
        architecture: Architecture = ARCHITECTURE,
    ) -> "Model":
        generator = torch.Generator().manual_seed(derive(seed, "network"))
        own = None if trunk is None else copy.deepcopy(trunk).to("cpu", torch.float32)
        sizes = config.fourier_features, config.trunk_features
        with nullcontext() if own is None else seeded_torch(torch.device("cpu"), seed, "lazy layers"):
            features = NeuralFeatures(
                problem.layout, problem.components, *sizes, own, generator, architecture
            )
        heads = features.to(device).trunk.heads
        heads.bonus_scale, heads.outer_bonus_scale = config.bonus_scale, config.outer_bonus_scale
        return Model(features, Optimiser(features), ValueRange(0.0, 0.0, 0.0))

    @property
    def device(self) -> torch.device:
        return self.features.trunk.bias.device

    @property
    def heads(self) -> VOQLHeads:
        return self.features.trunk.heads

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    @contextmanager
    def training(self) -> Iterator[None]:
        """For gradient steps. Otherwise the trunk is in eval mode."""
        self.features.trunk.train()
        with torch.enable_grad():
            yield
        self.features.trunk.eval()

    def shrink_details(self, share: float) -> None:
        """Takes this share off the weights that read a picture's details."""
        for stage in self.features.trunk.stages:
            if isinstance(stage, PictureStage):
                stage.encoder.detail_weight.detach().mul_(max(0.0, 1 - share))

    @torch.no_grad()
    def q_values(self, rows: Tensor, pasts: Pasts | None) -> Tensor:
        """The trunk's own, without the heads: (n, P, M)."""
        hidden = in_chunks(self.features.view(whole=True), rows, pasts)[:, :-1]
        return self.features.action_values(self.features.trunk.heads(hidden)[:, Output.VALUE])

    def prepared(
        self, replay: Replay, unseen: int, units: ValueRange, shared: bool, bandwidth: float
    ) -> "Model":
        """A copy to train, with all that is not trained fitted to the data, and its values in these units.

        Args:
            unseen: how many of the store's last steps are new to it.
            shared: whether another learner fits its values afresh on the trunk and the Fourier features.
            bandwidth: of those features.
        """
        store = replay.store
        features, steps, known = self.features.clone(), store.steps, len(store.observations)
        since = len(steps) - unseen
        new = np.union1d(steps["observation"][since:], steps["next_observation"][since:])
        for start in range(0, len(new), _CHUNK):
            features.inputs.notice(self._rows(store, new[start : start + _CHUNK]))
        scaled = min(known, SCALING.picture_sample if features.inputs.layout.pictures else SCALING.sample)
        if not shared:
            # After `forget`, a few new observations must not upset the scales that the values rely on.
            scaled = max(scaled, self.scaled)
        if scaled <= known:
            states = np.unique(replay.sameness.states(store))
            chosen = np.linspace(0, len(states) - 1, min(scaled, len(states))).astype(int)
            sample = self._rows(store, states[chosen])
            features.inputs.fit(sample, replay.sameness.quiet.tolist())
            parts = features.inputs(sample)
            features.sketch.fit(parts)
            # With the clutter left in, this would undo the scaling down of the inputs that hold it.
            cleaned = replay.sameness.cleaned(store.observations["row"][states[chosen]])
            features.cues.fit(parts if replay.sameness.is_exact else features.inputs(self.tensor(cleaned)))
            if shared:
                features.fourier.fit(features.sketch(parts), bandwidth)
        old = self.units
        if abs(old.baseline - units.baseline) > units.span > 0:
            # The scores lie far from 0, and values that were learnt on that scale are only noise on theirs.
            features.trunk.heads.rescale(0.0)
        elif units.span:
            moved = (old.usual - units.usual) * units.ahead + old.baseline - units.baseline
            shift = moved / units.span if self.scaled else 0.0
            shifts = self.heads.bias.new_zeros(self.heads.actions)
            shifts[0] = shift  # The first coefficient is V, which all actions share.
            features.trunk.heads.rescale(min(old.span / units.span, SCALING.most_growth), shifts)
        elif old.span:
            units = old  # The data was forgotten, and has not yet shown a reward.
        return Model(features, Optimiser(features, self.optimiser.state()), units, scaled)

    def remembering(self, replay: Replay) -> tuple["Model", Tape]:
        """Switches on the memory of a copy from `prepared`, and lays out the stored steps for it."""
        cues = stored_cues(self.features, replay)
        self.features.trunk.memory.switch_on(cues.amax(0) > cues.amin(0))
        model = replace(self, optimiser=Optimiser(self.features, self.optimiser.state()))
        tape = Tape(self.features, replay, cues)
        if (slot := tape.telling_slot(replay)) is not None:
            self.features.trunk.memory.point_at(slot)
        return model, tape

    def state(self) -> dict[str, Any]:
        return {
            "architecture": asdict(self.features.architecture),
            "features": dict(self.features.state_dict()),
            "moments": self.optimiser.state(),
            "units": asdict(self.units),
            "scaled": self.scaled,
        }

    def restored(self, state: dict[str, Any]) -> "Model":
        features = self.features.with_weights(state["features"])
        optimiser = Optimiser(features, state["moments"])
        return Model(features, optimiser, ValueRange(**state["units"]), state["scaled"])

    def _rows(self, store: Store, observations: Array) -> Tensor:
        return self.tensor(store.observations["row"][observations])
