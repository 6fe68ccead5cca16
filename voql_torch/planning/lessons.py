"""What the trunk is trained on: λ-returns of the reward and of novelty, on blocks of replayed decisions."""

import numpy as np
import torch
from torch import Tensor

from voql_torch.config import Config
from voql_torch.experience.replay import BLOCK, Replay
from voql_torch.experience.store import Array
from voql_torch.features.inputs import chunk_rows
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.training import BATCH, Lesson, Moments, descend
from voql_torch.features.trunks import Output
from voql_torch.planning.plan import in_chunks
from voql_torch.planning.recipe import Recipe, needs_history
from voql_torch.planning.width import Oracles, ask

ROUND = 16
"""The targets are recomputed after this many gradient steps. There is no target network."""
CHUNK = 512
"""The most observations in one pass, so that the activations stay in the processor's cache."""
NOVELTY_DISCOUNT, MOST_NOVEL = 0.95, 10.0
"""The discount of the novelty value, and the clip on one step's novelty."""
NOVELTY_SAMPLE, NOVELTY_RIDGE = 4096, 0.1
"""The oracle that measures novelty is fitted on this many observations, with this ridge."""
TIE_BREAK = 0.05
"""The novelty value follows the policy that is greedy on the Q-value plus this times the novelty value."""
FORGOTTEN = 0.1
"""This share of the samples is shown without its history, so that the trunk uses that only where it helps."""
ANNEAL = 1.5
"""The learning rate falls to 0 over the last 1/1.5 of the gradient steps before each plan."""
BALANCE = 30.0
"""The Q-value's loss is weighted up by at most this, while the novelty value's errors are the larger."""
WEIGHT_FLOOR = 2.0
"""A sample loses weight once its expected error exceeds its Q-value's size plus this many mean errors."""


class Novelty:
    """The oracle's squared width at an observation, as a multiple of its mean over the data."""

    def __init__(
        self, features: NeuralFeatures, replay: Replay, oracles: Oracles, rng: np.random.Generator
    ) -> None:
        self.features, self.oracle, self.rows = (
            features,
            oracles.get("novelty"),
            replay.store.observations["row"],
        )
        seen = replay.next_observation
        seen = seen if len(seen) <= NOVELTY_SAMPLE else rng.choice(seen, NOVELTY_SAMPLE)
        distinct, counts = np.unique(seen, return_counts=True)
        waves = self._waves(distinct)
        weights = torch.as_tensor(counts, dtype=torch.float64, device=waves.device)
        values = torch.zeros_like(weights)
        if oracles.take_targets:
            rows = torch.as_tensor(self.rows[distinct], device=waves.device)
            estimates = in_chunks(features, rows, None).estimates
            assert estimates is not None
            values = estimates[:, Output.VALUE].amax(1)
        oracles.fit(self.oracle, waves, weights, NOVELTY_RIDGE, values)
        self._known = np.full(len(self.rows), np.nan, np.float32)
        self._known[distinct] = ask(self.oracle, waves).cpu().numpy()
        self._mean = max(float(self._known[seen].mean()), 1e-12)

    def __call__(self, observations: Array) -> Array:
        if len(new := np.unique(observations[np.isnan(self._known[observations])])):
            self._known[new] = ask(self.oracle, self._waves(new)).cpu().numpy()
        return np.minimum((self._known[observations] / self._mean) ** 2, MOST_NOVEL)

    def _waves(self, observations: Array) -> Tensor:
        rows = torch.as_tensor(self.rows[observations], device=self.features.sketch.centre.device)
        parts = rows.split(chunk_rows(rows.shape[1], CHUNK))
        return torch.cat([self.features.for_novelty(part) for part in parts])


class Teacher:
    """Trains `features.trunk` in place.

    Args:
        recent: how many of the store's last steps count as the newest.
    """

    def __init__(
        self,
        config: Config,
        features: NeuralFeatures,
        replay: Replay,
        recipe: Recipe,
        oracles: Oracles,
        recent: int,
        rng: np.random.Generator,
    ) -> None:
        self.config, self.features, self.replay, self.recipe = config, features, replay, recipe
        self.recent, self.rng, self.novelty = recent, rng, Novelty(features, replay, oracles, rng)
        self.forgotten = FORGOTTEN if needs_history(replay) else 1.0

    def train(self, moments: Moments, steps: int) -> float:
        """Takes this many gradient steps, and returns the last loss."""
        for done in range(0, steps, ROUND):
            size = min(ROUND, steps - done) * BATCH
            lesson = self.lesson(*self.replay.blocks(size // BLOCK, self.recent, self.rng))
            batches = self._tensor(self.rng.permutation(size)).view(-1, BATCH)
            rate = self.config.learning_rate * min(1, ANNEAL * (1 - done / steps))
            loss = descend(self.features.trunk, moments, lesson, batches, rate)
        return float(loss)

    def lesson(self, rows: Array, weights: Array) -> Lesson:
        """For these blocks of the replay's rows, (B, L)."""
        replay, store, flat = self.replay, self.replay.store, rows.ravel()
        follows = replay.goes_on[rows]
        follows[:, -1] = False
        # The next state is the next row's, except where an episode or a block ends.
        ends = flat[~follows.ravel()]
        successors = np.where(follows.ravel(), np.arange(rows.size) + 1, rows.size + (~follows).cumsum() - 1)
        observations = np.concatenate([replay.observation[flat], replay.next_observation[ends]])
        history = self._tensor(
            replay.histories(np.concatenate([replay.before[flat], replay.step[ends]]))
        ).float()
        seen = self._tensor(store.observations["row"][observations])
        parts, size = self.features.inputs(seen, packed=True), chunk_rows(seen.shape[1], CHUNK)
        chunks = [slice(start, start + size) for start in range(0, len(history), size)]
        estimates = (
            torch.cat([self.features.trunk(parts.take(c), history[c])[1] for c in chunks]).cpu().numpy()
        )

        following = estimates[successors]
        allowed = store.masks["allowed"][replay.next_mask[flat]]
        value, novelty = following[:, Output.VALUE], following[:, Output.NOVELTY]
        explored = np.where(allowed, value + TIE_BREAK * novelty, -np.inf).argmax(1)
        known = self.recipe.value_range
        best = np.where(allowed, value, -np.inf).max(1).clip(known.floor, known.cap)
        next_values = np.stack([best, novelty[np.arange(rows.size), explored].clip(0)], 1)
        bonus = (1 - NOVELTY_DISCOUNT) * self.novelty(replay.next_observation[flat]) * replay.fresh[flat]
        taken = estimates[np.arange(rows.size), :, replay.action[flat]]
        returns = lambda_returns(
            np.stack([replay.reward[flat] / known.span, bonus], 1).reshape(*rows.shape, 2),
            next_values.reshape(*rows.shape, 2),
            ~replay.terminated[rows, None] * np.array([self.recipe.discount, NOVELTY_DISCOUNT]),
            self.config.trace * follows[..., None],
        ).reshape(-1, 2)

        targets = np.column_stack([returns, np.abs(returns[:, 0] - taken[:, Output.VALUE])])
        weights = np.repeat(weights.reshape(-1, 1), len(Output), 1)
        if self.config.weights != "constant":
            weights[:, Output.VALUE] *= variance_weights(
                taken[:, Output.ERROR], taken[:, Output.VALUE], targets[:, Output.ERROR].mean()
            )
        sizes = np.sqrt(np.square(targets - taken).mean(0)) + 1e-9
        weights[:, Output.VALUE] *= np.clip(sizes[Output.NOVELTY] / sizes[Output.VALUE], 1, BALANCE)
        history *= self._tensor(self.rng.random((len(history), 1)) >= self.forgotten)
        action = self._tensor(replay.action[flat]).long()
        return Lesson(parts, history, action, self._tensor(targets).float(), self._tensor(weights).float())

    def _tensor(self, array: Array) -> Tensor:
        return torch.as_tensor(array, device=self.features.sketch.centre.device)


def lambda_returns(rewards: Array, next_values: Array, discounts: Array, traces: Array) -> Array:
    """G_t = r_t + γ_t·((1 − λ_t)·V(x_{t+1}) + λ_t·G_{t+1}), along axis 1. The last λ must be 0."""
    returns = rewards + discounts * (1 - traces) * next_values
    carried = discounts * traces
    for t in reversed(range(rewards.shape[1] - 1)):
        returns[:, t] += carried[:, t] * returns[:, t + 1]
    return returns


def variance_weights(errors: Array, values: Array, usual: float) -> Array:
    """1/σ̄², scaled to a mean of 1. The floor on σ̄ protects the steps before a rare reward."""
    weights = np.maximum(errors / (np.abs(values) + WEIGHT_FLOOR * usual + 1e-9), 1.0) ** -2.0
    return weights / weights.mean()
