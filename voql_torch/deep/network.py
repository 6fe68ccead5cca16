"""The network between plans: its features, Adam's moments, and the unit of its values."""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from voql_torch.data.replay import Replay
from voql_torch.data.returns import ValueRange
from voql_torch.data.store import Array, Store
from voql_torch.deep.optimiser import Moments, copied_moments, new_moments
from voql_torch.errors import VOQLError
from voql_torch.features.neural import NeuralFeatures

SCALE_SAMPLE = 1024
"""The inputs' scales and the Fourier features are fitted on this many observations."""


@dataclass(frozen=True)
class Network:
    """Each plan trains a copy, since earlier plans and policies keep their features."""

    features: NeuralFeatures
    moments: Moments
    units: ValueRange
    scaled: int = 0
    """How many observations the scales were fitted on."""

    @staticmethod
    def untrained(features: NeuralFeatures) -> "Network":
        return Network(features, new_moments(features.trunk), ValueRange(0.0, 0.0, 0.0))

    def prepared(self, store: Store, since: int, units: ValueRange, bandwidth: float | None) -> "Network":
        """A copy to train, with all that is not trained fitted to the data, and its values in these units.

        Args:
            since: the first of the store's steps that it has not seen.
            bandwidth: of the Fourier features, or None if no head reads them.
        """
        features, steps, known = self.features.clone(), store.steps, len(store.observations)
        new = np.union1d(steps["observation"][since:], steps["next_observation"][since:])
        for start in range(0, len(new), SCALE_SAMPLE):
            features.inputs.notice(self._rows(store, new[start : start + SCALE_SAMPLE]))
        # After `forget`, a few new observations must not upset the scales that the trunk's values rely on.
        scaled = max(min(known, SCALE_SAMPLE), 0 if bandwidth else self.scaled)
        if scaled <= known:
            sample = self._rows(store, np.linspace(0, known - 1, scaled).astype(int))
            features.inputs.fit(sample)
            parts = features.inputs(sample)
            features.sketch.fit(parts)
            features.history.fit(parts)
            if bandwidth:
                features.fourier.fit(features.sketch(parts), bandwidth)
        old = self.units
        if units.span:
            shift = (old.usual - units.usual) * units.ahead / units.span
            features.trunk.rescale(min(old.span / units.span, 100), shift if self.scaled else 0.0)
        elif old.span:
            units = old  # The data was forgotten, and has not yet shown a reward.
        return Network(features, copied_moments(features.trunk, self.moments), units, scaled)

    def recall(self, replay: Replay) -> None:
        """Works out the history after every step of an unheld replay, for steps that a table took."""
        store, features = replay.store, self.features
        store.steps.widen("history", features.history.size)
        first = np.unique(replay.run * len(store.observations) + replay.observation, return_index=True)[1]
        new, order = np.isin(np.arange(len(replay)), first), np.argsort(replay.level, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(replay.level[order])) + 1):
            seen = self._rows(store, replay.observation[rows])
            before, actions, flags = (
                torch.as_tensor(array, device=seen.device)
                for array in (replay.histories(replay.before[rows]), replay.action[rows], new[rows])
            )
            after = features.remember(before.float(), seen, actions, flags)
            store.steps["history"][replay.step[rows]] = after.cpu().numpy()

    def state(self) -> dict[str, Any]:
        own = {"moments": self.moments, "units": asdict(self.units), "scaled": self.scaled}
        return own | {"features": dict(self.features.state_dict())}

    def restored(self, state: dict[str, Any]) -> "Network":
        features = with_weights(self.features, state["features"])
        moments = [[tensor.to(features.trunk.bias.device) for tensor in part] for part in state["moments"]]
        return replace(
            self,
            features=features,
            moments=moments,
            units=ValueRange(**state["units"]),
            scaled=state["scaled"],
        )

    def _rows(self, store: Store, observations: Array) -> Tensor:
        return torch.as_tensor(
            store.observations["row"][observations], device=self.features.trunk.bias.device
        )


def with_weights(features: NeuralFeatures, state: dict[str, Any]) -> NeuralFeatures:
    """A copy of the features, with these weights."""
    features = copy.deepcopy(features)
    try:
        features.load_state_dict(state)
    except RuntimeError as error:
        raise VOQLError(
            f"the trunk does not match the one that was saved: {' '.join(str(error).split())}"
        ) from error
    return features
