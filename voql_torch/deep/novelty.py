"""How new an observation is: the oracle's squared width there, as a multiple of its mean over the data."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.features.inputs import chunk_rows
from voql_torch.features.neural import NeuralFeatures, in_chunks
from voql_torch.features.trunks import Output

SAMPLE = 4096
"""With pooled levels, a network's oracle and its heads are each fitted on at most this many decisions."""
CURIOSITY, OUTER_CURIOSITY = 0.05, 0.5
"""On the trunk, the bonuses are its novelty value times these, times β_1 and β_2, times the novelty
weight."""

FitOracle = Callable[[Tensor, Tensor, Callable[[], Tensor]], Callable[[Tensor], Tensor]]
"""From features, their weights and a source of regression targets, to the width at any features."""


class Novelty:
    """It is measured with the trunk as it is now, and does not follow further training.

    Attributes:
        weight: how much it counts, in the bonuses and so in the trunk's loss.
    """

    def __init__(
        self,
        features: NeuralFeatures,
        replay: Replay,
        fit: FitOracle,
        weight: float,
        rng: np.random.Generator,
    ) -> None:
        self.features, self.rows = features.clone(), replay.store.observations["row"]
        seen, self.weight = replay.next_observation, weight
        seen = seen if len(seen) <= SAMPLE else rng.choice(seen, SAMPLE)
        distinct, counts = np.unique(seen, return_counts=True)

        def values() -> Tensor:
            last_layer = in_chunks(features.view(whole=True), self._rows(distinct), None)
            return last_layer @ features.trunk.readout_matrix()[Output.VALUE, 0]

        found = self._features(distinct)
        self._width = fit(found, torch.as_tensor(counts, dtype=torch.float64, device=found.device), values)
        self._known = np.full(len(self.rows), np.nan, np.float32)
        self._known[distinct] = self._width(found).cpu().numpy()
        self._mean = max(float(self._known[seen].mean()), 1e-12)

    def __call__(self, observations: Array) -> Array:
        if len(new := np.unique(observations[np.isnan(self._known[observations])])):
            self._known[new] = self._width(self._features(new)).cpu().numpy()
        return (self._known[observations] / self._mean) ** 2

    def _rows(self, observations: Array) -> Tensor:
        return torch.as_tensor(self.rows[observations], device=self.features.sketch.centre.device)

    def _features(self, observations: Array) -> Tensor:
        rows, layout = self._rows(observations), self.features.inputs.layout
        # A place is no newer for a new goal.
        rows[:, list(layout.desired_goal)] = rows[:, list(layout.achieved_goal)]
        return torch.cat([self.features.for_novelty(part) for part in rows.split(chunk_rows(rows.shape[1]))])
