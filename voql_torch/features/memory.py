"""The learnt memory: attention over the steps of the episode so far.

A token stands for one step: the observation's cue, the action's code, a clock and a 1. Tokens are not learnt,
so nothing is unrolled in training and nothing stored goes stale. Only the attention over them is learnt.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from voql_torch.core.fitted import Fitted
from voql_torch.features.architecture import Architecture

SAME_CUE = 1e-4
"""Cues that differ by no more than this in every entry are the same."""
_EMPTY = 1e4
"""An empty slot's score is lowered by this."""


@dataclass(frozen=True)
class FirstLooks:
    """Where the heads look before any training. The last looks at the opening, the others at recent steps."""

    steepest: float = 2.0
    """The first head's score falls by this with each step back."""
    flattest: float = 0.003
    """The same for the last head but one. Those between are spaced evenly in the logarithm."""
    opening: float = 0.5
    """The last head's score falls by this with each slot of the opening."""
    elsewhere: float = 3.0
    """Each head's score is this much lower in the other kind of slot."""
    lowest: float = -8.0
    """No score starts below this, so that a head can still move to any slot."""
    watched: float = 0.3
    """A head watches a slot if its preferences give that slot this share."""
    pointed: float = 2.0
    """A head that is pointed at a slot gives it this many times the weight of all others together."""


@dataclass(frozen=True)
class Decay:
    recall: float = 1.0
    """Extra weight decay on the weights that read what the heads found. Every episode has a past of its own,
    which the network would otherwise memorise."""
    query: float = 10.0
    """The same on the query. A head that learns to skip one kind of step gets no gradient to undo that."""
    from_surprises: float = 0.1
    """Both act once `Replay.surprises` is this much for each decision. Rarer rewards could not resist."""


FIRST_LOOKS, DECAY = FirstLooks(), Decay()


class Past(NamedTuple):
    """What the memory reads at n observations. Both keep only the entries that are `Memory.in_use`."""

    cue: Tensor
    """(n, C): the present observation's."""
    tokens: Tensor
    """(n, slots, T): the recent steps, newest first, and then the opening. An empty slot is all zeros."""


class Memory(Fitted):
    """Reads a `Past`, and says what to add to the trunk's first layer.

    The slots hold the episode's last `recent_steps` steps, and its opening: the first `opening_steps` steps
    whose cues were new to it, which are never dropped. A carry is all of them, flattened.

    Buffers:
        in_use: the places of the entries of a cue that have ever varied. Only those cost time.
        entries: the same for a token. It is empty until the memory is switched on.
    """

    in_use: Tensor
    entries: Tensor

    def __init__(self, cue: int, action: int, width: int, architecture: Architecture) -> None:
        super().__init__()
        self.recent, self.opening = architecture.recent_steps, architecture.opening_steps
        self.cue_size, self.token_size = cue, cue + action + 2
        self.clock_steps = architecture.clock_steps
        self.heads, self.sharpness = architecture.memory_heads, architecture.memory_sharpness
        self.query = nn.Parameter(torch.zeros(cue, self.heads, self.token_size))
        self.query_bias = nn.Parameter(torch.zeros(self.heads, self.token_size))
        self.slot_bias = nn.Parameter(self._first_looks() / self.sharpness)
        # These start at 0, so the memory changes the values only where training finds it useful.
        self.recall = nn.Parameter(torch.zeros(self.heads, self.token_size, width))
        self.register_buffer("in_use", torch.zeros(0, dtype=torch.long))
        self.register_buffer("entries", torch.zeros(0, dtype=torch.long))
        self.requires_grad_(False)

    @property
    def carry_size(self) -> int:
        return (self.recent + self.opening) * self.token_size if self.entries.shape[0] else 0

    def switch_on(self, varying: Tensor) -> None:
        """From now on it is read and trained. `varying` flags the entries of a cue that it should add."""
        self.in_use = torch.cat([self.in_use, varying.nonzero()[:, 0]]).unique()
        rest = torch.arange(self.cue_size, self.token_size, device=varying.device)
        self.entries = torch.cat([self.in_use, rest])
        self.requires_grad_(True)

    def forward(self, past: Past) -> Tensor:
        """(n, width)."""
        cue, tokens = past
        entries, size = self.entries, tokens.shape[2]
        weight = self.query.index_select(0, self.in_use).index_select(2, entries).flatten(1)
        query = torch.addmm(self.query_bias.index_select(1, entries).flatten(), cue, weight)
        scores = query.view(-1, self.heads, size) @ tokens.mT + self.slot_bias
        empty = (tokens[:, None, :, -1] - 1) * _EMPTY
        read = (self.sharpness * scores + empty).softmax(2) @ tokens
        return read.flatten(1) @ self.recall.index_select(1, entries).flatten(0, 1)

    @torch.no_grad()
    def point_at(self, slot: int) -> None:
        """Turns the least focused head to this slot, unless one watches it already."""
        scores = self.sharpness * self.slot_bias
        shares = scores.softmax(1)
        if shares[:, slot].max() < FIRST_LOOKS.watched:
            head = shares.amax(1).argmin()
            self.slot_bias[head, slot] = (
                scores[head].logsumexp(0) + math.log(FIRST_LOOKS.pointed)
            ) / self.sharpness

    def decay(self, learning_rate: float, surprises: float) -> None:
        """Call it after each gradient step, with `Replay.surprises` for each decision."""
        if self.carry_size and surprises >= DECAY.from_surprises:
            self.recall.detach().mul_(max(0.0, 1 - learning_rate * DECAY.recall))
            for weight in (self.query, self.query_bias):
                weight.detach().mul_(max(0.0, 1 - learning_rate * DECAY.query))

    def past(self, cue: Tensor, carry: Tensor) -> Past:
        tokens = carry.view(-1, self.recent + self.opening, self.token_size)
        return Past(cue.index_select(1, self.in_use), tokens.index_select(2, self.entries))

    def token(self, step: Tensor, clock: Tensor) -> Tensor:
        """From n cues followed by their actions' codes, and their clocks, (n, 1)."""
        return torch.cat([step, clock, torch.ones_like(clock)], 1)

    def next_carry(self, carry: Tensor, step: Tensor) -> Tensor:
        """After one more step, as for `token`. `deep/tape.py` finds the same slots for stored steps."""
        tokens = carry.view(-1, self.recent + self.opening, self.token_size)
        last, tick = tokens[:, 0, -2:-1], math.tanh(1 / self.clock_steps)
        token = self.token(step, (last + tick) / (last * tick + 1))[:, None]  # tanh's addition formula.
        recent, opening = tokens[:, : self.recent - 1], tokens[:, self.recent :]
        filled = opening[:, :, -1:]
        differs = (opening - token)[:, :, : self.cue_size].abs().amax(2, keepdim=True) > SAME_CUE
        is_new = (differs + (1 - filled)).amin(1, keepdim=True).clamp(max=1)
        first_empty = torch.cat([token[:, :, -1:], filled[:, :-1]], 1) - filled
        return torch.cat([token, recent, opening + is_new * first_empty * token], 1).flatten(1)

    def _first_looks(self) -> Tensor:
        first = FIRST_LOOKS
        slopes = first.steepest * (first.flattest / first.steepest) ** torch.linspace(0, 1, self.heads - 1)
        scores = torch.full((self.heads, self.recent + self.opening), -first.elsewhere)
        scores[:-1, : self.recent] = -slopes[:, None] * torch.arange(self.recent)
        scores[:-1, self.recent :] -= slopes[:, None] * self.opening
        scores[-1, self.recent :] = -first.opening * torch.arange(self.opening)
        scores[-1, : self.recent] *= 2
        return scores.clamp(min=first.lowest)

    def _load_from_state_dict(self, *args: object, **kwargs: object) -> None:
        super()._load_from_state_dict(*args, **kwargs)  # type: ignore[arg-type]
        self.requires_grad_(bool(self.carry_size))
