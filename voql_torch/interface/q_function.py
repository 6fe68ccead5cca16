"""What a learner's update returns: a Q-function with VOQL's value heads, and named metrics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from voql_torch.core.heads import Head, Heads
from voql_torch.core.optimism import Bounds
from voql_torch.data.repeats import Penalties
from voql_torch.data.returns import ValueRange
from voql_torch.data.store import Array, State
from voql_torch.features import recording
from voql_torch.features.base import Features
from voql_torch.features.table import TableIndex
from voql_torch.interface.band import Band, Scale, edges_of
from voql_torch.interface.data import Assumptions, Data
from voql_torch.spaces.actions import Code
from voql_torch.spaces.problem import Problem

Metrics = dict[str, float]
"""An update's losses, by the names that they are logged under."""


class Situation(NamedTuple):
    """Where one episode stands."""

    state: State
    level: int
    history: Array
    """The carry: the agent's memory of the episode so far."""


class GreedyHead(NamedTuple):
    """The parts of a Q-function that its deployed policy needs."""

    features: Features
    head: Heads
    """One head, for each of the last few decisions of an episode. See `head_of`."""
    table: TableIndex | None
    """Finds a pair's entry in the head, if the function class is a table."""
    units: ValueRange
    action_repeat: int
    penalties: Penalties


class Diagnostics(NamedTuple):
    """For the logs: n rows of the replay that a Q-function was fitted on, with their P distinct pairs."""

    rows: Array
    pairs: Array
    """(n,): each row's pair."""
    sigma: Array
    """(P,): σ̄."""
    optimistic_bonus: Array
    outer_bonus: Array
    """(P,) each: b_1 and b_2."""
    eluder: Callable[[Array, Array], Array]
    """From a sequence of pairs and their σ̄, to the Eluder dimension after each."""


@dataclass(frozen=True, eq=False, kw_only=True)
class QFunction(ABC):
    """f_1, f_2, f_−2 and the greedy head, in the order of `Head`. No later update changes it.

    With a value for each action component, the A actions below are the P·M choices of the components.
    """

    features: Features
    """φ, in which the heads are linear."""
    heads: Heads
    assumptions: Assumptions
    units: ValueRange
    """What a value stands for in the environment's return."""
    bounds: Bounds
    penalties: Penalties = field(default_factory=Penalties)
    """What is subtracted for repeating an action at an observation within an episode."""

    @property
    @abstractmethod
    def values_untried_actions(self) -> bool:
        """Whether its bonuses lead to an action that was never taken. If not, random actions must."""

    @abstractmethod
    def evaluate(self, rows: Tensor, level: int, history: Tensor | None = None) -> Tensor:
        """The value heads with their bonuses at n encoded observations, not yet clipped: (n, 4, A)."""

    @abstractmethod
    def values(self, situations: Sequence[Situation]) -> Sequence[Array]:
        """The same for acting, where each episode has a level of its own: (4, A) for each."""

    @abstractmethod
    def threshold(self, episode: int, steered: float = 0.0) -> float:
        """u_t, the gap f_2 − f_1 at which episode t switches. Episodes count from 1.

        Where the gap closes by itself, u_t has the paper's form. Where it does not, u_t follows `steered`.
        """

    @property
    def tolerance(self) -> float:
        """The temperature of softmax exploration: the usual size of b_1, or 0 where bonuses alone explore."""
        return 0.0

    @abstractmethod
    def diagnose(self, data: Data) -> Diagnostics:
        """`data` is that of the update which gave this Q-function."""

    def remember(
        self, situations: Sequence[Situation], actions: Sequence[Code], new: Sequence[bool]
    ) -> Sequence[Array]:
        """Each carry after its action. `new` flags the observations that are new to their episodes."""
        histories = [situation.history for situation in situations]
        if not (situations and self.features.carry_size):
            return histories
        rows = [situation.state.row for situation in situations]
        return list(self.run(self._next_carry, rows, histories, actions, new))

    def _next_carry(self, rows: Tensor, carry: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        return self.features.next_carry(self.features.prepare(rows), carry, actions, new)

    def run(self, method: Callable[..., Tensor], *columns: Sequence[object]) -> Array:
        """Calls one of its own methods for acting, with each column stacked into a tensor."""
        arrays = [np.array(column) for column in columns]
        return recording.run(method, arrays, self.device, self.features.recordable)

    @cached_property
    def device(self) -> torch.device:
        return self.heads.weight.device

    def greedy(self) -> GreedyHead:
        head = self.heads.only(Head.GREEDY)
        return GreedyHead(
            self.features, head, None, self.units, self.assumptions.action_repeat, self.penalties
        )

    def band(self) -> Band:
        """f_−2 and f_2 as `values` gives them. This serves where the bonuses lie within the heads."""
        lowest, highest = self.bounds.lowest[Head.OVER_PESSIMISTIC], self.bounds.highest[Head.OVER_OPTIMISTIC]
        scale = Scale(float(lowest), float(highest), self.units.span, self.units.offset)
        return Band(self.features, edges_of(self.heads), scale, self.assumptions.action_repeat)

    def start_returns(self, values: Array) -> Array:
        """The returns, in the environment's units, that a first state's values stand for."""
        return values.astype(float) * self.units.span + self.units.offset

    def sigma_on_arrival(self, situation: Situation, action: Code, episode: int) -> float:
        """The σ̄ that a step is stored with. It is 1 unless the weights are fixed on arrival."""
        return 1.0

    def lengthened(self, problem: Problem) -> Self:
        """The same values for a problem with a longer horizon."""
        return self

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """`bounds`' lowest and highest values, (4,) each, for acting."""
        return self.bounds.lowest.cpu().numpy(), self.bounds.highest.cpu().numpy()

    def stack(self, arrays: Iterable[object]) -> Tensor:
        return torch.as_tensor(np.array(list(arrays)), device=self.heads.weight.device)


class MarkovQ(QFunction):
    """Values that depend on the observation and the level alone, so that exact regret can be computed."""

    @abstractmethod
    def tabulate(self, rows_at: Callable[[int], Tensor], places: Iterable[Tensor | slice]) -> Tensor:
        """`evaluate` at `rows_at(level)[places[level]]`, level after level, concatenated."""


def head_of(level: int, horizon: int, action_repeat: int, depth: int) -> int:
    """Which of `depth` sets of heads serves a level. They are those of an episode's last decisions.

    Early levels share the first of them, and so do the steps of an episode that overruns.
    """
    if level >= horizon:
        return 0
    return max(0, depth - 1 - (horizon - 1 - level) // action_repeat)


def head_losses(losses: Tensor) -> Metrics:
    """Names a loss for each `Head`."""
    return {head.name.lower(): loss for head, loss in zip(Head, losses.tolist(), strict=True)}
