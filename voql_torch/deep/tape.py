"""The stored steps as the memory's tokens, from which any step's past is gathered without unrolling."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.data.replay import Replay
from voql_torch.data.store import Array
from voql_torch.features.inputs import chunk_rows
from voql_torch.features.memory import SAME_CUE, Past
from voql_torch.features.neural import NeuralFeatures


@dataclass(frozen=True)
class Telling:
    """Gradients are slow to find one slot among many, so a head is pointed at one that explains rewards."""

    most_rows: int = 2048
    """The slots are scored on at most this many decisions."""
    score: float = 8.0
    """A slot needs this mean squared z-score, of the reward against its cue times the action taken,"""
    lead: float = 4.0
    """and this many times the median of the recent slots', or the present would explain as much."""


TELLING = Telling()


@dataclass(frozen=True)
class Pasts:
    """The pasts of n observations. Tokens take much room, so they are gathered only for a few at a time."""

    cues: Tensor
    slots: Tensor
    """(n, slots): places among the `tokens`."""
    tokens: Tensor

    def __getitem__(self, rows: Tensor | slice) -> Past:
        slots = self.slots[rows]
        return Past(self.cues[rows], self.tokens.index_select(0, slots.flatten()).unflatten(0, slots.shape))


class Tape:
    """It is made afresh for each update, since the cues' scales follow the data.

    Args:
        cues: of every stored observation, from `stored_cues`.
    """

    def __init__(self, features: NeuralFeatures, replay: Replay, cues: Tensor) -> None:
        memory, steps, order = features.trunk.memory, replay.store.steps, replay.order
        self._recent, self._opening, self._cues = memory.recent, memory.opening, cues[:, memory.in_use]
        observations, actions = (self._tensor(steps[name][order]) for name in ("observation", "action"))
        # Place 0 is the empty slot, and the steps follow episode by episode.
        self._place = np.zeros(len(order) + 1, int)
        self._place[order] = 1 + np.arange(len(order))

        # A full store keeps parts of episodes, and the past of each begins where the part does.
        starts = 1 + replay.start[replay.before < 0]
        run = np.searchsorted(starts, np.arange(1 + len(order)), side="right")
        self._start = np.append(1, starts)[run]
        clocks = self._tensor(np.tanh((1 + steps["level"][order, None]) / memory.clock_steps)).float()
        tokens = memory.token(features.step_code(self._cues[observations], actions), clocks)
        self._tokens = pad(tokens, (0, 0, 1, 0))

        rounded = np.round(self._cues.cpu().numpy() / SAME_CUE).astype(float)
        mixed = (rounded * np.sqrt(np.arange(rounded.shape[1]) + np.pi)).sum(1)
        kinds = np.unique(mixed, return_inverse=True)[1][steps["observation"][order]]
        firsts = np.unique(run[1:] * len(cues) + kinds, return_index=True)[1]
        self._new_cues = np.append(1 + np.sort(firsts), len(self._tokens))

    @staticmethod
    def of(features: NeuralFeatures, replay: Replay) -> "Tape | None":
        """None while the memory is off."""
        if not (features.trunk.memory.carry_size and len(replay)):
            return None
        return Tape(features, replay, stored_cues(features, replay))

    def pasts(self, steps: Array, observations: Array) -> Pasts:
        """At these stored observations, each after one of these stored steps. After −1 there is no past."""
        last = self._place[steps][:, None]
        start = self._start[last]
        recent = last - np.arange(self._recent)
        firsts = self._new_cues.searchsorted(start) + np.arange(self._opening)
        slots = np.hstack([recent, self._new_cues.take(firsts, mode="clip")])
        slots[(slots < start) | (slots > last)] = 0
        return Pasts(self._cues[self._tensor(observations)], self._tensor(slots), self._tokens)

    def telling_slot(self, replay: Replay) -> int | None:
        """The slot that, with the action taken, explains the reward far better than the others do."""
        rows = np.unique(np.linspace(0, len(replay) - 1, TELLING.most_rows).astype(int))
        size = self._cues.shape[1]
        cues = self.pasts(replay.before[rows], replay.observation[rows])[:].tokens[:, :, :size].flatten(1)
        actions = self._tokens[self._tensor(self._place[replay.step[rows]]), size:-2]
        rewards = self._tensor(replay.reward[rows, None]).float()
        outcomes, cues = (rewards - rewards.mean()) * (actions - actions.mean(0)), cues - cues.mean(0)
        outcomes = outcomes - outcomes.mean(0)
        squared = (cues.T @ outcomes).square() / (cues.square().T @ outcomes.square()).clamp(min=1e-30)
        scores = squared.view(self._recent + self._opening, -1).mean(1)
        needed = max(TELLING.score, TELLING.lead * float(scores[: self._recent].median()))
        return int(scores.argmax()) if scores.max() >= needed else None

    def _tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self._cues.device)


@torch.no_grad()
def stored_cues(features: NeuralFeatures, replay: Replay) -> Tensor:
    rows, device = replay.store.observations["row"], features.trunk.bias.device
    size = chunk_rows(rows.shape[1])
    pieces = (torch.as_tensor(rows[i : i + size], device=device) for i in range(0, len(rows), size))
    return torch.cat([features.cues(features.prepare(piece)) for piece in pieces])


def pasts_before(features: NeuralFeatures, replay: Replay, rows: Array) -> Pasts | None:
    """At these decisions of the replay, or None while the memory is off."""
    tape = Tape.of(features, replay)
    return None if tape is None else tape.pasts(replay.before[rows], replay.observation[rows])
