"""The deep learner's Q-function: VOQL's five heads, their bonuses and the threshold, on the trunk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from voql_torch.config import Config
from voql_torch.core.backward import VALUE_HEADS
from voql_torch.core.eluder import eluder_dimension
from voql_torch.core.heads import Heads
from voql_torch.core.optimism import Bounds
from voql_torch.data.store import Array
from voql_torch.deep.heads import Correction
from voql_torch.deep.model import Model
from voql_torch.deep.tape import pasts_before
from voql_torch.deep.variance import deep_sigma
from voql_torch.features.neural import NeuralFeatures, in_chunks
from voql_torch.interface.data import Assumptions, Data
from voql_torch.interface.q_function import Diagnostics, QFunction, Situation
from voql_torch.nn.bonuses import Bonuses
from voql_torch.nn.heads import Output

LEAST_THRESHOLD = 1e-4
"""u_t is at least this, so that `Config.switch_threshold` always has something to multiply."""
LOGGED_DECISIONS = 4096
"""The logs' statistics are those of a sample of at most this many decisions."""


@dataclass(frozen=True, eq=False, kw_only=True)
class DeepQ(QFunction):
    """Its bonuses are linear in the trunk's last layer, and so lie within its heads."""

    features: NeuralFeatures
    config: Config
    bonuses: Bonuses
    value_at_truncation: float
    """How much of a first state's value lies beyond the time limit, in the environment's units."""

    @staticmethod
    def of(model: Model, correction: Correction, assumptions: Assumptions, config: Config) -> "DeepQ":
        """Each head is the trunk's readout plus its correction. The outer two also add the measured error."""
        value, intrinsic, deviation = readout = model.heads.matrix()
        weighted, unweighted, moment = correction.weight.to(readout.device)
        one = torch.zeros_like(value)
        one[0, -1] = 1  # The weight of V on the constant feature.
        bonuses = model.heads.bonuses(correction.error)
        values = bonuses.values(value + weighted, value + unweighted, intrinsic, one)
        heads = torch.stack([*values, deviation + moment])
        units = replace(model.units, span=model.units.span or 1.0)
        bounds = Bounds(
            prior=readout.new_zeros(VALUE_HEADS),
            lowest=readout.new_full((VALUE_HEADS,), units.floor),
            highest=readout.new_tensor([torch.inf, torch.inf, units.cap, units.cap]),
        )
        return DeepQ(
            features=model.features.view(whole=True),
            heads=Heads(heads[None]),
            assumptions=assumptions,
            units=units,
            bounds=bounds,
            config=config,
            bonuses=bonuses,
            value_at_truncation=correction.value_at_truncation,
        )

    @property
    def values_untried_actions(self) -> bool:
        return False

    def evaluate(self, rows: Tensor, level: int, history: Tensor | None = None) -> Tensor:
        """One set of heads serves every level."""
        return self.features.by_action(self.heads(in_chunks(self.features, rows, history), 0))[
            :, :VALUE_HEADS
        ]

    def values(self, situations: Sequence[Situation]) -> Sequence[Array]:
        rows = [situation.state.row for situation in situations]
        return list(self.run(self._acting_values, rows, [situation.history for situation in situations]))

    def _acting_values(self, rows: Tensor, carry: Tensor) -> Tensor:
        return self.evaluate(rows, 0, carry)

    @property
    def tolerance(self) -> float:
        return self.bonuses.optimistic

    def threshold(self, episode: int, steered: float = 0.0) -> float:
        return self.config.switch_threshold * max(steered, LEAST_THRESHOLD)

    def start_returns(self, values: Array) -> Array:
        return super().start_returns(values) - self.value_at_truncation

    @torch.no_grad()
    def diagnose(self, data: Data) -> Diagnostics:
        """Each row is a pair of its own, since their histories differ."""
        replay, features, device = data.replay, self.features, self.heads.weight.device
        rows, _ = replay.sample(LOGGED_DECISIONS, data.new_steps, data.rng("heads"))
        seen = torch.as_tensor(replay.store.observations["row"][replay.observation[rows]], device=device)
        hidden = in_chunks(features, seen, pasts_before(features, replay, rows))[:, :-1]
        basis = features.action_values.basis(torch.as_tensor(replay.action[rows], device=device))
        estimates = (features.trunk.heads(hidden) * basis[:, None]).sum(2)
        intrinsic = estimates[:, Output.INTRINSIC].clamp(min=0).double().cpu().numpy()

        def eluder(pairs: Array, sigmas: Array) -> Array:
            dense = normalize(hidden[pairs, : features.outputs], dim=1)
            return eluder_dimension(dense, torch.as_tensor(sigmas, device=device), 1.0).cpu().numpy()

        return Diagnostics(
            rows=rows,
            pairs=np.arange(len(rows)),
            sigma=deep_sigma(self.config, replay, estimates, self.bonuses).double().cpu().numpy(),
            optimistic_bonus=self.bonuses.optimistic * intrinsic,
            outer_bonus=self.bonuses.outer * intrinsic,
            eluder=eluder,
        )
