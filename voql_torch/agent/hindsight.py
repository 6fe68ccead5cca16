"""What the previous plan says of today's data: each pair's variance, and what the trunk should learn."""

from functools import cached_property

import numpy as np
import torch

from voql_torch.agent.dataset import Dataset
from voql_torch.agent.plan import Plan, Reading
from voql_torch.agent.solver import Evidence
from voql_torch.agent.store import Array
from voql_torch.core.backward import VALUE_HEADS, SecondMoment
from voql_torch.core.heads import Head
from voql_torch.features.training import Lesson

_CHUNK = 512
TAUGHT = [Head.OPTIMISTIC, Head.GREEDY]
"""The heads that choose actions are those whose loss trains the trunk."""


class Hindsight:
    def __init__(self, plan: Plan, data: Dataset) -> None:
        self.plan, self.data = plan, data

    def evidence(self, second_moment: SecondMoment, span: float) -> Evidence:
        """At the mean level of each pair's visits, in units of `span`."""
        plan, data = self.plan, self.data
        levels = (data.total(data.steps["level"]) // data.count).astype(int)
        # Unpooled, a pair's entry in the table exists only at its own level.
        heads = (
            np.array([plan.head_of(level) for level in levels.tolist()], int)
            if data.store.pooled
            else data.group
        )
        fits = []
        for group, reading in enumerate(self._readings):
            pairs = data.pairs_of(group)
            columns = (data.local_states(group), data.action[pairs], heads[pairs])
            for state, action, head in zip(*(data.tensor(c).split(_CHUNK) for c in columns), strict=True):
                fits.append(
                    plan.heads.at_pairs(reading.dense[state], head, action, reading.slots[state, action])
                )
        fit = torch.cat(fits).double().cpu().numpy().T
        variance = fit[Head.SECOND_MOMENT]
        if second_moment != "residual":
            variance = variance - fit[Head[second_moment.upper()]] ** 2
        ratio = plan.value_range.span / span
        return Evidence(variance * ratio**2, (fit[Head.OVER_OPTIMISTIC] - fit[Head.OVER_PESSIMISTIC]) * ratio)

    def lesson(self, discount: float, fixed_features: int) -> Lesson:
        """The regression targets, less what the last `fixed_features` features already explain.

        With pooled data they are those of the first level.
        """
        plan, data = self.plan, self.data
        all_targets = data.targets(None, plan.value_range.span, discount, plan.heads.weight.dtype)
        weight = plan.heads.weight[: len(all_targets), TAUGHT]
        trained = weight.shape[-1] - fixed_features
        residuals = []
        for group, (targets, reading) in enumerate(zip(all_targets, self._readings, strict=True)):
            values = reading.dense.new_zeros(VALUE_HEADS, len(data.states[group + 1]))
            if group + 1 < plan.horizon:
                after = self._readings[plan.group_of(group + 1)]
                allowed = data.tensor(data.store.states["mask"][data.states[group + 1]])
                masked = plan.estimate(after, group + 1).values.masked_fill(~allowed[:, None], -torch.inf)
                values = plan.bounds.clip(masked.amax(2).T)
            state, action = (
                data.tensor(data.local_states(group)),
                data.tensor(data.action[data.pairs_of(group)]),
            )
            fixed = torch.einsum("sd,kad->ksa", reading.dense[:, trained:], weight[group, ..., trained:])
            residuals.append(
                (targets.mean(values) - plan.bounds.prior[:, None])[TAUGHT] - fixed[:, state, action]
            )
        block = data.tensor(data.group * weight.shape[2] + data.action)
        readout = weight[..., :trained].transpose(1, 2).flatten(0, 1)
        return Lesson(data.tensor(data.observation), block, torch.cat(residuals, 1).T, readout)

    @cached_property
    def _readings(self) -> list[Reading]:
        """Each group's states. Those new to the plan get no bonus, which saves computing their widths."""
        return [self._read(group, states) for group, states in enumerate(self.data.states[:-1])]

    def _read(self, group: int, states: Array) -> Reading:
        old, data = self.plan.groups[group], self.data
        new = np.setdiff1d(states, old.states, assume_unique=True)
        fresh = self.plan.read(data.rows[data.tensor(data.state_observation[new])], group, widths=0)
        order = data.tensor(np.argsort(np.concatenate([old.states, new]), kind="stable"))
        return Reading(*(torch.cat(parts)[order] for parts in zip(old.known, fresh, strict=True)))
