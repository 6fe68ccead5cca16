"""Algorithm 1's backward pass."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from voql_torch.core.heads import Head, Heads
from voql_torch.core.regression import Design, LeastSquares
from voql_torch.core.targets import Targets

SecondMoment = Literal["residual", "optimistic", "over_optimistic"]
VALUE_HEADS = 4
"""The heads before `Head.SECOND_MOMENT`, which are backed up."""


def bonuses(b1: Tensor, b2: Tensor, epsilon: float) -> Tensor:
    """What each value head adds to its fit, stacked on a new first axis.

    f_1 = f̂_1 + b_1 + ε,   f_2 = f̂_2 + 2 b_1 + b_2 + 3ε,   f_−2 = f̂_−2 − b_2 − ε,   and 0 for the greedy head.
    """
    return torch.stack([b1 + epsilon, 2 * b1 + b2 + 3 * epsilon, -b2 - epsilon, torch.zeros_like(b1)])


@dataclass(frozen=True)
class Bounds:
    """For each value head, (4,): what it is shrunk toward, and where it is clipped."""

    prior: Tensor
    lowest: Tensor
    highest: Tensor

    def clip(self, values: Tensor) -> Tensor:
        """Clips (..., 4, n). In the paper f_1 ≤ 1, f_2 ≤ 2 and f_−2 ≥ 0."""
        return values.clamp(self.lowest[:, None], self.highest[:, None])


class Level:
    """One level's data, factorised. With pooled data, one object serves every level."""

    def __init__(
        self,
        weighted: LeastSquares,
        unweighted: LeastSquares,
        weighted_targets: Targets,
        targets: Targets,
        bonus: Tensor,
        gain: Tensor,
    ) -> None:
        """`bonus` is (4, A, S), and −∞ where an action is masked."""
        self.design: Design = weighted.design
        self.weighted, self.unweighted = weighted, unweighted
        self.weighted_targets, self.targets, self.bonus = weighted_targets, targets, bonus
        self.gain = gain
        self._table_share = torch.stack([weighted.table_share, *[unweighted.table_share] * (VALUE_HEADS - 1)])

    def regression_targets(self, next_values: Tensor) -> Tensor:
        """r + f_j(x′) for the four value heads: (4, S′) -> (4, P)."""
        targets = self.targets.mean(next_values)
        if self.weighted_targets is not self.targets:
            targets[:1] = self.weighted_targets.mean(next_values[:1])
        return targets

    def regress(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fits the first head with weights and the others without.

        Returns the dense weights (4, B, d), the table's entries (4, P) and the fitted values (4, A, S).
        """
        design = self.design
        if not design.blocks:
            table = self._table_share * targets
            return targets.new_empty(VALUE_HEADS, len(design.sizes), 0), table, design.spread(table)
        weight = torch.cat([self.weighted.solve(targets[:1]), self.unweighted.solve(targets[1:])])
        fitted = design.predict(weight)
        if not design.table_scale:
            return weight, targets[:, :0], fitted
        table = self._table_share * (targets - design.at_pairs(fitted))
        return weight, table, fitted.add_(design.spread(table))


def backward_pass(
    levels: Sequence[Level],
    final_states: int,
    bounds: Bounds,
    second_moment: SecondMoment,
    tolerance: float = 0.0,
) -> tuple[Heads, Tensor]:
    """Fits every level's heads, from the last level to the first.

    Args:
        levels: the data of each level. Successors index the states of the level after.
        final_states: how many states the last level's successors index.
        second_moment: ĝ's target: (r + f_1(x′))², (r + f_2(x′))², or (r + f_1(x′) − f̂_1(x, a))².
        tolerance: with pooled data, the pass ends once no value moves by this much, and the levels
            before share the last heads fitted.

    Returns:
        The heads, and the unweighted mean squared error of each head at the first level fitted, (5,).
    """
    values = bounds.prior.new_zeros(VALUE_HEADS, final_states)  # f^{H+1} = 0
    prior = bounds.prior[:, None]
    weights, tables, later = [], [], []
    for level in reversed(levels):
        next_values = values
        targets = level.regression_targets(next_values)
        weight, table, fitted = level.regress(targets - prior)
        values = bounds.clip(torch.addcmul(level.bonus, level.gain, fitted).amax(1).add_(prior))
        weights.append(weight)
        tables.append(table)
        later.append(next_values[int(second_moment == "over_optimistic")].clone())
        if tolerance and len(weights) % 4 == 0 and torch.allclose(values, next_values, rtol=0, atol=tolerance):
            break

    fitted_levels = levels[len(levels) - len(weights) :]
    size = max(table.shape[1] for table in tables) + 1
    heads = Heads(
        pad(torch.stack(weights[::-1]), (0, 0, 0, 0, 0, 1)),
        pad(bounds.prior, (0, 1)),
        torch.stack([pad(table, (0, size - table.shape[1], 0, 1)) for table in tables[::-1]]),
    )
    moment_error = _fit_second_moments(heads, fitted_levels, later[::-1], second_moment == "residual")
    errors = _squared_errors(fitted_levels[0], next_values, _fitted(heads, level, 0, slice(VALUE_HEADS)))
    return heads, torch.cat([errors.sum(1), moment_error[None]]) / max(1, errors.shape[1])


def _fit_second_moments(heads: Heads, levels: Sequence[Level], later: list[Tensor], residual: bool) -> Tensor:
    """Fits ĝ in place, and returns its summed squared error at the first level.

    No other head depends on ĝ, so levels that share their data are fitted in one product.
    """
    batch = 32 if levels[0] is levels[-1] else 1
    for first in reversed(range(0, len(levels), batch)):
        level, span = levels[first], slice(first, first + batch)
        next_values = torch.stack(later[span])
        if residual:
            targets = _squared_errors(level, next_values, _fitted(heads, level, span, Head.OPTIMISTIC))
        else:
            targets = level.targets.mean_square(next_values)
        weight, table = level.unweighted.fit(targets)
        heads.weight[span, Head.SECOND_MOMENT] = weight
        if level.design.table_scale:
            heads.table[span, Head.SECOND_MOMENT, : table.shape[1]] = table
    return (_fitted(heads, level, slice(1), Head.SECOND_MOMENT)[0] - targets[0]).square().sum()


def _fitted(heads: Heads, level: Level, index: int | slice, head: int | slice) -> Tensor:
    """The fitted values at the pairs, of several heads of one level or one head of several: (K, P)."""
    values = level.unweighted.dense_fit(heads.weight[index, head]) + heads.offset[head, None]
    return values + heads.table[index, head, : values.shape[1]] if level.design.table_scale else values


def _squared_errors(level: Level, next_values: Tensor, fitted: Tensor) -> Tensor:
    """The mean of (r + f(x′) − fitted)² over each pair's samples, (K, P)."""
    mean = level.targets.mean(next_values)
    return (level.targets.mean_square(next_values) - mean**2).clamp(min=0) + (mean - fitted) ** 2
