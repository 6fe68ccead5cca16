"""The intrinsic reward of a state: (the oracle's width there / the mean width on the data)²."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.features.inputs import chunk_rows
from voql_torch.features.neural import NeuralFeatures, in_chunks
from voql_torch.interface.oracles import Oracles, ask
from voql_torch.nn.heads import Output
from voql_torch.nn.loss import INTRINSIC


@dataclass(frozen=True)
class NoveltyFit:
    most_decisions: int = 4096
    """The oracle is fitted on the successors of at most this many decisions."""
    ridge: float = 1.0
    """The ridge of the oracle's regression, in which each visit has the weight 1."""


NOVELTY_FIT = NoveltyFit()


class Novelty:
    """The intrinsic reward. It is measured with the trunk as it is now, and does not follow its training.

    Attributes:
        mean_width: over all the data, so it falls as that grows.
    """

    def __init__(
        self, features: NeuralFeatures, replay: Replay, oracles: Oracles, rng: np.random.Generator
    ) -> None:
        self.features, self.rows = features.clone(), replay.store.observations["row"]
        self.sameness, seen = replay.sameness, replay.next_state
        if len(seen) > NOVELTY_FIT.most_decisions:
            seen = rng.choice(seen, NOVELTY_FIT.most_decisions)
        distinct, counts = np.unique(seen, return_counts=True)
        found = self._features(distinct)
        targets = weights = torch.as_tensor(counts, dtype=torch.float64, device=found.device)
        if oracles.take_targets:
            last_layer = in_chunks(features.view(whole=True), self._rows(distinct), None)
            targets = last_layer @ features.trunk.heads.matrix()[Output.VALUE, 0]
        self._oracle = oracles.get("novelty")
        oracles.fit(self._oracle, found, weights, NOVELTY_FIT.ridge, targets)
        self._known = np.full(len(self.rows), np.nan, np.float32)
        self._known[distinct] = ask(self._oracle, found).cpu().numpy()
        self._mean = float(self._known[seen].mean())
        # A width falls as the root of the amount of data, of which the oracle may have seen only a sample.
        self.mean_width = self._mean * (len(seen) / len(replay)) ** 0.5

    def __call__(self, observations: Array) -> Array:
        """The reward for reaching each of these states, numbered as in `Replay.next_state`."""
        if len(new := np.unique(observations[np.isnan(self._known[observations])])):
            self._known[new] = ask(self._oracle, self._features(new)).cpu().numpy()
        return INTRINSIC.reward(torch.from_numpy(self._known[observations]), self._mean).numpy()

    def _rows(self, observations: Array) -> Tensor:
        return torch.as_tensor(
            self.sameness.cleaned(self.rows[observations]), device=self.features.sketch.centre.device
        )

    def _features(self, observations: Array) -> Tensor:
        rows, layout = self._rows(observations), self.features.inputs.layout
        # A place is no newer for a new goal.
        rows[:, list(layout.desired_goal)] = rows[:, list(layout.achieved_goal)]
        return torch.cat([self.features.for_novelty(part) for part in rows.split(chunk_rows(rows.shape[1]))])
