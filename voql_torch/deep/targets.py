"""What the trunk is trained on: λ-returns of the reward and of novelty, on blocks of replayed decisions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from voql_torch.data.goals import RELABELLED_TRACE, Hindsight
from voql_torch.data.replay import BLOCK, FAVOURED, Replay
from voql_torch.data.returns import SHORTEST_TASK, ValueRange
from voql_torch.data.store import Array
from voql_torch.deep.novelty import CURIOSITY, Novelty
from voql_torch.features.inputs import Parts, chunk_rows
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.trunks import Output


class Blocks(NamedTuple):
    """B blocks of L decisions, n in all, as the trunk now sees them."""

    rows: Array
    weights: Array
    """(n,) each: the decisions' rows in the replay, and their weights as samples."""
    parts: Parts
    history: Tensor | None
    """The first n entries of these two are the decisions'."""
    hidden: Tensor
    """The last layer, (n, d)."""
    basis: Tensor
    """ψ of the action taken, (n, K)."""
    estimates: Array
    targets: Array
    """(n, 3) each, in the order of `Output`."""
    demonstrated: Array
    """(n,): whether the decision is a good demonstration's, with its own goal."""


@dataclass
class Sampler:
    """Draws blocks, and works out their targets.

    Attributes:
        recent: how many of the store's last steps count as the newest.
        demonstrated: flags the rows of good demonstrations, which get a share of the blocks to themselves.
        remembers: whether the trunk is given the history.
    """

    features: NeuralFeatures
    replay: Replay
    units: ValueRange
    discount: float
    trace: float
    recent: int
    demonstrated: Array
    remembers: bool
    hindsight: Hindsight | None

    def __post_init__(self) -> None:
        self._priorities = self.replay.priorities(self.hindsight.kinds() if self.hindsight else None)
        self._shown = np.flatnonzero(self.demonstrated)

    def draw(self, count: int, rng: np.random.Generator, novelty: Novelty | None = None) -> Blocks:
        """Without `novelty`, the targets of the novelty value are of no use."""
        replay, store, units = self.replay, self.replay.store, self.units
        rows, weights = replay.blocks(count, self.recent, self._priorities, rng)
        kept = np.zeros(count, bool)
        if len(self._shown):
            own = slice(int(FAVOURED * count), int(3 * FAVOURED * count))
            starts = rng.choice(self._shown, own.stop - own.start) - rng.integers(
                BLOCK, size=own.stop - own.start
            )
            rows[own], weights[own], kept[own] = (starts[:, None] + np.arange(BLOCK)) % len(replay), 1, True
        flat, follows = rows.ravel(), replay.goes_on[rows]
        follows[:, -1] = False
        # The next state is the next row's, except where an episode or a block ends.
        (ends,) = np.nonzero(~follows.ravel())
        successors = np.where(follows.ravel(), np.arange(rows.size) + 1, rows.size + (~follows).cumsum() - 1)
        seen = store.observations["row"][
            np.append(replay.observation[flat], replay.next_observation[flat[ends]])
        ]
        reward, terminated, demonstrated = (
            replay.reward[flat],
            replay.terminated[flat],
            self.demonstrated[flat],
        )
        traces, fresh = self.trace * follows.ravel(), replay.fresh[flat]
        if self.hindsight is not None:
            changed, goal, reward, terminated = self.hindsight.relabel(rows, kept, rng)
            desired = np.array(self.features.inputs.layout.desired_goal)
            seen[np.ix_(np.flatnonzero(changed), desired)] = goal
            seen[np.ix_(successors[changed], desired)] = goal
            demonstrated = demonstrated & ~changed
            traces = np.where(changed, RELABELLED_TRACE * traces, traces)
            # An arm has endless new poses, and only those that move the achieved goal teach the task.
            fresh = fresh * self.hindsight.moved[flat]

        history = None
        if self.remembers:
            history = self.tensor(
                replay.histories(np.append(replay.before[flat], replay.step[flat[ends]]))
            ).float()
        parts, size = self.features.inputs(self.tensor(seen), packed=True), chunk_rows(seen.shape[1])
        pieces = [slice(start, start + size) for start in range(0, len(seen), size)]
        trunk = self.features.trunk
        hidden = torch.cat([trunk(parts.take(p), None if history is None else history[p]) for p in pieces])
        coefficients, basis = (
            trunk.read(hidden),
            self.features.action_values.basis(self.tensor(replay.action[flat])),
        )
        estimates = (coefficients[: rows.size] * basis[:, None]).sum(2).cpu().numpy()

        following = self.state_values(coefficients[self.tensor(successors)], replay.next_mask[flat])
        discount = ~terminated * self.discount ** (replay.length[flat] / replay.hold)
        # In these units an episode's end is worth −offset.
        reward = (reward - (1 - discount) * units.offset) / (units.span or 1)
        # Novelty looks as far ahead as the shortest task, whatever the reward's discount.
        bonus, fading = np.zeros(rows.size), 1 - 1 / SHORTEST_TASK
        if novelty is not None:
            bonus = (1 - fading) * novelty(replay.next_observation[flat]) * fresh
        returns = lambda_returns(
            np.stack([reward, bonus], 1).reshape(*rows.shape, 2),
            following.reshape(*rows.shape, 2),
            np.stack([discount, ~terminated * fading], 1).reshape(*rows.shape, 2),
            traces.reshape(*rows.shape, 1),
        ).reshape(-1, 2)
        targets = np.column_stack([returns, np.abs(returns[:, 0] - estimates[:, Output.VALUE])])
        return Blocks(
            flat,
            weights.ravel(),
            parts,
            history,
            hidden[: rows.size],
            basis,
            estimates,
            targets,
            demonstrated,
        )

    def tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.features.sketch.centre.device)

    def state_values(self, coefficients: Tensor, masks: Array) -> Array:
        """The best Q-value, and the novelty value of the action that a curious agent takes, (n, 2)."""
        value, novelty = self.features.action_values(coefficients[:, : Output.ERROR]).unbind(1)
        if len(self.replay.store.masks) > 1 or not self.replay.store.masks["allowed"].all():
            allowed = self.tensor(self.replay.store.masks["allowed"][masks]).view(value.shape)
            value = value.masked_fill(~allowed, -torch.inf)
        explored = torch.add(value, novelty, alpha=CURIOSITY).max(2, keepdim=True).indices
        best = value.amax(2).mean(1).clamp(self.units.floor, self.units.cap)
        return torch.stack([best, novelty.gather(2, explored).mean((1, 2)).clamp(min=0)], 1).cpu().numpy()


def lambda_returns(rewards: Array, next_values: Array, discounts: Array, traces: Array) -> Array:
    """G_t = r_t + γ_t·((1 − λ_t)·V(x_{t+1}) + λ_t·G_{t+1}), along axis 1. The last λ must be 0."""
    returns = rewards + discounts * (1 - traces) * next_values
    carried = discounts * traces
    for t in reversed(range(rewards.shape[1] - 1)):
        returns[:, t] += carried[:, t] * returns[:, t + 1]
    return returns
