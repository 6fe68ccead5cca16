"""The deployed policy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from voql_torch.core.fitted import Fitted
from voql_torch.core.heads import Heads
from voql_torch.data.sameness import Sameness
from voql_torch.errors import VOQLError
from voql_torch.features.action_values import choice_codes
from voql_torch.features.base import Features
from voql_torch.features.table import TableIndex
from voql_torch.interface.q_function import GreedyHead
from voql_torch.spaces.problem import Problem

_SAMENESS = ("inputs", "values", "reach")
"""The parts of a `Sameness` that give a state its key."""


class Policy(Fitted):
    """The greedy head with its features: a frozen copy, which `torch.export` accepts.

    A step is `features.prepare`, then `values`, a choice, and `next_carry`. Trials, `predict`, `act` and the
    ONNX file all take it.

    Buffers:
        span, offset: what turns the head's values into the environment's units.
        penalty: (E + 1, A), by `index`: what `predict` subtracts for each repeat within an episode.
        hold: how many levels share a head.
        held: for how many steps `predict` repeats an action.
        sameness_*: see `sameness`.
    """

    span: Tensor
    offset: Tensor
    penalty: Tensor
    hold: Tensor
    held: Tensor
    numbers: Tensor | None
    places: Tensor
    grid: Tensor | None
    codes: Tensor

    def __init__(
        self, problem: Problem, features: Features, index: TableIndex, head: Heads, own: dict[str, Tensor]
    ) -> None:
        super().__init__()
        self.features, self.index, self.head = features, index, head
        self.horizon, self.components, self.action_shape = (
            problem.horizon,
            problem.components,
            problem.meanings.shape,
        )
        for name in ("span", "offset", "penalty", "hold", "held"):
            self.register_buffer(name, own[name])
        for name in _SAMENESS:
            self.register_buffer(f"sameness_{name}", own[f"sameness_{name}"])
        meanings = problem.meanings
        for name, array in (
            ("numbers", meanings.values),
            ("places", meanings.places),
            ("grid", meanings.grid),
        ):
            self.register_buffer(name, None if array is None else torch.as_tensor(array), persistent=False)
        self.register_buffer("codes", choice_codes(problem.components), persistent=False)

    @staticmethod
    def of(greedy: GreedyHead, problem: Problem, held: int) -> "Policy":
        index, penalties, units = greedy.table, greedy.penalties, greedy.units
        # A table is exact wherever it has data, so only the last row, for all other observations, has one.
        penalty = np.zeros((1, problem.actions) if index is None else index.slots.shape[1:], np.float32)
        if index is None:
            keys = sorted(penalties.exceptions)
            penalty = np.array([*map(penalties.exceptions.get, keys), penalty[0]], np.float32)
            index = TableIndex(torch.tensor(keys, dtype=torch.long), torch.full((1, *penalty.shape), -1))
        penalty[-1] = penalties.usual
        own = {"span": units.span, "offset": units.offset, "hold": greedy.action_repeat, "held": held}
        own |= {f"sameness_{name}": getattr(penalties.sameness, name) for name in _SAMENESS}
        buffers = {
            name: torch.as_tensor(np.array(value)) for name, value in (own | {"penalty": penalty}).items()
        }
        policy = Policy(problem, greedy.features, index, greedy.head, buffers)
        return policy.to(greedy.head.weight.device)

    @property
    def sameness(self) -> Sameness:
        """Which observations count as one state, for the repeat penalty and the memory."""
        return Sameness(*(getattr(self, f"sameness_{name}").cpu().numpy() for name in _SAMENESS))

    @property
    def history_size(self) -> int:
        """The length of a history. It is 0 if the policy has no memory."""
        return self.features.carry_size

    def forward(self, rows: Tensor, levels: Tensor, history: Tensor | None = None) -> Tensor:
        """The value of each joint action in the environment's units: (n, row length), (n,) -> (n, A).

        A real component stands for its two bounds and their middle here. `act` is not limited to those.

        Args:
            history: (n, `history_size`), from `remember`. None, or zeros, stand for no past.
        """
        values = self.values_at(rows, self.index(rows), levels, history)
        if not self.components.joint:
            parts, choices = self.components.shape
            values = values[:, self._grid() + choices * torch.arange(parts, device=rows.device)].mean(2)
        return values * self.span + self.offset

    def remember(self, history: Tensor, rows: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        """The history after a step.

        Args:
            history: zeros at an episode's start, (n, `history_size`).
            rows: the observations that were acted on.
            actions: (n,), the indices of the joint actions taken.
            new: (n,) flags, true where this is the state's first occurrence in its episode.
        """
        choices = actions[:, None] if self.components.joint else self._grid()[actions]
        return self.carry_after(rows, history, choices, new)

    def act(
        self, rows: Tensor, levels: Tensor, history: Tensor | None = None, new: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The greedy actions in the environment's own units, (n, *action shape), and the history after them.

        An action of a Tuple or a Dict is flat, in the order of the space. The arguments are as for `forward`
        and `remember`, and by default every observation is new.
        """
        if history is None:
            history = torch.zeros(rows.shape[0], self.history_size, device=rows.device)
        inputs = self.features.prepare(rows)
        values = self.values(inputs, self.index(rows), levels, history)
        choices = values.unflatten(1, self.components.shape).argmax(2)
        new = torch.ones_like(levels, dtype=torch.bool) if new is None else new
        return self.actions_of(choices), self.next_carry(inputs, history, choices, new)

    def actions_of(self, choices: Tensor) -> Tensor:
        """From each component's choice, (n, P), to the environment's actions."""
        if self.numbers is None:
            raise VOQLError(
                "the actions of a OneOf space are not numbers: use predict, or the values' argmax"
            )
        chosen = self.numbers[torch.arange(len(self.numbers), device=choices.device), choices].flatten(1)
        return chosen[:, self.places].reshape(-1, *self.action_shape)

    def codes_of(self, choices: Tensor) -> Tensor:
        """From each component's choice, (n, P), to the learner's codes."""
        if self.components.joint:
            return choices[:, 0]
        return self.codes.gather(1, choices.T).T

    def values(self, inputs: Any, places: Tensor, levels: Tensor, carry: Tensor | None) -> Tensor:
        """For each choice of each component, (n, P·M), as shares of `span`.

        Args:
            inputs: from `features.prepare`.
            places: from `index`.
        """
        features, head = self.features, self.head
        dense, depth = features.encode(inputs, carry), head.weight.shape[0]
        # A network of format 1 has a table beside its features.
        has_table = not dense.shape[-1] or head.table.shape[-1] > 1
        if depth == 1:
            values = head.forward(dense, 0, self.index.slots[0, places] if has_table else None)
        else:
            ahead = (self.horizon - 1 - levels) // self.hold
            heads = torch.where(levels < self.horizon, depth - 1 - ahead, 0).clamp(min=0)
            slots = self.index.slots
            own = slots[heads.clamp(max=slots.shape[0] - 1), places] if has_table else None
            values = head.forward(dense, heads, own)
        return features.by_action(values[:, 0])

    def next_carry(self, inputs: Any, carry: Tensor, choices: Tensor, new: Tensor) -> Tensor:
        """The memory after each component's choice, (n, P)."""
        if not self.history_size:
            return carry
        return self.features.next_carry(inputs, carry, self.codes_of(choices), new)

    def values_at(self, rows: Tensor, places: Tensor, levels: Tensor, carry: Tensor | None) -> Tensor:
        return self.values(self.features.prepare(rows), places, levels, carry)

    def carry_after(self, rows: Tensor, carry: Tensor, choices: Tensor, new: Tensor) -> Tensor:
        return self.next_carry(self.features.prepare(rows), carry, choices, new)

    def _grid(self) -> Tensor:
        if self.grid is None:
            raise VOQLError(
                f"{self.components.shape[0]} action components make too many joint actions to list their "
                "values: policy.act gives the action itself"
            )
        return self.grid
