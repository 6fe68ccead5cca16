"""The previous Q-function's estimates on the current data. σ̄ is recomputed from it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from voql_torch.core.backward import SecondMoment
from voql_torch.core.heads import Head
from voql_torch.data.store import Array
from voql_torch.features.inputs import chunk_rows
from voql_torch.interface.data import Assumptions
from voql_torch.lsvi.dataset import Dataset
from voql_torch.lsvi.q_function import LsviQ, StateFeatures

MOST_RESCALING = 1e6
"""A guard against overflow. Before the first reward the unit is a guess, which can be any distance off."""


class PreviousFit(NamedTuple):
    """For each pair, (P,)."""

    variance: Array
    gap: Array
    """f̂_2 − f̂_−2."""
    target: Array
    """The mean of r + f(x′) under the greedy head, if the oracle takes targets."""
    advantages: Tensor | None = None
    """Not by pair: the greedy head's weights, from `past_advantages`."""

    @staticmethod
    def none(pairs: int) -> "PreviousFit":
        return PreviousFit(*np.zeros((3, pairs)))


def read_previous_fit(q: LsviQ, data: Dataset, second_moment: SecondMoment, span: float) -> PreviousFit:
    """Reads each pair at the mean level of its visits, in units of `span`."""
    levels = (data.total(data.level * data.weights) // data.count).astype(int)
    # Unpooled, a pair's entry in the table exists only at its own level.
    heads = (
        np.array([q.head_of(level) for level in range(levels.max() + 1)])[levels]
        if data.pooled
        else data.group
    )
    fits = []
    for group, states in enumerate(data.states[:-1]):
        found = _read(q, data, states, group)
        pairs = data.pairs_of(group)
        columns = (data.local_states(group), data.action[pairs], heads[pairs])
        size = chunk_rows(q.heads.weight[0].numel() or 1)
        for state, action, head in zip(*(data.tensor(c).split(size) for c in columns), strict=True):
            fits.append(q.heads.at_pairs(found.features[state], head, action, found.slots[state, action]))
    fit = torch.cat(fits).double().cpu().numpy().T
    variance = fit[Head.SECOND_MOMENT]
    if second_moment != "residual":
        variance = variance - fit[Head[second_moment.upper()]] ** 2
    ratio = min(q.units.span / span, MOST_RESCALING)
    return PreviousFit(
        variance * ratio**2,
        (fit[Head.OVER_OPTIMISTIC] - fit[Head.OVER_PESSIMISTIC]) * ratio,
        np.zeros(len(variance)),
    )


def past_targets(q: LsviQ, data: Dataset, assumptions: Assumptions) -> Array:
    """The greedy head's regression targets: at the first level if the data is pooled. In the new units."""
    known, means = q.units, []
    for group, targets in enumerate(
        data.targets(data.weights, known.span, assumptions.discount, torch.float64)
    ):
        states = data.states[group + 1]
        values = targets.reward.new_zeros(len(states))
        if group + 1 < q.problem.horizon:
            found = _read(q, data, states, q.group_of(group + 1))
            greedy = q.estimate(found, group + 1).values[:, Head.GREEDY].double()
            values = (
                greedy.masked_fill(~data.allowed(states), -torch.inf).amax(1).clamp(known.floor, known.cap)
            )
        means.append(targets.mean(values[None])[0])
    return torch.cat(means).cpu().numpy() * (known.span / assumptions.value_range.span)


def _read(q: LsviQ, data: Dataset, states: Array, group: int) -> StateFeatures:
    return q.read(data.rows(states), group, bonuses=False, hashes=data.hashes(states))
